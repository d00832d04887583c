//! Reading and deleting contacts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::flusher::Backlog;
use super::tasks::crunch;
use super::{Error, Outcome, RequestKey, Result, Tenant, Written};
use crate::model::{
    Caller, Cause, Contact, ContactSet, DeletedContact, Field, Invalid, Ordinal, Value, limits,
    text,
};
use crate::store::StoreError;
use crate::store::clickhouse::Lane;

/// Keeps a response under the 4 MiB that gRPC clients accept by default.
const PROJECTION_BYTES: usize = 2 << 20;

/// Those of a contact's chosen fields that are set, by name.
pub type Projection = Vec<(String, Value)>;

impl Tenant {
    /// The newest state of those of `contacts` that exist: from the backlog if it has them, and
    /// otherwise from the cache or ClickHouse, which then cannot be behind. With it comes how long
    /// ClickHouse took.
    pub(super) async fn current_contacts(
        &self,
        contacts: &ContactSet,
    ) -> Result<(HashMap<Ordinal, Contact>, Duration)> {
        let (mut records, mut flushed) = (Vec::new(), ContactSet::new());
        let workspace = {
            let index = self.index.read();
            let backlog = self.backlog.lock();
            for contact in contacts & index.contacts.living() {
                match backlog.record(contact) {
                    Some(record) => records.push((contact, record)),
                    None => drop(flushed.insert(contact)),
                }
            }
            index.workspace.clone()
        };
        records.extend(self.cache.take(&mut flushed)?);
        let asked = (!flushed.is_empty()).then(Instant::now);
        let stored = self.clickhouse().contacts(&workspace, &flushed).await?;
        let waited = asked.map(|asked| asked.elapsed()).unwrap_or_default();
        records.extend(stored.into_iter().map(|row| (row.ordinal, row.record)));
        let decoded =
            records.iter().map(|(ordinal, record)| Ok((*ordinal, Contact::decode(record)?)));
        Ok((crunch(records.len(), || decoded.collect::<Result<_>>())?, waited))
    }

    pub(super) async fn find_contact(
        &self,
        id: &str,
        caller: &Caller,
    ) -> Result<(Ordinal, Contact)> {
        // The id may be an email, so the error does not repeat it.
        let missing = || Error::NotFound { kind: "contact", name: String::new(), nearest: None };
        let ordinal = self.index.read().contact_seen_by(id, caller).ok_or_else(missing)?;
        let contact = self.current_contacts(&ContactSet::from([ordinal])).await?.0.remove(&ordinal);
        Ok((ordinal, contact.ok_or_else(missing)?))
    }

    /// The contact's id as it is stored, and all its fields.
    pub async fn contact(&self, id: &str, caller: &Caller) -> Result<(String, Projection)> {
        let (_, contact) = self.find_contact(id, caller).await?;
        Ok((contact.id().to_owned(), project(&contact, self.workspace().fields.iter())))
    }

    /// Resolves a caller's choice of fields, in which `*` stands for all.
    pub fn choose_fields(&self, names: &[String]) -> Result<Vec<Field>> {
        let fields = &self.workspace().fields;
        if names.iter().any(|name| name == "*") {
            return Ok(fields.iter().cloned().collect());
        }
        Invalid::check_limit("fields", names.len(), limits::FIELDS, "names")?;
        Ok(names.iter().map(|name| fields.require(name).cloned()).collect::<Result<_, _>>()?)
    }

    /// The chosen fields of as many of `contacts` as fit in one response, and at least of the first.
    pub(super) async fn project(
        &self,
        mut contacts: &[Ordinal],
        fields: &[Field],
    ) -> Result<Vec<Projection>> {
        if fields.is_empty() {
            return Ok(vec![Projection::new(); contacts.len()]);
        }
        let found = loop {
            match self.current_contacts(&contacts.iter().collect()).await {
                Err(Error::Store(StoreError::OverLimit("size"))) if contacts.len() > 1 => {
                    contacts = &contacts[..contacts.len() / 2];
                }
                outcome => break outcome?.0,
            }
        };
        let mut bytes = 0;
        let projections = contacts.iter().map(|ordinal| {
            found.get(ordinal).map(|contact| project(contact, fields)).unwrap_or_default()
        });
        let fits = |projection: &Projection| {
            let has_room = bytes < PROJECTION_BYTES;
            bytes +=
                projection.iter().map(|(name, value)| name.len() + wire_size(value)).sum::<usize>();
            has_room
        };
        Ok(crunch(contacts.len(), || projections.take_while(fits).collect()))
    }

    /// With `forget`, upkeep erases the ids from the history too, even of contacts deleted earlier.
    pub async fn delete_contacts(
        self: &Arc<Self>,
        ids: &[String],
        forget: bool,
        key: Option<RequestKey>,
    ) -> Result<Written<Vec<Outcome>>> {
        Invalid::check_limit("batch", ids.len(), limits::BATCH_RECORDS, "records")?;
        self.room(Backlog::has_room_for_writes).await?;
        let mut named_in_history = Vec::new();
        if forget {
            self.flushed(Lane::Memberships, self.revision()).await?;
            let ids = ids.iter().map(|id| text::nfc(id).into_owned());
            let ids = ids.filter(|id| (1..=limits::CONTACT_ID_BYTES).contains(&id.len()));
            named_in_history =
                self.clickhouse().contacts_in_history(self.id, ids.collect()).await?;
        }
        self.transact(key, |draft| {
            let index = draft.index;
            let mut deleted = ContactSet::new();
            let outcomes = ids.iter().map(|id| match index.contact(id) {
                Some(ordinal) if deleted.insert(ordinal) => Outcome::Deleted,
                _ => Outcome::NotFound,
            });
            let outcomes = outcomes.collect();
            let tombstone = |(ordinal, id)| DeletedContact {
                ordinal,
                id,
                owner: index.owners.owner_of(ordinal).to_owned(),
                forget,
            };
            let living =
                deleted.iter().map(|contact| (contact, index.contacts.id(contact).to_owned()));
            named_in_history.retain(|(contact, _)| !index.contacts.living().contains(*contact));
            draft.commit.deleted_contacts = living.chain(named_in_history).map(tombstone).collect();
            draft.commit.contact_count -= deleted.len();
            index.entries().for_each(|entry| draft.clear(entry, Cause::ContactDeleted, &deleted));
            Ok(outcomes)
        })
        .await
    }
}

/// With room for protobuf's framing.
fn wire_size(value: &Value) -> usize {
    match value {
        Value::List(items) => value.size() + 8 * items.len() + 32,
        // In JSON a number can take two bytes, and on the wire it takes eleven.
        Value::Opaque(json) => 6 * json.len() + 32,
        _ => value.size() + 32,
    }
}

fn project<'a>(contact: &Contact, fields: impl IntoIterator<Item = &'a Field>) -> Projection {
    fields
        .into_iter()
        .filter_map(|field| Some((field.name.clone(), contact.get(field.id)?.clone())))
        .collect()
}
