//! Watch: the deltas of some segments, in order, from any position that the history still covers.
//!
//! A watcher pulls. It reads the feed while it keeps up and ClickHouse when it does not, so a slow
//! one holds up nobody and is never dropped.

mod feed;
mod updates;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

pub use self::feed::Feed;
use super::index::Entry;
use super::{Error, Export, Pinned, Projection, Result, Tenant};
use crate::model::{
    Caller, ContactSet, Delta, Field, Invalid, LogPosition, Ordinal, Readiness, Revision,
    SegmentId, Time, WatchPosition, limits,
};
use crate::store::clickhouse::HistoryFilter;

/// The longest that a stream stays quiet.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(5);
const EXPIRY_PATIENCE: Duration = Duration::from_secs(2);
const MESSAGE_DELTAS: usize = 4_096;
const HISTORY_PAGE: usize = 8 * MESSAGE_DELTAS;

#[derive(Clone, Copy, Debug)]
pub enum Start {
    Now,
    Snapshot,
    At(WatchPosition),
}

pub struct WatchRequest {
    /// All, if empty.
    pub segments: Vec<String>,
    pub start: Start,
    /// If this consumer has acknowledged a position, that replaces `start`.
    pub consumer: Option<String>,
    pub fields: Vec<Field>,
    pub caller: Caller,
}

pub enum Notice {
    /// A member of the snapshot.
    Member {
        segment: SegmentId,
        ordinal: Ordinal,
        contact_id: String,
    },
    Delta(Delta),
    /// A member's chosen fields may have changed.
    Update {
        segment: SegmentId,
        ordinal: Ordinal,
        contact_id: String,
    },
}

/// One message. With no notices, it is a checkpoint.
pub struct Batch {
    /// Each with the chosen fields as they are now, and the position just behind it.
    pub notices: Vec<(Notice, Projection, WatchPosition)>,
    pub position: WatchPosition,
    /// Whether nothing newer had been committed.
    pub is_caught_up: bool,
}

impl Batch {
    pub fn segments(&self) -> BTreeSet<SegmentId> {
        let mut segments = BTreeSet::new();
        for (notice, ..) in &self.notices {
            segments.insert(notice.subject().0);
        }
        segments
    }
}

impl Notice {
    fn subject(&self) -> (SegmentId, Ordinal) {
        let (Notice::Member { segment, ordinal, .. }
        | Notice::Update { segment, ordinal, .. }
        | Notice::Delta(Delta { segment, ordinal, .. })) = self;
        (*segment, *ordinal)
    }
}

pub struct Watcher {
    tenant: Arc<Tenant>,
    caller: Caller,
    /// Of the segments; nothing else is filtered.
    filter: HistoryFilter,
    fields: Vec<Field>,
    position: WatchPosition,
    /// Snapshots or field updates still to be sent, segment by segment.
    exports: VecDeque<Queued>,
    export: Option<Export>,
    /// The revision that the deltas and updates being sent lead up to.
    target: Revision,
    deltas: VecDeque<Delta>,
    /// Where the watcher is once `deltas` are sent.
    after_deltas: LogPosition,
    checkpoint_due: Instant,
    told_caught_up: bool,
    has_ended: bool,
}

/// A segment, with its contacts unless they are yet to be worked out from the history.
type Queued = (SegmentId, Option<ContactSet>);

impl Tenant {
    pub async fn watch(self: &Arc<Self>, request: WatchRequest) -> Result<Watcher> {
        Invalid::check_limit("segments", request.segments.len(), limits::SEGMENTS, "names")?;
        let caller = &request.caller;
        if request.consumer.is_some() && !caller.sees_all {
            return Err(Error::Denied(
                "a named consumer needs the right view, on all segments".to_owned(),
            ));
        }
        let acknowledged = match &request.consumer {
            Some(name) => self.consumer(name).await?,
            None => None,
        };
        let start = acknowledged.map_or(request.start, |consumer| Start::At(consumer.position));
        let mut since = self.revision();
        if let Start::At(position) = start {
            since = position.needs_after();
            self.reach(position.reached()).await?;
            self.check_history_covers(since)?;
        }
        let mut chosen = BTreeSet::new();
        for segment in &request.segments {
            chosen.extend(match start {
                Start::At(_) => self.segments_called(segment, since, caller).await?,
                _ => vec![self.index.read().require(segment, caller)?.require_deltas()?.id()],
            });
        }
        let chosen = Some(chosen).filter(|chosen| !chosen.is_empty());

        let (position, exports) = match start {
            Start::Now => (WatchPosition::Log(LogPosition::after(since)), VecDeque::new()),
            Start::Snapshot => self.pin_snapshot(chosen.as_ref(), caller).await?,
            Start::At(position @ WatchPosition::Log(_)) => (position, VecDeque::new()),
            Start::At(position @ WatchPosition::Snapshot { revision, after }) => {
                let mut segments = match &chosen {
                    Some(chosen) => chosen.clone(),
                    None => self.segments_since(revision, caller).await?,
                };
                segments.retain(|id| after.is_none_or(|(reached, _)| reached <= *id));
                (position, segments.into_iter().map(|id| (id, None)).collect())
            }
        };
        Ok(Watcher {
            tenant: self.clone(),
            filter: HistoryFilter { segments: chosen, ..HistoryFilter::default() },
            fields: request.fields,
            caller: request.caller,
            position,
            exports,
            export: None,
            target: position.needs_after(),
            deltas: VecDeque::new(),
            after_deltas: LogPosition::after(0),
            checkpoint_due: Instant::now(),
            told_caught_up: false,
            has_ended: false,
        })
    }

