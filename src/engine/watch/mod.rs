//! Watch: the deltas of some segments, in order, from any position that the history still covers.
//!
//! A watcher pulls. It reads the feed while it keeps up and ClickHouse when it does not, so a slow
//! one holds up nobody and is never dropped.

mod bulk;
mod feed;
mod source;
mod updates;
mod watcher;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

pub use self::feed::Feed;
use self::watcher::Queued;
pub use self::watcher::Watcher;
use super::index::Entry;
use super::{Error, Projection, Result, Tenant};
use crate::model::{
    Caller, Delta, Field, Invalid, LogPosition, Ordinal, Revision, SegmentId, Time, WatchPosition,
    limits,
};

const EXPIRY_PATIENCE: Duration = Duration::from_secs(2);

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
        Ok(Watcher::new(self.clone(), request, chosen, position, exports))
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
