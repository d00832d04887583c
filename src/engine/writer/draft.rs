//! A commit in the making.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use crate::engine::clock::Appointment;
use crate::engine::evaluator::{Age, Work};
use crate::engine::index::{Entry, Index};
use crate::model::{
    Cause, Commit, ContactSet, Membership, MembershipChange, Ordinal, Receipt, Revision, Run,
    RunId, RunState, Segment, SegmentId, Time, Trigger, Workspace,
};

/// A finished draft: the commit, and what else happens once it is durable.
#[derive(Default)]
pub struct Proposal {
    pub commit: Commit,
    pub receipts: Vec<Receipt>,
    /// What the evaluator has to look at because of this commit.
    pub work: Vec<(SegmentId, Work)>,
    /// What the clock has to look out for because of it.
    pub moments: Vec<Appointment>,
}

impl Proposal {
    pub fn is_empty(&self) -> bool {
        self.commit.is_empty() && self.receipts.is_empty()
    }
}

pub struct Draft<'a> {
    /// The workspace before this commit.
    pub index: &'a Index,
    pub commit: Commit,
    pub moments: Vec<Appointment>,
    edits: BTreeMap<SegmentId, Edit>,
    work: Vec<(SegmentId, Work)>,
    /// For each segment, the contacts whose answers already allow for this commit's other changes.
    answered: HashMap<SegmentId, ContactSet>,
    /// The oldest change that this commit follows from.
    age: Age,
}

/// The share of one segment's membership that the draft has looked at.
struct Edit {
    contacts: ContactSet,
    before: Membership,
    after: Membership,
    cause: Cause,
    other_causes: Vec<(Cause, ContactSet)>,
    run: Option<RunId>,
}

impl Edit {
    fn moved(&self) -> ContactSet {
        self.before.members() ^ self.after.members()
    }
}

impl<'a> Draft<'a> {
    pub(super) fn new(index: &'a Index, time: Time) -> Self {
        let revision = index.revision + 1;
        let commit = Commit {
            revision,
            time,
            next_ordinal: index.next_ordinal,
            contact_count: index.contacts.living().len(),
            ..Commit::default()
        };
        let age = Age::of_revision(revision);
        Self {
            index,
            commit,
            moments: Vec::new(),
            edits: BTreeMap::new(),
            work: Vec::new(),
            answered: HashMap::default(),
            age,
        }
    }

    pub fn revision(&self) -> Revision {
        self.commit.revision
    }

    pub fn time(&self) -> Time {
        self.commit.time
    }

    /// Whoever waits for `age` also waits for the work that this commit causes.
    pub fn inherit(&mut self, age: Age) {
        self.age = self.age.min(age);
    }

    pub fn workspace_mut(&mut self) -> &mut Workspace {
        Arc::make_mut(self.commit.workspace.get_or_insert_with(|| self.index.workspace.clone()))
    }

    pub fn save(&mut self, segment: Segment) {
        self.commit.segments.push(Arc::new(segment));
    }

    /// Ends the segment's open run, if it has one.
    pub fn cancel_run(&mut self, entry: &Entry) {
        let now = self.time();
        self.commit.runs.extend(entry.run.clone().map(|run| run.finish(RunState::Cancelled, now)));
    }

    /// Asks for a rebuild in place of any that is open. The request is part of the commit, so no
    /// crash can separate it from the edit that needs it.
    pub fn queue_run(&mut self, segment: &mut Segment, trigger: Trigger) -> RunId {
        if let Some(entry) = self.index.entry(segment.id) {
            self.cancel_run(entry);
        }
        let run = Run::queue(segment, trigger, self.revision(), self.time());
        (segment.build.queued_at, segment.build.failures) = (self.time(), 0);
        self.commit.runs.push(run.clone());
        run.id
    }

    /// Lets `change` loose on the parts of `contacts`, and on nobody else's.
    pub fn edit(
        &mut self,
        entry: &Entry,
        cause: Cause,
        contacts: &ContactSet,
        change: impl FnOnce(&mut Membership),
    ) {
        if contacts.is_empty() {
            return;
        }
        let edit = self.edits.entry(entry.id()).or_insert_with(|| Edit {
            contacts: ContactSet::new(),
            before: Membership::default(),
            after: Membership::default(),
            cause,
            other_causes: Vec::new(),
            run: None,
        });
        let unseen = contacts - &edit.contacts;
        let current = entry.membership.restricted_to(&unseen);
        edit.before.overwrite(&unseen, &current);
        edit.after.overwrite(&unseen, &current);
        edit.contacts |= unseen;

        let mut share = edit.after.restricted_to(contacts);
        change(&mut share);
        edit.after.overwrite(contacts, &share);
    }