    /// The time of the newest commit. A position goes to clients with this, for [`Tenant::vouch_for`].
    pub fn head_time(&self) -> Time {
        self.index.read().time
    }

    /// After a restore, new commits take the numbers of those that were lost. A position among
    /// the lost ones shows by having been handed out before its revision's writer began.
    pub async fn vouch_for(
        &self,
        (position, head_time): (WatchPosition, Time),
    ) -> Result<WatchPosition> {
        self.reach(position.reached()).await?;
        match self.mongo().start_of_term(self.id, position.reached()).await? {
            Some(start) if head_time < start => Err(Error::Restored),
            _ => Ok(position),
        }
    }

    async fn pin_snapshot(
        self: &Arc<Self>,
        chosen: Option<&BTreeSet<SegmentId>>,
        caller: &Caller,
    ) -> Result<(WatchPosition, VecDeque<Queued>)> {
        // The snapshot is of committed members, so whoever has expired has to leave first.
        let now = self.now();
        let have_left =
            || self.index.read().next_expiry().is_none_or(|due| now < due).then_some(());
        if tokio::time::timeout(EXPIRY_PATIENCE, self.until(have_left)).await.is_err() {
            self.take_turn().await?;
        }
        let index = self.index.read();
        let entries: Vec<&Entry> = match chosen {
            Some(chosen) => chosen
                .iter()
                .map(|id| index.require_id(*id)?.require_readable())
                .collect::<Result<_>>()?,
            None => index.seen_by(caller).collect(),
        };
        let pinned =
            entries.iter().map(|entry| (entry.id(), Some(entry.membership.members()))).collect();
        Ok((WatchPosition::Snapshot { revision: index.revision, after: None }, pinned))
    }

    /// What a watcher at `revision` may mean by a name or an id. It is owed the leaves of a segment
    /// that has gone since, and must not be turned away for one that had gone before.
    async fn segments_called(
        &self,
        segment: &str,
        revision: Revision,
        caller: &Caller,
    ) -> Result<Vec<SegmentId>> {
        let living = self.segment_id(segment, caller);
        let deleted = self.mongo().segment_deleted_after(self.id, segment, revision).await?;
        match (living, deleted.filter(|deleted| caller.sees(deleted)).map(|deleted| deleted.id)) {
            (Err(_), None) => Ok(vec![self.segment_even_if_deleted(segment, caller).await?]),
            (living, deleted) => Ok(living.into_iter().chain(deleted).collect()),
        }
    }
}

impl Watcher {
    /// Empty if it watches all.
    pub fn chosen(&self) -> impl Iterator<Item = SegmentId> {
        self.filter.segments.iter().flatten().copied()
    }

    /// The next message. `None` once all the chosen segments are deleted and their leaves sent.
    pub async fn next(&mut self) -> Result<Option<Batch>> {
        while !self.has_ended {
            if self.tenant.is_closed() {
                return Err(Error::Closed);
            }
            let mut notices = self.next_exported().await?;
            if notices.is_empty() {
                notices = self.next_deltas().await?;
            }
            if !self.caller.sees_all {
                self.hide_others(&mut notices).await?;
            }

            let (head, any_left) = {
                let index = self.tenant.index.read();
                (
                    index.revision,
                    self.filter
                        .segments
                        .as_ref()
                        .is_none_or(|chosen| chosen.iter().any(|id| index.entry(*id).is_some())),
                )
            };
            let is_caught_up = self.position == WatchPosition::Log(LogPosition::after(head));
            self.has_ended = is_caught_up && !any_left;
            let is_news = is_caught_up && !self.told_caught_up;
            if !notices.is_empty()
                || is_news
                || self.has_ended
                || self.checkpoint_due <= Instant::now()
            {
                self.checkpoint_due = Instant::now() + CHECKPOINT_INTERVAL;
                self.told_caught_up = is_caught_up;
                return Ok(Some(Batch { notices, position: self.position, is_caught_up }));
            }
            if is_caught_up {
                let newer = self.tenant.until(|| (self.tenant.revision() > head).then_some(()));
                timeout_at(self.checkpoint_due, newer).await.unwrap_or(Ok(()))?;
            }
        }
        Ok(None)
    }

