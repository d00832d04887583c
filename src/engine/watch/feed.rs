//! Recent commits' deltas, in memory, for the watchers that are keeping up.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use crate::engine::index::ContactIds;
use crate::model::{
    Change, Commit, ContactSet, Delta, FieldId, LogPosition, MembershipChange, Revision, SegmentId,
    Time,
};

/// Roughly what a set takes in memory beyond its serialised size.
const SET_OVERHEAD: usize = 100;

pub struct Feed {
    commits: VecDeque<Arc<Recent>>,
    /// Everything after this revision is here.
    start: Revision,
    bytes: usize,
    capacity: usize,
}

/// What watchers need of a commit. It stays as bitmaps, so a million deltas cost little.
pub struct Recent {
    pub revision: Revision,
    time: Time,
    pub changes: Vec<Arc<MembershipChange>>,
    pub changed_fields: Vec<(FieldId, ContactSet)>,
    bytes: usize,
}

impl Feed {
    pub fn new(start: Revision, capacity: usize) -> Self {
        Self { commits: VecDeque::new(), start, bytes: 0, capacity }
    }

    pub fn push(&mut self, commit: &Commit) {
        if commit.changes.is_empty() && commit.changed_fields.is_empty() {
            return;
        }
        let size = |set: &ContactSet| set.serialized_size() + SET_OVERHEAD;
        let changes = commit
            .changes
            .iter()
            .map(|change| 6 * size(&change.touched) + 32 * change.after.deadline_count());
        let bytes =
            changes.chain(commit.changed_fields.iter().map(|(_, contacts)| size(contacts))).sum();
        let Commit { revision, time, .. } = *commit;
        let (changes, changed_fields) = (commit.changes.clone(), commit.changed_fields.clone());
        self.commits.push_back(Arc::new(Recent { revision, time, changes, changed_fields, bytes }));
        self.bytes += bytes;
        while self.bytes > self.capacity
            && let Some(oldest) = self.commits.pop_front()
        {
            self.bytes -= oldest.bytes;
            self.start = oldest.revision;
        }
    }

    /// The commits in `(after, through]`, unless the first of them are gone.
    pub fn between(
        &self,
        after: Revision,
        through: Revision,
    ) -> Option<impl Iterator<Item = &Arc<Recent>>> {
        let first = self.commits.partition_point(|commit| commit.revision <= after);
        (after >= self.start).then(|| {
            self.commits.range(first..).take_while(move |commit| commit.revision <= through)
        })
    }
}

impl Recent {
    /// The commit's deltas in `segments` that lie behind `after`, in order.
    pub fn deltas<'a>(
        &'a self,
        segments: Option<&'a BTreeSet<SegmentId>>,
        after: LogPosition,
        ids: &'a ContactIds,
    ) -> impl Iterator<Item = Delta> + 'a {
        let partial = after.partial.filter(|_| self.revision == after.reached());
        let is_wanted = move |change: &&Arc<MembershipChange>| {
            segments.is_none_or(|segments| segments.contains(&change.segment))
                && partial.is_none_or(|(segment, _)| segment <= change.segment)
        };
        self.changes.iter().filter(is_wanted).flat_map(move |change| {
            use std::ops::Bound::{Excluded, Unbounded};
            let from = partial
                .filter(|(segment, _)| *segment == change.segment)
                .map_or(Unbounded, |(_, contact)| Excluded(contact));
            change.touched.range((from, Unbounded)).filter_map(move |ordinal| {
                let entered = change.entered.contains(ordinal).then_some(Change::Enter);
                Some(Delta {
                    change: entered
                        .or_else(|| change.left.contains(ordinal).then_some(Change::Leave))?,
                    revision: self.revision,
                    segment: change.segment,
                    ordinal,
                    contact_id: ids.id(ordinal).to_owned(),
                    cause: change.cause_of(ordinal),
                    time: self.time,
                    rule_version: change.rule_version,
                    run: change.run,
                })
            })
        })
    }
}
