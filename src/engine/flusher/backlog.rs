//! The commits that ClickHouse does not have yet.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;

use super::hold::Terms;
use crate::engine::Error;
use crate::model::{Cause, Commit, Ordinal, Revision, SegmentId, Time, Workspace};
use crate::store::clickhouse::Lane;
use crate::store::mongo::FlushMarks;

/// Roughly what a contact or event takes in memory beyond its data.
const RECORD_OVERHEAD: usize = 200;
/// Roughly what a member's two rows take in an insert.
const MEMBER_BYTES: usize = 250;

/// Memberships wait as bitmaps, which take far less memory than the rows that they will make.
const MEMBERSHIPS_PER_CONTACTS: usize = 8;
/// A lane with this much does not wait for more, and takes no more than this at once.
const BATCH_BYTES: usize = 32 << 20;

pub struct Backlog {
    contacts: Queue,
    memberships: Queue,
    head: Revision,
    /// Writes wait while the contacts' lane holds more than this.
    capacity: usize,
    /// The marks in MongoDB.
    pub marked: FlushMarks,
    /// The log holds nothing up to this revision.
    pub trimmed: Revision,
    /// The workspace as ClickHouse's columns and views have it, if this writer knows.
    pub synced: Option<Arc<Workspace>>,
    /// The newest record of each unflushed contact.
    records: HashMap<Ordinal, (Revision, Bytes)>,
    pub holds: Vec<Terms>,
    rows_since_checkpoint: HashMap<SegmentId, u64>,
}

#[derive(Default)]
pub struct Queue {
    items: VecDeque<Item>,
    bytes: usize,
    /// The share of `bytes` that writes caused. Rebuilds must not push back on writes.
    write_bytes: usize,
    /// The newest revision that anyone is waiting for.
    pub wanted: Revision,
    /// ClickHouse has nothing newer than this.
    pub started: Revision,
    pub failure: Option<Error>,
}

struct Item {
    commit: Arc<Commit>,
    bytes: usize,
    write_bytes: usize,
}

impl Backlog {
    pub fn new(marks: FlushMarks, capacity: usize) -> Self {
        Self {
            contacts: Queue::default(),
            memberships: Queue::default(),
            head: marks.both(),
            capacity,
            marked: marks,
            trimmed: 0,
            synced: None,
            records: HashMap::default(),
            holds: Vec::new(),
            rows_since_checkpoint: HashMap::default(),
        }
    }

    pub fn lane(&mut self, lane: Lane) -> &mut Queue {
        match lane {
            Lane::Contacts => &mut self.contacts,
            Lane::Memberships => &mut self.memberships,
        }
    }

    /// Splits the commit between the lanes.
    pub fn push(&mut self, commit: Commit) {
        let Commit { revision, time, workspace, contacts, deleted_contacts, events, .. } = commit;
        let Commit { segments, deleted_segments, changes, .. } = commit;
        self.head = revision;

        let part = Commit {
            revision,
            time,
            workspace,
            contacts,
            deleted_contacts,
            events,
            ..Commit::default()
        };
        if !part.is_empty() && revision > self.marked.contacts {
            self.records.extend(
                part.contacts.iter().map(|row| (row.ordinal, (revision, row.record.clone()))),
            );
            let sizes = part
                .contacts
                .iter()
                .map(|row| row.record.len())
                .chain(part.events.iter().map(|event| event.size()));
            let bytes = sizes.map(|size| size + RECORD_OVERHEAD).sum::<usize>()
                + part.deleted_contacts.len() * RECORD_OVERHEAD;
            self.contacts.push(part, bytes, bytes);
        }

        let part =
            Commit { revision, time, segments, deleted_segments, changes, ..Commit::default() };
        if !part.is_empty() && revision > self.marked.memberships {
            let (mut bytes, mut write_bytes) = (0, 0);
            for change in &part.changes {
                self.count_since_checkpoint(change.segment, change.touched.len());
                let size = change.touched.len() as usize * MEMBER_BYTES;
                bytes += size;
                if matches!(change.cause, Cause::Write | Cause::Override | Cause::ContactDeleted) {
                    write_bytes += size;
                }
            }
            self.memberships.push(part, bytes, write_bytes);
        }
    }

    /// Drops the commits up to `revision`, which ClickHouse now has.
    pub fn pop_through(&mut self, lane: Lane, revision: Revision) {
        while let Some(item) =
            self.lane(lane).items.pop_front_if(|item| item.commit.revision <= revision)
        {
            let queue = self.lane(lane);
            queue.bytes -= item.bytes;
            queue.write_bytes -= item.write_bytes;
            for row in &item.commit.contacts {
                if self.records.get(&row.ordinal).is_some_and(|(newest, _)| *newest <= revision) {
                    self.records.remove(&row.ordinal);
                }
            }
        }
    }

    /// ClickHouse has all of the lane up to this revision.
    pub fn flushed(&mut self, lane: Lane) -> Revision {
        let head = self.head;
        self.lane(lane).oldest().map_or(head, |(revision, _)| revision - 1)
    }

    pub fn marks(&mut self) -> FlushMarks {
        FlushMarks {
            contacts: self.flushed(Lane::Contacts),
            memberships: self.flushed(Lane::Memberships),
        }
    }

