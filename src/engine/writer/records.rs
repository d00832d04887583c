//! Putting contact updates and events into a draft.

use std::borrow::Cow;
use std::collections::BTreeSet;

use foldhash::HashMap;

use super::inline::Writes;
use super::{Draft, Outcome};
use crate::engine::Result;
use crate::engine::clock::Appointment;
use crate::model::{
    Contact, ContactPatch, ContactRow, Event, EventInput, Fields, Input, Invalid, Ordinal, Time,
    contact_id, limits,
};

/// One request's records. Those that could not even be read keep their place as errors.
pub enum Records {
    Contacts(Vec<Result<ContactPatch, Invalid>>),
    Events(Vec<Result<EventInput, Invalid>>),
}

impl Records {
    pub(super) fn len(&self) -> usize {
        match self {
            Records::Contacts(patches) => patches.len(),
            Records::Events(events) => events.len(),
        }
    }

    /// Roughly the size of the values.
    pub(super) fn size(&self) -> usize {
        let size = |inputs: &[(String, Input)]| {
            inputs.iter().map(|(name, input)| name.len() + input.size()).sum::<usize>()
        };
        match self {
            Records::Contacts(patches) => {
                patches.iter().flatten().map(|patch| size(&patch.fields)).sum()
            }
            Records::Events(events) => {
                events.iter().flatten().map(|event| size(&event.properties)).sum()
            }
        }
    }

    /// The contacts whose stored fields are needed.
    pub(super) fn updated_ids(&self) -> impl Iterator<Item = &str> {
        let patches = if let Records::Contacts(patches) = self { patches.as_slice() } else { &[] };
        patches.iter().flatten().map(|patch| patch.id.as_str())
    }

    pub(super) fn take(&mut self) -> Self {
        std::mem::replace(self, Records::Events(Vec::new()))
    }
}

pub(super) struct Staging<'d, 'a> {
    draft: &'d mut Draft<'a>,
    fields: Cow<'a, Fields>,
    new_event_names: BTreeSet<String>,
    new_ids: HashMap<String, Ordinal>,
    writes: Writes,
}

impl<'d, 'a> Staging<'d, 'a> {
    /// `stored` holds every existing contact that is going to be updated.
    pub fn new(draft: &'d mut Draft<'a>, stored: HashMap<Ordinal, Contact>) -> Self {
        Self {
            fields: Cow::Borrowed(&draft.index.workspace.fields),
            new_event_names: BTreeSet::new(),
            new_ids: HashMap::default(),
            writes: Writes { contacts: stored, ..Writes::default() },
            draft,
        }
    }

    pub fn stage(&mut self, records: Records) -> Vec<Outcome> {
        let outcomes: Vec<_> = match records {
            Records::Contacts(patches) => {
                patches.into_iter().map(|patch| self.upsert(patch?)).collect()
            }
            Records::Events(events) => events.into_iter().map(|event| self.track(event?)).collect(),
        };
        outcomes.into_iter().map(|outcome| outcome.unwrap_or_else(Outcome::Refused)).collect()
    }

    fn find(&self, id: &str) -> Option<Ordinal> {
        self.draft.index.contacts.ordinal(id).or_else(|| self.new_ids.get(id).copied())
    }

    fn create(&mut self, contact: Contact) -> Result<Ordinal, Invalid> {
        let commit = &mut self.draft.commit;
        let ordinal = commit.next_ordinal;
        let full =
            || Invalid::new("contact", "cannot be created: the workspace has had 2^32 contacts");
        commit.next_ordinal = ordinal.checked_add(1).ok_or_else(full)?;
        commit.contact_count += 1;
        self.new_ids.insert(contact.id().to_owned(), ordinal);
        self.writes.contacts.insert(ordinal, contact);
        self.writes.created.insert(ordinal);
        self.writes.saved.insert(ordinal);
        Ok(ordinal)
    }

