//! Who is in a segment.

use std::collections::BinaryHeap;
use std::sync::Arc;

use super::evaluator::{Options, Target};
use super::index::{Entry, Index};
use super::rates::Costly;
use super::tasks::crunch;
use super::{Error, MemberOrder, Projection, Result, SegmentName, Tenant};
use crate::model::{
    Caller, ContactSet, Field, Invalid, Member, Ordinal, Readiness, Refresh, Revision, SegmentId,
    Source, Status, Time, Trigger, limits,
};
use crate::store::clickhouse::{Lane, OwnedBy};

const EXPORT_BATCH: usize = 4_096;

#[derive(Clone, Copy, Debug, Default)]
pub struct ReadOptions {
    pub at_least_revision: Revision,
    /// Rebuild the segment first.
    pub fresh: bool,
}

/// A segment's members at one revision.
pub struct Pinned {
    pub revision: Revision,
    pub readiness: Readiness,
    pub members: ContactSet,
}

pub struct Checks {
    pub revision: Revision,
    /// For each segment, an answer for each contact.
    pub segments: Vec<(SegmentId, Readiness, Vec<bool>)>,
}

pub struct MemberPage {
    pub revision: Revision,
    pub readiness: Readiness,
    pub members: Vec<(Member, Projection)>,
    pub has_more: bool,
}

impl Tenant {
    /// Finds a segment whose members are to be read, and rebuilds it first if that is called for.
    pub async fn prepare(
        self: &Arc<Self>,
        segment: &str,
        options: ReadOptions,
        caller: &Caller,
    ) -> Result<SegmentId> {
        self.reach(options.at_least_revision).await?;
        let (id, trigger) = {
            let index = self.index.read();
            let entry = index.require(segment, caller)?;
            let build = &entry.segment.build;
            let is_too_old =
                |max_age| build.built_at.is_none_or(|built_at| built_at + max_age <= self.now());
            let is_failing = build.has_failed() || (build.failures > 0 && entry.run.is_some());
            let trigger = match entry.definition().refresh {
                _ if !entry.definition().is_evaluated() => None,
                _ if options.fresh => Some(Trigger::Request),
                Refresh::Lazy(max_age)
                    if is_too_old(max_age) && !is_failing && !index.workspace.settings.paused =>
                {
                    Some(Trigger::Read)
                }
                _ => None,
            };
            (entry.id(), trigger)
        };
        if let Some(trigger) = trigger {
            // Boxed, so that the many reads that need no rebuild do not carry its state.
            Box::pin(self.as_writer(async {
                if options.fresh {
                    self.spend(Costly::FreshRead(id)).await?;
                }
                match self.refresh(id, trigger).await {
                    // While a store is down, a lazy segment's old members are better than no answer.
                    Err(Error::Store(error)) if error.is_transient() && !options.fresh => Ok(()),
                    outcome => outcome,
                }
            }))
            .await?;
        }
        Ok(id)
    }

    pub async fn check(
        &self,
        segments: &[SegmentId],
        contact_ids: &[String],
        caller: &Caller,
    ) -> Result<Checks> {
        let checks = segments.len().max(1).saturating_mul(contact_ids.len());
        Invalid::check_limit("batch", checks, limits::BATCH_CHECKS, "checks")?;
        let now = self.now();
        let (mut answers, contacts, on_demand) = crunch(checks / 50, || {
            let index = self.index.read();
            let contacts: Vec<_> =
                contact_ids.iter().map(|id| index.contact_seen_by(id, caller)).collect();
            let mut answers =
                Checks { revision: index.revision, segments: Vec::with_capacity(segments.len()) };
            let mut on_demand = Vec::new();
            for (position, id) in segments.iter().enumerate() {
                let entry = index.require_id(*id)?.require_readable()?;
                on_demand.extend((!entry.definition().is_stored()).then_some(position));
                let is_member = |contact: &Option<Ordinal>| {
                    contact.is_some_and(|c| entry.membership.standing(c).is_member_at(now))
                };
                answers.segments.push((
                    *id,
                    entry.segment.build.readiness(),
                    contacts.iter().map(is_member).collect(),
                ));
            }
            Ok::<_, Error>((answers, contacts, on_demand))
        })?;
        for position in on_demand {
            let (id, _, is_member) = &mut answers.segments[position];
            let scope = contacts.iter().flatten().collect();
            let members = Box::pin(self.pin_members(*id, Some(&scope))).await?.members;
            *is_member = contacts
                .iter()
                .map(|contact| contact.is_some_and(|contact| members.contains(contact)))
                .collect();
        }
        Ok(answers)
    }

