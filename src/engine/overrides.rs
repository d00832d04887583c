//! Members by request rather than by rule: pins and imports.

use std::sync::Arc;
use std::time::Duration;

use super::flusher::Backlog;
use super::index::{Entry, Index};
use super::segments::is_archived;
use super::{Outcome, RequestKey, Result, Tenant, Written};
use crate::model::{Caller, Cause, ContactSet, Invalid, Pin, SegmentId, Status, Time, limits};

#[derive(Clone, Copy, Debug)]
pub enum Override {
    Add,
    AddUntil(Time),
    AddFor(Duration),
    Remove,
    Clear,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ImportMode {
    Append,
    Replace,
}

/// The contacts of an import, gathered over any number of messages and then committed at once.
pub struct MemberImport {
    tenant: Arc<Tenant>,
    caller: Caller,
    segment: SegmentId,
    mode: ImportMode,
    contacts: ContactSet,
    /// How many of the ids given were no contact's.
    pub not_found: u64,
}

impl Tenant {
    pub async fn override_members(
        self: &Arc<Self>,
        segment: &str,
        contact_ids: &[String],
        action: Override,
        caller: &Caller,
        key: Option<RequestKey>,
    ) -> Result<Written<Vec<Outcome>>> {
        Invalid::check_limit("batch", contact_ids.len(), limits::BATCH_RECORDS, "records")?;
        self.room(Backlog::has_room_for_writes).await?;
        self.transact(key, |draft| {
            let (index, now) = (draft.index, draft.time());
            let entry = takes_members(index.require_to_act(segment, caller)?)?;
            let until = |ttl| {
                Invalid::check_duration("the time until expiry", ttl, Duration::from_millis(1))?;
                Ok::<_, Invalid>(Some(Pin::In { until: Some(now + ttl) }))
            };
            let pin = match action {
                Override::Add => Some(Pin::In { until: None }),
                Override::AddUntil(time) => until(time.since(now))?,
                Override::AddFor(ttl) => until(ttl)?,
                Override::Remove => Some(Pin::Out),
                Override::Clear => None,
            };
            let mut contacts = ContactSet::new();
            let outcomes = contact_ids.iter().map(|id| match index.contact_seen_by(id, caller) {
                Some(contact)
                    if entry.membership.standing(contact).pin() != pin
                        && contacts.insert(contact) =>
                {
                    Outcome::Updated
                }
                Some(_) => Outcome::Unchanged,
                None => Outcome::NotFound,
            });
            let outcomes = outcomes.collect();
            draft.edit(entry, Cause::Override, &contacts, |share| share.pin(&contacts, pin));
            Ok(outcomes)
        })
        .await
    }

    pub fn begin_import(
        self: &Arc<Self>,
        segment: &str,
        mode: ImportMode,
        caller: &Caller,
    ) -> Result<MemberImport> {
        let segment = takes_members(self.index.read().require_to_act(segment, caller)?)?.id();
        Ok(MemberImport {
            tenant: self.clone(),
            caller: caller.clone(),
            segment,
            mode,
            contacts: ContactSet::new(),
            not_found: 0,
        })
    }
}

impl MemberImport {
    pub fn add(&mut self, contact_ids: &[String]) -> Result<()> {
        Invalid::check_limit("batch", contact_ids.len(), limits::BATCH_RECORDS, "records")?;
        let index: &Index = &self.tenant.index.read();
        for id in contact_ids {
            match index.contact_seen_by(id, &self.caller) {
                Some(contact) => drop(self.contacts.insert(contact)),
                None => self.not_found += 1,
            }
        }
        Ok(())
    }

    /// Returns the size of the imported set, and how many entered and left the segment.
    pub async fn commit(&self, key: Option<RequestKey>) -> Result<Written<[u64; 3]>> {
        self.tenant.require_enabled()?;
        self.tenant.room(Backlog::has_room_for_rebuilds).await?;
        self.tenant
            .transact(key, |draft| {
                let entry = takes_members(draft.index.require_id(self.segment)?)?;
                let mut imported = &self.contacts & draft.index.contacts.living();
                let old = &entry.membership.imported;
                match self.mode {
                    ImportMode::Append => imported |= old,
                    // A caller replaces only what it sees.
                    ImportMode::Replace => {
                        imported |= old - draft.index.shown(old.clone(), &self.caller)
                    }
                }
                let changed = &imported ^ &entry.membership.imported;
                draft.edit(entry, Cause::Import, &changed, |share| {
                    share.imported = &imported & &changed
                });
                let (entered, left) = draft.moves(self.segment);
                Ok([imported.len(), entered.len(), left.len()])
            })
            .await
    }
}

fn takes_members(entry: &Entry) -> Result<&Entry> {
    if entry.definition().status == Status::Archived {
        return Err(is_archived(entry));
    }
    entry.require_stored()
}
