//! A workspace as of its newest commit, in memory. Once loaded, it only ever follows the log.

mod contact_ids;
mod entry;
mod graph;
mod load;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;

pub use self::contact_ids::ContactIds;
pub use self::entry::Entry;
pub use self::graph::{Directory, Tier};
pub use self::load::{Loaded, load};
use super::{Error, Result};
use crate::model::{Commit, Ordinal, Revision, RunState, SegmentId, Time, Workspace, text};
use crate::rule::Edge;

pub struct Index {
    pub revision: Revision,
    pub time: Time,
    pub workspace: Arc<Workspace>,
    pub contacts: ContactIds,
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

    /// Like [`Index::find`], with an error that suggests the nearest name.
    pub fn require(&self, id_or_name: &str) -> Result<&Entry> {
        self.find(id_or_name).ok_or_else(|| Error::NotFound {
            kind: "segment",
            name: text::excerpt(id_or_name),
            nearest: text::nearest(id_or_name, self.entries().map(Entry::name)).map(str::to_owned),
        })
    }

    /// For an id that was good a moment ago.
    pub fn require_id(&self, id: SegmentId) -> Result<&Entry> {
        self.entry(id).ok_or_else(|| Error::not_found("segment", &id.to_string()))
    }

    /// The living contact with the id that a caller gave.
    pub fn contact(&self, id: &str) -> Option<Ordinal> {
        self.contacts.ordinal(&text::nfc(id))
    }

    pub fn next_expiry(&self) -> Option<Time> {
        self.entries().filter_map(|entry| entry.membership.next_expiry()).min()
    }

    pub fn apply(&mut self, commit: &Commit) {
        (self.revision, self.time, self.next_ordinal) =
            (commit.revision, commit.time, commit.next_ordinal);
        self.apply_definitions(commit);
        self.apply_data(commit);
    }

    fn apply_data(&mut self, commit: &Commit) {
        for row in &commit.contacts {
            self.contacts.insert(row.ordinal, &row.id);
        }
        for deleted in &commit.deleted_contacts {
            self.contacts.remove(deleted.ordinal, &deleted.id, deleted.forget);
        }
        for change in &commit.changes {
            if let Some(entry) = self.segments.get_mut(&change.segment) {
                entry.membership.overwrite(&change.touched, &change.after);
                entry.size = change.size;
            }
        }
    }

    fn apply_definitions(&mut self, commit: &Commit) {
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
            return;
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
        self.relink();
    }
}