    fn upsert(&mut self, patch: ContactPatch) -> Result<Outcome, Invalid> {
        let (now, settings) = (self.draft.time(), &self.draft.index.workspace.settings);
        let id = contact_id(&patch.id)?;
        let Some(ordinal) = self.find(&id) else {
            let mut contact = Contact::new(&id, now);
            contact.apply(patch, &mut self.fields, settings, now)?;
            return self.create(contact).map(|_| Outcome::Created);
        };
        let missing = || {
            Invalid::new("contact", "is in the index but not in ClickHouse; run segmentd verify")
        };
        let contact = self.writes.contacts.get_mut(&ordinal).ok_or_else(missing)?;
        let changed = contact.apply(patch, &mut self.fields, settings, now)?;
        // Saved even if no value changed, because the write still moves the contact's `as_of`.
        self.writes.saved.insert(ordinal);
        for field in &changed {
            self.writes.by_field.entry(*field).or_default().insert(ordinal);
        }
        Ok(if changed.is_empty() { Outcome::Unchanged } else { Outcome::Updated })
    }

    fn track(&mut self, mut input: EventInput) -> Result<Outcome, Invalid> {
        let (commit, workspace) = (&self.draft.commit, &self.draft.index.workspace);
        if let Cow::Owned(normalised) = contact_id(&input.contact_id)? {
            input.contact_id = normalised;
        }
        let existing = self.find(&input.contact_id);
        let fresh_id = || format!("~{}.{}", commit.revision, commit.events.len());
        let ordinal = existing.unwrap_or(commit.next_ordinal);
        let event = input.check(ordinal, commit.time, &workspace.settings.time_zone, fresh_id)?;

        if !workspace.event_names.contains(&event.name)
            && !self.new_event_names.contains(&event.name)
        {
            if workspace.event_names.len() + self.new_event_names.len() >= limits::EVENT_NAMES {
                let problem =
                    format!("is new, and a workspace has at most {} of them", limits::EVENT_NAMES);
                return Err(Invalid::new("event name", problem));
            }
            self.new_event_names.insert(event.name.clone());
        }
        if existing.is_none() {
            self.create(Contact::new(&event.contact_id, self.draft.time()))?;
        }
        self.draft.commit.events.push(event);
        Ok(Outcome::Tracked)
    }

    /// Completes the draft. The clock has already looked ahead as far as `horizon`.
    pub fn finish(self, horizon: Time) -> Result<()> {
        let Self { draft, fields, new_event_names, mut writes, .. } = self;
        if let Cow::Owned(fields) = fields {
            draft.workspace_mut().fields = fields;
        }
        if !new_event_names.is_empty() {
            draft.workspace_mut().event_names.extend(new_event_names);
        }
        writes.contacts.retain(|ordinal, _| writes.saved.contains(*ordinal));
        for (ordinal, contact) in writes
            .saved
            .iter()
            .filter_map(|ordinal| Some((ordinal, writes.contacts.get(&ordinal)?)))
        {
            draft.commit.contacts.push(ContactRow {
                ordinal,
                id: contact.id().to_owned(),
                owner: contact.owner().to_owned(),
                record: contact.encode()?,
            });
        }

        // Rows of one commit share a version, so ClickHouse could not tell which of two is later.
        let events = &mut draft.commit.events;
        fn identity(event: &Event) -> (&str, Ordinal, Time, &str) {
            (&event.name, event.ordinal, event.time, &event.id)
        }
        events.reverse();
        events.sort_by(|a, b| identity(a).cmp(&identity(b)));
        events.dedup_by(|a, b| identity(a) == identity(b));
        for same_name in events.chunk_by(|a, b| a.name == b.name) {
            writes.by_event.insert(
                same_name[0].name.clone(),
                same_name.iter().map(|event| event.ordinal).collect(),
            );
        }

        draft.moments = appointments(draft, &writes, horizon);
        draft.follow(&writes);
        draft.commit.changed_fields = writes.by_field.into_iter().collect();
        Ok(())
    }
}

/// The moments at which these writes will cross an edge, within the span that the clock will not
/// look at again.
fn appointments(draft: &Draft<'_>, writes: &Writes, horizon: Time) -> Vec<Appointment> {
    let (now, zone) = (draft.time(), &draft.index.workspace.settings.time_zone);
    let mut found = Vec::new();
    for edge in &draft.index.edges {
        let contacts = writes
            .contacts
            .iter()
            .map(|(ordinal, contact)| (*ordinal, edge.due_for_contact(contact, zone)));
        let events = draft
            .commit
            .events
            .iter()
            .map(|event| (event.ordinal, edge.due_for_event(event, zone)));
        found.extend(contacts.chain(events).filter_map(|(contact, due)| {
            let due = due.filter(|due| now < *due && *due <= horizon)?;
            Some(Appointment { due, edge: edge.clone(), contact })
        }));
    }
    found
}