    /// Goes by whose each contact is now, not by whose it was at the time.
    async fn hide_others(
        &self,
        notices: &mut Vec<(Notice, Projection, WatchPosition)>,
    ) -> Result<()> {
        let mut segments: BTreeSet<_> =
            notices.iter().map(|(notice, ..)| notice.subject().0).collect();
        for id in segments.clone() {
            if !self.tenant.shows_segment(id, &self.caller).await? {
                segments.remove(&id);
            }
        }
        let index = self.tenant.index.read();
        notices.retain(|(notice, ..)| {
            let (segment, contact) = notice.subject();
            segments.contains(&segment) && index.shows(contact, &self.caller)
        });
        Ok(())
    }

    /// The next members of the snapshot, or the next field updates.
    async fn next_exported(&mut self) -> Result<Vec<(Notice, Projection, WatchPosition)>> {
        loop {
            if let Some(export) = &mut self.export {
                let (segment, contacts) = (export.segment, export.next().await?);
                if !contacts.is_empty() {
                    let notices = contacts.into_iter().map(|(ordinal, contact_id, fields)| {
                        match &mut self.position {
                            WatchPosition::Snapshot { after, .. } => {
                                *after = Some((segment, ordinal));
                                (
                                    Notice::Member { segment, ordinal, contact_id },
                                    fields,
                                    self.position,
                                )
                            }
                            WatchPosition::Log(_) => (
                                Notice::Update { segment, ordinal, contact_id },
                                fields,
                                self.position,
                            ),
                        }
                    });
                    return Ok(notices.collect());
                }
            }
            let Some((segment, members)) = self.exports.pop_front() else { break };
            let revision = self.position.needs_after();
            let mut members = match members {
                Some(members) => members,
                None => self.tenant.members_at_revision(segment, revision).await?.members,
            };
            if let WatchPosition::Snapshot { after: Some((reached, contact)), .. } = self.position
                && reached == segment
            {
                members.remove_range(..=contact);
            }
            let members = self.tenant.shown(members, &self.caller);
            let pinned = Pinned { revision, readiness: Readiness::Ready, members };
            self.export = Some(self.tenant.export(segment, pinned, self.fields.clone()));
        }
        self.export = None;
        if let WatchPosition::Snapshot { revision, .. } = self.position {
            self.position = WatchPosition::Log(LogPosition::after(revision));
        }
        Ok(Vec::new())
    }

    async fn next_deltas(&mut self) -> Result<Vec<(Notice, Projection, WatchPosition)>> {
        let WatchPosition::Log(position) = self.position else { return Ok(Vec::new()) };
        if position.complete >= self.target {
            // A new stretch of the log. Its field updates go first, so that no token passes them by.
            (self.target, self.exports) = updates::until_head(
                &self.tenant,
                self.filter.segments.as_ref(),
                &self.fields,
                position,
            )
            .await?;
            if !self.exports.is_empty() || position.complete >= self.target {
                return Ok(Vec::new());
            }
        }
        if self.deltas.is_empty() {
            self.fetch(position).await?;
        }

        let contacts: Vec<_> =
            self.deltas.iter().take(MESSAGE_DELTAS).map(|delta| delta.ordinal).collect();
        let projections = self.tenant.project(&contacts, &self.fields).await?;
        let notices =
            self.deltas.drain(..projections.len()).zip(projections).map(|(delta, fields)| {
                self.position = WatchPosition::Log(delta.position());
                (Notice::Delta(delta), fields, self.position)
            });
        let notices = notices.collect();
        if self.deltas.is_empty() {
            self.position = WatchPosition::Log(self.after_deltas);
        }
        Ok(notices)
    }

    /// Fills `deltas` with the next of those between `position` and the target.
    async fn fetch(&mut self, position: LogPosition) -> Result<()> {
        let recent = {
            let index = self.tenant.index.read();
            let feed = self.tenant.feed.lock();
            feed.between(position.complete, self.target).map(|commits| {
                let deltas = commits.flat_map(|commit| {
                    commit.deltas(self.filter.segments.as_ref(), position, &index.contacts)
                });
                let deltas: Vec<_> = deltas.take(MESSAGE_DELTAS).collect();
                (deltas.len() == MESSAGE_DELTAS, deltas)
            })
        };
        let (deltas, more) = match recent {
            Some((more, deltas)) => (deltas, more),
            None => {
                self.tenant.stored_deltas(&self.filter, position, self.target, HISTORY_PAGE).await?
            }
        };
        self.after_deltas =
            deltas.last().filter(|_| more).map_or(LogPosition::after(self.target), Delta::position);
        self.deltas = deltas.into();
        Ok(())
    }
}