    /// The members now. An on_demand segment is evaluated for the purpose, only for `scope` if given.
    pub async fn pin_members(&self, id: SegmentId, scope: Option<&ContactSet>) -> Result<Pinned> {
        let targets = {
            let index = self.index.read();
            let entry = index.require_id(id)?.require_readable()?;
            if entry.definition().is_stored() {
                let members = entry.membership.members_at(self.now());
                return Ok(Pinned {
                    revision: index.revision,
                    readiness: entry.segment.build.readiness(),
                    members,
                });
            }
            unstored_targets(&index, [id])?
        };
        let mut pass = self
            .pass(&targets, Options { scope, hides_expired: true, ..Options::default() })
            .await?;
        let members = pass.matched.pop().transpose()?.unwrap_or_default();
        Ok(Pinned { revision: pass.revision, readiness: Readiness::Ready, members })
    }

    /// One page, from behind the member with the id and entry time in `after`.
    pub async fn list_members(
        &self,
        id: SegmentId,
        order: MemberOrder,
        after: Option<(&str, Time)>,
        page_size: usize,
        fields: &[Field],
        caller: &Caller,
    ) -> Result<MemberPage> {
        let stored = {
            let index = self.index.read();
            let entry = index.require_id(id)?.require_readable()?;
            entry
                .definition()
                .is_stored()
                .then(|| (index.revision, entry.segment.build.readiness()))
        };
        let (revision, readiness, members) = match stored {
            Some((revision, readiness)) => {
                self.flushed(Lane::Memberships, revision).await?;
                let owned_by = self.owned_by(caller, revision).await?;
                (
                    revision,
                    readiness,
                    self.clickhouse()
                        .members((self.id, id), owned_by, self.now(), order, after, page_size + 1)
                        .await?,
                )
            }
            None if order == MemberOrder::NewestFirst => {
                return Err(Invalid::new(
                    "order",
                    "cannot be newest first: an on_demand segment stores no times",
                )
                .into());
            }
            None => {
                let pinned = self.pin_members(id, None).await?;
                (
                    pinned.revision,
                    pinned.readiness,
                    self.first_by_id(
                        &self.shown(pinned.members, caller),
                        after.map_or("", |(id, _)| id),
                        page_size + 1,
                    ),
                )
            }
        };
        let ordinals: Vec<_> =
            members.iter().take(page_size).map(|member| member.ordinal).collect();
        let projections = self.project(&ordinals, fields).await?;
        let has_more = projections.len() < members.len();
        Ok(MemberPage {
            revision,
            readiness,
            members: members.into_iter().zip(projections).collect(),
            has_more,
        })
    }

    /// Those of `contacts` that the caller sees.
    pub fn shown(&self, contacts: ContactSet, caller: &Caller) -> ContactSet {
        self.index.read().shown(contacts, caller)
    }

    /// The same for a query, as of `revision` or later.
    pub(super) async fn owned_by(
        &self,
        caller: &Caller,
        revision: Revision,
    ) -> Result<Option<OwnedBy>> {
        let Some(owner) = caller.only_owner() else { return Ok(None) };
        self.flushed(Lane::Contacts, revision).await?;
        Ok(Some(OwnedBy::new(&self.workspace(), owner)))
    }

    /// The `limit` of `contacts` whose ids come first behind `after`.
    pub(super) fn first_by_id(
        &self,
        contacts: &ContactSet,
        after: &str,
        limit: usize,
    ) -> Vec<Member> {
        let mut first: BinaryHeap<(String, Ordinal)> = BinaryHeap::new();
        let mut rest = contacts.iter();
        crunch(rest.len(), || {
            while rest.len() > 0 {
                // In steps, so that no commit waits long for the index.
                let index = self.index.read();
                for (id, ordinal) in
                    rest.by_ref().take(50_000).map(|ordinal| (index.contacts.id(ordinal), ordinal))
                {
                    if id > after
                        && (first.len() < limit
                            || first.peek().is_some_and(|(last, _)| id < last.as_str()))
                    {
                        first.push((id.to_owned(), ordinal));
                        if first.len() > limit {
                            first.pop();
                        }
                    }
                }
            }
        });
        let member = |(contact_id, ordinal)| Member {
            ordinal,
            contact_id,
            source: Source::RuleMatch,
            added_at: None,
            expires_at: None,
        };
        first.into_sorted_vec().into_iter().map(member).collect()
    }

