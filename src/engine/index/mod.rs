//! A workspace as of its newest commit, in memory. Once loaded, it only ever follows the log.

mod contact_ids;
mod entry;
mod graph;
mod load;
mod owners;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;

pub use self::contact_ids::ContactIds;
pub use self::entry::Entry;
pub use self::graph::{Directory, Tier};
pub use self::load::load;
use self::owners::Owners;
use super::{Error, Result};
use crate::model::{
    Caller, Commit, ContactSet, Ordinal, Revision, RunState, SegmentId, Time, Workspace, text,
};
use crate::rule::Edge;

pub struct Index {
    pub revision: Revision,
    pub time: Time,
    pub workspace: Arc<Workspace>,
    pub contacts: ContactIds,
    pub owners: Owners,
    pub next_ordinal: Ordinal,
    segments: BTreeMap<SegmentId, Entry>,

    // Derived from the definitions, by `relink`.
    /// Every id and folded name, and each name as it is spelt, which spares most lookups the folding.
    names: HashMap<String, SegmentId>,
    /// Each segment comes after those that it names.
    order: Vec<SegmentId>,
    /// The moments that the clock has to look out for, on behalf of all live segments.
    pub edges: BTreeSet<Arc<Edge>>,
}

impl Index {
    fn new(workspace: Arc<Workspace>, contacts: ContactIds, owners: Owners) -> Self {
        Self {
            revision: 0,
            time: Time(0),
            workspace,
            contacts,
            owners,
            next_ordinal: 0,
            segments: BTreeMap::new(),
            names: HashMap::default(),
            order: Vec::new(),
            edges: BTreeSet::new(),
        }
    }

    pub fn entry(&self, id: SegmentId) -> Option<&Entry> {
        self.segments.get(&id)
    }

    /// In the order of their ids, which is that of their creation.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = &Entry> {
        self.segments.values()
    }

    /// Each segment comes after those that it names.
    pub fn in_dependency_order(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        self.order.iter().filter_map(|id| self.segments.get(id))
    }

    pub fn find(&self, id_or_name: &str) -> Option<&Entry> {
        let id =
            self.names.get(id_or_name).or_else(|| self.names.get(&text::fold_name(id_or_name)))?;
        self.segments.get(id)
    }

    pub fn seen_by(&self, caller: &Caller) -> impl Iterator<Item = &Entry> {
        self.entries().filter(|entry| caller.sees(&entry.segment))
    }

    /// Finds a segment that the caller sees, or else suggests the nearest name among those.
    pub fn require(&self, id_or_name: &str, caller: &Caller) -> Result<&Entry> {
        let found = self.find(id_or_name).filter(|entry| caller.sees(&entry.segment));
        found.ok_or_else(|| Error::NotFound {
            kind: "segment",
            name: text::excerpt(id_or_name),
            nearest: text::nearest(id_or_name, self.seen_by(caller).map(Entry::name))
                .map(str::to_owned),
        })
    }

    /// Like [`Index::require`], for a segment that the caller is to change or copy.
    pub fn require_to_act(&self, id_or_name: &str, caller: &Caller) -> Result<&Entry> {
        self.require(id_or_name, caller)?.require_right(caller)
    }

    /// For an id that was good a moment ago.
    pub fn require_id(&self, id: SegmentId) -> Result<&Entry> {
        self.entry(id).ok_or_else(|| Error::not_found("segment", &id.to_string()))
    }

    /// The living contact with the id that a caller gave.
    pub fn contact(&self, id: &str) -> Option<Ordinal> {
        self.contacts.ordinal(&text::nfc(id))
    }

    /// Like [`Index::contact`], unless it is hidden from the caller.
    pub fn contact_seen_by(&self, id: &str, caller: &Caller) -> Option<Ordinal> {
        self.contact(id).filter(|contact| self.shows(*contact, caller))
    }

    pub fn shows(&self, contact: Ordinal, caller: &Caller) -> bool {
        caller.only_owner().is_none_or(|owner| self.owners.owner_of(contact) == owner)
    }

    /// Those of `contacts` that the caller sees.
    pub fn shown(&self, contacts: ContactSet, caller: &Caller) -> ContactSet {
        match caller.only_owner().map(|owner| self.owners.contacts_of(owner)) {
            None => contacts,
            Some(owned) => owned.map(|owned| contacts & owned).unwrap_or_default(),
        }
    }

    pub fn next_expiry(&self) -> Option<Time> {
        self.entries().filter_map(|entry| entry.membership.next_expiry()).min()
    }

    pub fn apply(&mut self, commit: &Commit) {
        if self.absorb(commit) {
            self.relink();
        }
    }

    /// Returns whether what is derived from the definitions is out of date.
    fn absorb(&mut self, commit: &Commit) -> bool {
        (self.revision, self.time, self.next_ordinal) =
            (commit.revision, commit.time, commit.next_ordinal);
        let is_redefined = self.apply_definitions(commit);
        self.apply_data(commit);
        is_redefined
    }

    fn apply_data(&mut self, commit: &Commit) {
        for row in &commit.contacts {
            self.contacts.insert(row.ordinal, &row.id);
            self.owners.set(row.ordinal, &row.owner);
        }
        for deleted in &commit.deleted_contacts {
            self.contacts.remove(deleted.ordinal, &deleted.id, deleted.forget);
            self.owners.set(deleted.ordinal, &deleted.owner);
        }
        for change in &commit.changes {
            if let Some(entry) = self.segments.get_mut(&change.segment) {
                entry.membership.overwrite(&change.touched, &change.after);
                entry.size = change.size;
            }
        }
    }

    fn apply_definitions(&mut self, commit: &Commit) -> bool {
        let mut settings_changed = false;
        if let Some(workspace) = &commit.workspace {
            settings_changed = workspace.settings != self.workspace.settings;
            self.workspace = workspace.clone();
        }
        if !settings_changed
            && commit.segments.is_empty()
            && commit.deleted_segments.is_empty()
            && commit.runs.is_empty()
        {
            return false;
        }
        for segment in &commit.segments {
            let entry =
                self.segments.entry(segment.id).or_insert_with(|| Entry::new(segment.clone()));
            if !entry.definition().selects_like(&segment.definition) {
                entry.plan = None;
            }
            entry.segment = segment.clone();
        }
        for segment in &commit.deleted_segments {
            self.segments.remove(&segment.id);
        }
        for run in &commit.runs {
            if let Some(entry) = self.segments.get_mut(&run.segment) {
                if run.state == RunState::Open {
                    entry.run = Some(run.clone());
                } else {
                    entry.run.take_if(|open| open.id == run.id);
                }
            }
        }
        if settings_changed {
            self.segments.values_mut().for_each(|entry| entry.plan = None);
        }
        true
    }
}
