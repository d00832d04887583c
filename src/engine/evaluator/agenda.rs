//! What the evaluator still has to look at, segment by segment.
//!
//! This lives in memory only. Each commit records how old the oldest of it is, and the next
//! writer starts again from there.

use std::sync::atomic::AtomicU32;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use roaring::MultiOps;

use crate::engine::Error;
use crate::engine::index::{Entry, Index, Tier};
use crate::model::{Cause, Commit, ContactSet, Progress, Revision, SegmentId, Time};

/// How far back some unfinished work reaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Age {
    /// The first commit that is not reflected.
    pub revision: Revision,
    /// The last moment that is.
    pub time: Time,
}

impl Age {
    pub const NONE: Age = Age { revision: Revision::MAX, time: Time(i64::MAX) };

    pub fn of_revision(revision: Revision) -> Self {
        Self { revision, ..Self::NONE }
    }

    pub fn of_moment(due: Time) -> Self {
        Self { time: Time(due.0.saturating_sub(1)), ..Self::NONE }
    }

    pub fn min(self, other: Age) -> Self {
        Self { revision: self.revision.min(other.revision), time: self.time.min(other.time) }
    }

    /// The oldest of `ages` among the segments that `entry` names.
    pub fn of_inputs(entry: &Entry, ages: &HashMap<SegmentId, Age>) -> Self {
        entry.dependencies().filter_map(|named| ages.get(&named).copied()).fold(Age::NONE, Age::min)
    }

    /// Whether this reaches back as far as `other`, by revision or by time.
    pub fn is_as_old_as(self, other: Age) -> bool {
        (self.revision <= other.revision && other.revision != Self::NONE.revision)
            || (self.time <= other.time && other.time != Self::NONE.time)
    }

    /// Whether anything up to `revision` or `time` is unfinished.
    pub fn reaches(self, revision: Revision, time: Time) -> bool {
        self.revision <= revision || self.time < time
    }
}

/// Contacts whose answers may have changed.
#[derive(Clone, Debug)]
pub struct Work {
    pub by_cause: Vec<(Cause, ContactSet)>,
    pub age: Age,
    /// When the oldest of it arose.
    pub since: Option<Instant>,
}

impl Default for Work {
    fn default() -> Self {
        Self { by_cause: Vec::new(), age: Age::NONE, since: None }
    }
}

impl Work {
    pub fn new(cause: Cause, contacts: ContactSet, age: Age) -> Self {
        Self { by_cause: vec![(cause, contacts)], age, since: Some(Instant::now()) }
    }

    /// At least the number of contacts.
    pub fn size(&self) -> u64 {
        self.by_cause.iter().map(|(_, contacts)| contacts.len()).sum()
    }

    pub fn contacts(&self) -> ContactSet {
        self.by_cause.iter().map(|(_, contacts)| contacts).union()
    }

    fn merge(&mut self, other: Work) {
        self.age = self.age.min(other.age);
        self.since = self.since.into_iter().chain(other.since).min();
        for (cause, contacts) in other.by_cause {
            match self.by_cause.iter_mut().find(|(known, _)| *known == cause) {
                Some((_, known)) => *known |= contacts,
                None => self.by_cause.push((cause, contacts)),
            }
        }
    }
}

/// How far a rebuild has come.
#[derive(Debug, Default)]
pub struct Meter {
    pub started_at: Time,
    pub queries: AtomicU32,
    pub queries_done: AtomicU32,
}

/// One increment at a time answers for a segment, and a rebuild leaves alone whoever an increment
/// has in hand. So an older answer can never overwrite a newer one.
#[derive(Default)]
pub struct Slot {
    pub waiting: Work,
    /// What the increment under way has taken on, and everyone that it looks at.
    taken: Option<(Work, Arc<ContactSet>)>,
    /// The rebuild under way, and everyone that increments have looked at since it began.
    rebuild: Option<(Arc<Meter>, ContactSet)>,
    /// Its queries have been slow, so it stays out of the way of those that are quick.
    pub is_slow: bool,
    pub evaluated_at: Option<Time>,
}

impl Slot {
    pub fn age(&self) -> Age {
        self.taken.as_ref().map_or(self.waiting.age, |(taken, _)| taken.age.min(self.waiting.age))
    }

    pub fn has_increment(&self) -> bool {
        self.taken.is_some()
    }

    pub fn begin_increment(&mut self, scope: &Arc<ContactSet>) -> Work {
        if let Some((_, overtaken)) = &mut self.rebuild {
            *overtaken |= &**scope;
        }
        let work = std::mem::take(&mut self.waiting);
        self.taken = Some((work.clone(), scope.clone()));
        work
    }

    /// Unless it was `answered`, the increment's work waits for the next.
    pub fn end_increment(&mut self, answered: bool) {
        if let Some((taken, _)) = self.taken.take().filter(|_| !answered) {
            self.waiting.merge(taken);
        }
    }

    pub fn rebuild(&self) -> Option<&Arc<Meter>> {
        self.rebuild.as_ref().map(|(meter, _)| meter)
    }