    /// If this has none, ClickHouse has the newest.
    pub fn record(&self, contact: Ordinal) -> Option<Bytes> {
        self.records.get(&contact).map(|(_, record)| record.clone())
    }

    /// The next batch of the lane, as far as the holds allow.
    pub fn start_batch(&mut self, lane: Lane) -> Vec<Arc<Commit>> {
        // Writes would soon be waiting.
        let wanted = if self.fullness() > 0.5 { self.head } else { self.contacts.wanted };
        let binding = self.holds.iter().filter(|hold| lane == Lane::Contacts && hold.binds(wanted));
        let limit = binding.map(|hold| hold.revision).min().unwrap_or(Revision::MAX);
        self.lane(lane).start_batch(limit)
    }

    pub fn has_room_for_writes(&self) -> bool {
        self.fullness() < 1.0
    }

    /// The share of their room that writes have taken, in the fuller lane.
    pub fn fullness(&self) -> f64 {
        let memberships = self.memberships.write_bytes / MEMBERSHIPS_PER_CONTACTS;
        self.contacts.write_bytes.max(memberships) as f64 / self.capacity as f64
    }

    pub fn is_failing(&self) -> bool {
        self.contacts.failure.is_some() || self.memberships.failure.is_some()
    }

    /// How far reads are waiting for ClickHouse to come, if any are.
    pub fn awaited(&mut self) -> Option<FlushMarks> {
        let wanted =
            FlushMarks { contacts: self.contacts.wanted, memberships: self.memberships.wanted };
        let flushed = self.marks();
        (flushed.with(wanted) != flushed).then_some(wanted)
    }

    /// On a change of role: what one flusher knew does not hold for the next.
    pub fn forget_flushing(&mut self) {
        (self.synced, self.contacts.failure, self.memberships.failure) = (None, None, None);
    }

    /// Rebuilds and imports are held back well before writes are.
    pub fn has_room_for_rebuilds(&self) -> bool {
        self.memberships.bytes < self.capacity * MEMBERSHIPS_PER_CONTACTS / 2
    }

    pub fn count_since_checkpoint(&mut self, segment: SegmentId, rows: u64) {
        *self.rows_since_checkpoint.entry(segment).or_default() += rows;
    }

    /// Starts the count again for the segments that `is_due` picks, and returns them.
    pub fn take_checkpoints_due(
        &mut self,
        is_due: impl Fn(SegmentId, u64) -> bool,
    ) -> Vec<SegmentId> {
        self.rows_since_checkpoint
            .extract_if(|segment, rows| is_due(*segment, *rows))
            .map(|(segment, _)| segment)
            .collect()
    }
}

impl Queue {
    fn push(&mut self, commit: Commit, bytes: usize, write_bytes: usize) {
        self.items.push_back(Item { commit: Arc::new(commit), bytes, write_bytes });
        self.bytes += bytes;
        self.write_bytes += write_bytes;
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The revision and time of the first commit that is waiting.
    pub fn oldest(&self) -> Option<(Revision, Time)> {
        self.items.front().map(|item| (item.commit.revision, item.commit.time))
    }

    /// Whether there is no point in waiting for a fuller batch.
    pub fn is_urgent(&self) -> bool {
        self.bytes >= BATCH_BYTES
            || self.oldest().is_some_and(|(revision, _)| revision <= self.wanted)
    }

    /// The next batch, which holds nothing newer than `limit`.
    fn start_batch(&mut self, limit: Revision) -> Vec<Arc<Commit>> {
        let mut bytes = 0;
        let fits = |item: &&Item| {
            let has_room = bytes < BATCH_BYTES;
            bytes += item.bytes;
            has_room && item.commit.revision <= limit
        };
        let batch: Vec<_> =
            self.items.iter().take_while(fits).map(|item| item.commit.clone()).collect();
        self.started =
            batch.last().map_or(self.started, |commit| commit.revision.max(self.started));
        batch
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::MembershipChange;

    fn backlog_of(cause: Cause, rows: u32) -> Backlog {
        let mut backlog = Backlog::new(FlushMarks::default(), 125_000_000);
        let mut change = MembershipChange {
            segment: SegmentId::generate(),
            location_id: None,
            rule_version: 1,
            cause,
            other_causes: Vec::new(),
            run: None,
            touched: Default::default(),
            after: Default::default(),
            entered: Default::default(),
            left: Default::default(),
            size: 0,
        };
        change.touched.insert_range(0..rows);
        backlog.push(Commit { revision: 1, changes: vec![Arc::new(change)], ..Commit::default() });
        backlog
    }

    #[test]
    fn rebuilds_are_slowed_first_and_never_push_back_on_writes() {
        let room =
            |backlog: &Backlog| (backlog.has_room_for_writes(), backlog.has_room_for_rebuilds());
        assert_eq!(room(&backlog_of(Cause::Rebuild, 50_000_000)), (true, false));
        assert_eq!(room(&backlog_of(Cause::Write, 3_000_000)), (true, false));

        let mut full = backlog_of(Cause::Write, 4_000_000);
        assert_eq!(room(&full), (false, false));
        full.pop_through(Lane::Memberships, 1);
        assert_eq!(room(&full), (true, true));
    }
}