    /// Records that, among `scope`, the segment's rule holds for exactly `matched`.
    pub fn rematch(
        &mut self,
        entry: &Entry,
        cause: Cause,
        scope: &ContactSet,
        matched: ContactSet,
    ) {
        let (ttl, now) = (entry.definition().ttl, self.time());
        // Most answers confirm what is stored, and need not be looked at any further.
        let mut unsettled = (scope & &entry.membership.matched) ^ &matched;
        if let Some(edit) = self.edits.get(&entry.id()) {
            unsettled |= scope & &edit.contacts;
        }
        self.edit(entry, cause, &unsettled, |membership| {
            membership.rematch(matched & &unsettled, ttl, now)
        });
    }

    /// Notes that the segment's answers for `contacts` allow for the rest of this commit.
    pub fn mark_answered(&mut self, segment: SegmentId, contacts: ContactSet) {
        self.answered.insert(segment, contacts);
    }

    /// Says where the segment's changes in this commit come from.
    pub fn attribute(
        &mut self,
        segment: SegmentId,
        run: Option<RunId>,
        other_causes: Vec<(Cause, ContactSet)>,
    ) {
        if let Some(edit) = self.edits.get_mut(&segment) {
            (edit.run, edit.other_causes) = (run, other_causes);
        }
    }

    /// Leaves it to the evaluator to answer for `contacts`.
    pub fn defer(&mut self, segment: SegmentId, cause: Cause, contacts: ContactSet) {
        if !contacts.is_empty() {
            self.work.push((segment, Work::new(cause, contacts, self.age)));
        }
    }

    /// As of this draft so far.
    pub fn is_member(&self, segment: SegmentId, contact: Ordinal) -> bool {
        let membership = match self.edits.get(&segment) {
            Some(edit) if edit.contacts.contains(contact) => Some(&edit.after),
            _ => self.index.entry(segment).map(|entry| &entry.membership),
        };
        membership.is_some_and(|membership| membership.standing(contact).source().is_some())
    }

    /// As of this draft so far.
    pub fn members_among(&self, entry: &Entry, contacts: &ContactSet) -> ContactSet {
        let (entered, left) = self.moves(entry.id());
        (entry.membership.restricted_to(contacts).members() | (entered & contacts)) - left
    }

    /// About how much the segment's changes add to the commit.
    pub fn bytes_of(&self, segment: SegmentId) -> usize {
        // Who is touched, who has moved, and who matches.
        const BITMAPS: usize = 3;
        self.edits.get(&segment).map_or(0, |edit| BITMAPS * edit.contacts.serialized_size())
    }

    /// The contacts that this draft has moved into the segment, and out of it.
    pub fn moves(&self, segment: SegmentId) -> (ContactSet, ContactSet) {
        let Some(edit) = self.edits.get(&segment) else { return Default::default() };
        let (before, after) = (edit.before.members(), edit.after.members());
        (&after - &before, before - after)
    }

    /// The contacts that this draft has moved in or out of any segment that `entry` names.
    pub fn moved_in_dependencies(&self, entry: &Entry) -> ContactSet {
        roaring::MultiOps::union(
            entry.dependencies().filter_map(|named| Some(self.edits.get(&named)?.moved())),
        )
    }

    pub(super) fn finish(mut self) -> Proposal {
        let deleted: ContactSet =
            self.commit.deleted_contacts.iter().map(|contact| contact.ordinal).collect();
        if !self.edits.is_empty() {
            for entry in self.index.entries().filter(|entry| entry.definition().is_live()) {
                let mut unanswered = self.moved_in_dependencies(entry) - &deleted;
                if let Some(answered) = self.answered.get(&entry.id()) {
                    unanswered -= answered;
                }
                self.defer(entry.id(), Cause::Dependency, unanswered);
            }
        }
        for (id, edit) in std::mem::take(&mut self.edits) {
            let change = self.index.entry(id).and_then(|entry| self.change(entry, edit));
            self.commit.changes.extend(change.map(Arc::new));
        }
        Proposal {
            commit: self.commit,
            receipts: Vec::new(),
            work: self.work,
            moments: self.moments,
        }
    }

    fn change(&self, entry: &Entry, edit: Edit) -> Option<MembershipChange> {
        let segment = self
            .commit
            .segments
            .iter()
            .find(|saved| saved.id == entry.id())
            .unwrap_or(&entry.segment);
        let (before, after) = (edit.before.members(), edit.after.members());
        let mut touched = edit.before.differences(&edit.after);
        if segment.definition.location_id != entry.definition().location_id {
            // Each member's row shows the location.
            touched |= &after;
        }
        let (entered, left) = (&after - &before, before - after);
        let moved = &entered | &left;
        (!touched.is_empty()).then(|| MembershipChange {
            segment: segment.id,
            location_id: segment.definition.location_id.clone(),
            rule_version: segment.rule_version,
            cause: edit.cause,
            other_causes: edit
                .other_causes
                .into_iter()
                .map(|(cause, contacts)| (cause, contacts & &moved))
                .collect(),
            run: edit.run,
            after: edit.after.restricted_to(&touched),
            size: entry.size + entered.len() - left.len(),
            touched,
            entered,
            left,
        })
    }
}
