//! Reading and deleting contacts, and registering their fields.

use std::sync::Arc;

use foldhash::HashMap;

use super::flusher::Backlog;
use super::index::Entry;
use super::writer::crunch;
use super::{Error, Outcome, RequestKey, Result, Tenant, Written, settings};
use crate::model::{
    Caller, Cause, Contact, ContactSet, DeletedContact, Field, FieldType, Invalid, Ordinal, Value,
    limits,
};
use crate::store::StoreError;

/// Keeps a response under the 4 MiB that gRPC clients accept by default.
const PROJECTION_BYTES: usize = 2 << 20;

/// Those of a contact's chosen fields that are set, by name.
pub type Projection = Vec<(String, Value)>;

impl Tenant {
    /// The newest state of those of `contacts` that exist: from the backlog if it has them, and
    /// otherwise from ClickHouse, which then cannot be behind.
    pub(super) async fn current_contacts(
        &self,
        contacts: &ContactSet,
    ) -> Result<HashMap<Ordinal, Contact>> {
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
        let stored = self.clickhouse().contacts(&workspace, &flushed).await?;
        records.extend(stored.into_iter().map(|row| (row.ordinal, row.record)));
        crunch(records.len(), || {
            records
                .iter()
                .map(|(ordinal, record)| Ok((*ordinal, Contact::decode(record)?)))
                .collect()
        })
    }

    pub(super) async fn find_contact(
        &self,
        id: &str,
        caller: &Caller,
    ) -> Result<(Ordinal, Contact)> {
        // The id may be an email, so the error does not repeat it.
        let missing = || Error::NotFound { kind: "contact", name: String::new(), nearest: None };
        let ordinal = self.index.read().contact_seen_by(id, caller).ok_or_else(missing)?;
        let contact = self.current_contacts(&ContactSet::from([ordinal])).await?.remove(&ordinal);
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
                outcome => break outcome?,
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

    /// With `forget`, upkeep erases the ids from the history too.
    pub async fn delete_contacts(
        self: &Arc<Self>,
        ids: &[String],
        forget: bool,
        key: Option<RequestKey>,
    ) -> Result<Written<Vec<Outcome>>> {
        Invalid::check_limit("batch", ids.len(), limits::BATCH_RECORDS, "records")?;
        self.room(Backlog::has_room_for_writes).await?;
        self.transact(key, |draft| {
            let index = draft.index;
            let mut deleted = ContactSet::new();
            let outcomes = ids.iter().map(|id| match index.contact(id) {
                Some(ordinal) if deleted.insert(ordinal) => Outcome::Deleted,
                _ => Outcome::NotFound,
            });
            let outcomes = outcomes.collect();
            let tombstone = |ordinal| DeletedContact {
                ordinal,
                id: index.contacts.id(ordinal).to_owned(),
                owner: index.owners.owner_of(ordinal).to_owned(),
                forget,
            };
            draft.commit.deleted_contacts = deleted.iter().map(tombstone).collect();
            draft.commit.contact_count -= deleted.len();
            index.entries().for_each(|entry| draft.clear(entry, Cause::ContactDeleted, &deleted));
            Ok(outcomes)
        })
        .await
    }

    pub async fn create_field(
        self: &Arc<Self>,
        name: &str,
        kind: FieldType,
        key: Option<RequestKey>,
    ) -> Result<Written<Field>> {
        self.transact(key, |draft| match draft.index.workspace.fields.named(name) {
            Some(field) if field.kind == kind => Ok(field.clone()),
            Some(field) => Err(Error::AlreadyExists {
                kind: "field of another type named",
                name: field.name.clone(),
            }),
            None => Ok(draft.workspace_mut().fields.add(name, kind)?),
        })
        .await
    }

    pub async fn delete_field(
        self: &Arc<Self>,
        name: &str,
        key: Option<RequestKey>,
    ) -> Result<Written<()>> {
        self.transact(key, |draft| {
            let workspace = &draft.index.workspace;
            let field =
                workspace.fields.named(name).ok_or_else(|| Error::not_found("field", name))?;
            if field.is_standard() {
                return Err(Invalid::new(
                    &field.name,
                    "is a standard field, which cannot be deleted",
                )
                .into());
            }
            let reads_it = |entry: &&Entry| {
                entry.plan.as_ref().is_some_and(|plan| plan.triggers().fields.contains(&field.id))
            };
            let mut users: Vec<_> = draft
                .index
                .entries()
                .filter(reads_it)
                .map(|entry| format!("segment {:?}", entry.name()))
                .collect();
            for channel in &workspace.settings.channels {
                if settings::channel_plan(channel, workspace)?.triggers().fields.contains(&field.id)
                {
                    users.push(format!("channel {:?}", channel.name));
                }
            }
            if !users.is_empty() {
                return Err(Error::in_use(&format!("field {:?}", field.name), &users));
            }
            draft.workspace_mut().fields = workspace.fields.without(field.id);
            Ok(())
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