    /// The segments that hold the contact, and those that cannot say yet because they are pending.
    pub async fn segments_of(
        &self,
        contact_id: &str,
        with_on_demand: bool,
        caller: &Caller,
    ) -> Result<ContactSegments> {
        let now = self.now();
        let (mut found, contact, on_demand) = {
            let index = self.index.read();
            let contact = index.contact_seen_by(contact_id, caller);
            let mut found = ContactSegments {
                revision: index.revision,
                member_of: Vec::new(),
                pending: Vec::new(),
            };
            let mut on_demand = Vec::new();
            for entry in index
                .seen_by(caller)
                .filter(|entry| contact.is_some() && entry.definition().status != Status::Draft)
            {
                let standing =
                    contact.map(|contact| entry.membership.standing(contact)).unwrap_or_default();
                match standing.source().filter(|_| standing.is_member_at(now)) {
                    _ if entry.is_pending() => found.pending.push(SegmentName::of(entry)),
                    Some(source) => {
                        found.member_of.push(Holding::new(entry, source, standing.expires_at()))
                    }
                    None if with_on_demand && entry.tier == super::Tier::OnDemand => {
                        on_demand.push(Holding::new(entry, Source::RuleMatch, None))
                    }
                    None => {}
                }
            }
            (found, contact, on_demand)
        };
        for holding in on_demand {
            let scope = contact.into_iter().collect();
            if !Box::pin(self.pin_members(holding.segment.id, Some(&scope)))
                .await?
                .members
                .is_empty()
            {
                found.member_of.push(holding);
            }
        }
        Ok(found)
    }

    pub fn export(self: &Arc<Self>, id: SegmentId, pinned: Pinned, fields: Vec<Field>) -> Export {
        Export {
            tenant: self.clone(),
            segment: id,
            revision: pinned.revision,
            rest: pinned.members,
            fields,
        }
    }
}

pub struct ContactSegments {
    pub revision: Revision,
    pub member_of: Vec<Holding>,
    pub pending: Vec<SegmentName>,
}

/// One segment that a contact is in.
pub struct Holding {
    pub segment: SegmentName,
    pub status: Status,
    pub readiness: Readiness,
    pub source: Source,
    pub expires_at: Option<Time>,
}

impl Holding {
    fn new(entry: &Entry, source: Source, expires_at: Option<Time>) -> Self {
        let (status, readiness) = (entry.definition().status, entry.segment.build.readiness());
        Self { segment: SegmentName::of(entry), status, readiness, source, expires_at }
    }
}

/// Hands out a pinned set of members, a message's worth at a time, in the order of their ordinals.
pub struct Export {
    tenant: Arc<Tenant>,
    pub(super) segment: SegmentId,
    pub revision: Revision,
    rest: ContactSet,
    fields: Vec<Field>,
}

impl Export {
    /// Empty once all have been handed out.
    pub async fn next(&mut self) -> Result<Vec<(Ordinal, String, Projection)>> {
        let tenant = &self.tenant;
        let mut ordinals: Vec<_> = self.rest.iter().take(EXPORT_BATCH).collect();
        let projections = tenant.project(&ordinals, &self.fields).await?;
        ordinals.truncate(projections.len());
        self.rest.remove_smallest(ordinals.len() as u64);

        let mut ids: Vec<_> = {
            let index = tenant.index.read();
            ordinals.iter().map(|ordinal| index.contacts.id(*ordinal).to_owned()).collect()
        };
        // A member of the past may have been deleted before the index was loaded. Its leave has its id.
        let unknown: ContactSet = ordinals
            .iter()
            .zip(&ids)
            .filter(|(_, id)| id.is_empty())
            .map(|(ordinal, _)| *ordinal)
            .collect();
        if !unknown.is_empty() {
            for (ordinal, id) in tenant
                .clickhouse()
                .ids_in_history((tenant.id, self.segment), self.revision, &unknown)
                .await?
            {
                if let Ok(position) = ordinals.binary_search(&ordinal) {
                    ids[position] = id;
                }
            }
        }
        Ok(ordinals
            .into_iter()
            .zip(ids)
            .zip(projections)
            .map(|((ordinal, id), fields)| (ordinal, id, fields))
            .collect())
    }
}

/// What has to be evaluated to know the members of `segments`: those that store none, and any such
/// that they name, in dependency order.
pub(super) fn unstored_targets(
    index: &Index,
    segments: impl IntoIterator<Item = SegmentId> + Clone,
) -> Result<Vec<Target>> {
    let unstored = index.reachable(segments.clone(), |entry| {
        !entry.definition().is_stored() && entry.definition().rule.is_some()
    });
    let entries: Vec<_> =
        index.in_dependency_order().filter(|entry| unstored.contains(&entry.id())).collect();
    let named = entries.iter().flat_map(|entry| entry.dependencies()).chain(segments);
    for entry in
        named.filter_map(|id| index.entry(id)).filter(|entry| entry.definition().is_stored())
    {
        entry.require_readable()?;
    }
    entries.into_iter().map(Target::of).collect()
}