    pub fn begin_rebuild(&mut self, meter: &Arc<Meter>) {
        let overtaken = self.taken.as_ref().map(|(_, scope)| ContactSet::clone(scope));
        self.rebuild = Some((meter.clone(), overtaken.unwrap_or_default()));
    }

    pub fn end_rebuild(&mut self) {
        self.rebuild = None;
    }

    /// The contacts that increments have answered for since the rebuild began, or are about to.
    pub fn left_to_increments(&self) -> ContactSet {
        self.rebuild.iter().map(|(_, overtaken)| overtaken).union() | self.waiting.contacts()
    }
}

/// Gathers the contacts written since it was made.
#[derive(Clone, Default)]
pub struct Tracker(Arc<Mutex<ContactSet>>);

impl Tracker {
    pub fn written(&self) -> ContactSet {
        self.0.lock().clone()
    }

    pub fn include(&self, contacts: ContactSet) {
        *self.0.lock() |= contacts;
    }
}

#[derive(Default)]
pub struct Agenda {
    slots: HashMap<SegmentId, Slot>,
    trackers: Vec<Weak<Mutex<ContactSet>>>,
    /// Until it is known what the last writer left undone: the revision up to which it was all done.
    pub recovering_after: Option<Revision>,
    /// The newest revision and moment that anyone has waited for.
    pub awaited: (Revision, Time),
    /// Whether the slow lane's latest job is of the segments that have few contacts waiting.
    pub is_turn_of_few: bool,
    /// Why a whole job has just failed, until it is tried again.
    pub trouble: Option<Error>,
}

impl Agenda {
    pub fn new(index: &Index, progress: Progress) -> Self {
        let may_be_behind =
            progress.evaluated_through < index.revision && index.entries().any(needs_evaluator);
        let recovering_after = may_be_behind.then_some(progress.evaluated_through);
        Self { recovering_after, ..Self::default() }
    }

    /// Starts again as `fresh`, on a change of role. The reads under way keep their trackers.
    pub fn resume(&mut self, fresh: Agenda) {
        *self = Self { trackers: std::mem::take(&mut self.trackers), ..fresh };
    }

    /// The most contacts that any segment has waiting, and the age of the oldest work.
    pub fn depth_and_lag(&self) -> (u64, Duration) {
        let work = self
            .slots
            .values()
            .flat_map(|slot| slot.taken.iter().map(|(taken, _)| taken).chain([&slot.waiting]));
        let since = work.clone().filter_map(|work| work.since).min();
        (
            work.map(Work::size).max().unwrap_or(0),
            since.map_or(Duration::ZERO, |since| since.elapsed()),
        )
    }

    pub fn slot(&self, segment: SegmentId) -> Option<&Slot> {
        self.slots.get(&segment)
    }

    pub fn slot_mut(&mut self, segment: SegmentId) -> &mut Slot {
        self.slots.entry(segment).or_default()
    }

    /// A segment that is waiting for a rebuild takes no work, since the rebuild looks at everyone.
    pub fn add(&mut self, entry: &Entry, work: Work) {
        let slot = self.slot_mut(entry.id());
        if entry.is_following() || (entry.definition().is_live() && slot.rebuild.is_some()) {
            slot.waiting.merge(work);
        }
    }

    pub fn follow(&mut self, index: &Index, commit: &Commit, work: Vec<(SegmentId, Work)>) {
        for (entry, work) in
            work.into_iter().filter_map(|(id, work)| Some((index.entry(id)?, work)))
        {
            self.add(entry, work);
        }
        if !commit.segments.is_empty() || !commit.deleted_segments.is_empty() {
            self.drop_unwanted(index);
        }
        self.trackers.retain(|tracker| tracker.strong_count() > 0);
        if !self.trackers.is_empty() {
            let written = commit.written();
            self.trackers
                .iter()
                .filter_map(Weak::upgrade)
                .for_each(|tracker| *tracker.lock() |= &written);
        }
    }

    /// Forgets the segments that have stopped following, so that they hold no progress back.
    pub fn drop_unwanted(&mut self, index: &Index) {
        self.slots.retain(|id, slot| {
            slot.taken.is_some()
                || slot.rebuild.is_some()
                || index.entry(*id).is_some_and(Entry::is_following)
        });
    }

    /// The caller holds the index, so the tracker misses nothing newer than that.
    pub fn track(&mut self) -> Tracker {
        let tracker = Tracker::default();
        self.trackers.retain(|tracker| tracker.strong_count() > 0);
        self.trackers.push(Arc::downgrade(&tracker.0));
        tracker
    }

    pub fn age_of(&self, entry: &Entry) -> Age {
        let age = self.slot(entry.id()).map_or(Age::NONE, Slot::age);
        if needs_evaluator(entry) { age.min(self.recovery_age()) } else { age }
    }

    pub fn oldest(&self) -> Age {
        self.slots.values().map(Slot::age).fold(self.recovery_age(), Age::min)
    }

    fn recovery_age(&self) -> Age {
        self.recovering_after.map_or(Age::NONE, |revision| Age::of_revision(revision + 1))
    }
}

/// Whether a commit can leave the segment with work for the evaluator.
pub fn needs_evaluator(entry: &Entry) -> bool {
    entry.is_following() && (entry.tier != Tier::Inline || entry.dependencies().next().is_some())
}
