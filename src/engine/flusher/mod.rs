//! Copies commits to ClickHouse, then trims them from the log.
//!
//! Rows are versioned by revision, so a batch that is sent twice, or by a writer that has since
//! been replaced, changes nothing.

mod backlog;
mod hold;
mod memberships;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

pub use self::backlog::Backlog;
pub use self::hold::Hold;
use super::tasks::Tasks;
use super::{Error, Result, Tenant};
use crate::model::{Commit, Revision, SegmentId, Time};
use crate::store::clickhouse::Lane;

/// How long commits gather when nobody is waiting for them. ClickHouse prefers few, large inserts.
const LINGER: Duration = Duration::from_secs(1);
/// A hold that runs out sends no signal.
const HOLD_POLL: Duration = Duration::from_millis(100);
const WRITE_PATIENCE: Duration = Duration::from_secs(20);
const FOLLOWER_PATIENCE: Duration = Duration::from_secs(30);
const MARK_INTERVAL: Duration = Duration::from_secs(1);

impl Tenant {
    pub(super) fn start_flusher(self: &Arc<Self>, tasks: &Tasks) {
        self.repeat(tasks, "flush contacts", |tenant| tenant.flush_next(Lane::Contacts));
        self.repeat(tasks, "flush memberships", |tenant| tenant.flush_next(Lane::Memberships));
        self.repeat(tasks, "mark what is flushed", Self::mark_next);
        self.repeat(tasks, "trim the log", Self::trim_next);
    }

    /// Has the lane flushed up to `revision` without waiting for a fuller batch. Returns whether
    /// it is there already.
    pub(super) fn want_flushed(&self, lane: Lane, revision: Revision) -> bool {
        let mut backlog = self.backlog.lock();
        let is_flushed = backlog.flushed(lane) >= revision;
        if !is_flushed {
            let queue = backlog.lane(lane);
            queue.wanted = queue.wanted.max(revision);
            self.notify();
        }
        is_flushed
    }

    /// Returns once ClickHouse has the lane up to `revision`, or as soon as flushing fails.
    pub(super) async fn flushed(&self, lane: Lane, revision: Revision) -> Result<()> {
        if self.want_flushed(lane, revision) {
            return Ok(());
        }
        let started = Instant::now();
        loop {
            let outcome = self.until(|| {
                let mut backlog = self.backlog.lock();
                if backlog.flushed(lane) >= revision {
                    Some(Ok(()))
                } else {
                    backlog.lane(lane).failure.clone().map(Err)
                }
            });
            match timeout(LINGER, outcome).await {
                Ok(outcome) => return outcome?,
                Err(_) if self.is_writer() => {}
                Err(_) if started.elapsed() > FOLLOWER_PATIENCE => return Err(Error::NotWriter),
                // A follower is not told of the flusher's failures, so it looks for itself.
                Err(_) => {
                    self.clickhouse().ping().await?;
                    self.mongo().head(self.id).await?;
                }
            }
        }
    }

    /// Returns the current revision, once ClickHouse has all of it.
    pub(super) async fn flushed_to_head(&self) -> Result<Revision> {
        let head = self.revision();
        tokio::try_join!(
            self.flushed(Lane::Contacts, head),
            self.flushed(Lane::Memberships, head)
        )?;
        Ok(head)
    }

    /// Waits a while for the backlog to have room, by one of its two measures, unless none can come.
    pub(super) async fn room(&self, has_room: fn(&Backlog) -> bool) -> Result<()> {
        let room = self.until(|| {
            let backlog = self.backlog.lock();
            (has_room(&backlog) || backlog.is_failing()).then(|| has_room(&backlog))
        });
        let has_room = timeout(WRITE_PATIENCE, room).await.unwrap_or(Ok(false))?;
        if has_room { Ok(()) } else { Err(Error::Backlogged) }
    }

    async fn flush_next(self: Arc<Self>, lane: Lane) -> Result<()> {
        self.until(|| self.backlog.lock().lane(lane).oldest()).await?;
        let _ = timeout(
            LINGER,
            self.until(|| self.backlog.lock().lane(lane).is_urgent().then_some(())),
        )
        .await;
        let batch = self.start_batch(lane).await?;
        let commits: Vec<&Commit> = batch.iter().map(Arc::as_ref).collect();
        let outcome = match lane {
            Lane::Contacts => self.flush_contacts(&commits).await,
            Lane::Memberships => self.flush_memberships(&commits).await,
        };
        {
            let mut backlog = self.backlog.lock();
            backlog.lane(lane).failure = outcome.clone().err();
            if let (Ok(()), Some(last)) = (&outcome, commits.last()) {
                backlog.pop_through(lane, last.revision);
            }
        }
        self.notify();
        outcome
    }

    async fn start_batch(&self, lane: Lane) -> Result<Vec<Arc<Commit>>> {
        let try_start =
            || Some(self.backlog.lock().start_batch(lane)).filter(|batch| !batch.is_empty());
        loop {
            if let Ok(batch) = timeout(HOLD_POLL, self.until(try_start)).await {
                return batch;
            }
        }
    }

    async fn flush_contacts(&self, commits: &[&Commit]) -> Result<()> {
        let clickhouse = self.clickhouse();
        // The newest fields, which cover those of every commit here.
        let (workspace, revision, columns_synced) = {
            let index = self.index.read();
            (index.workspace.clone(), index.revision, self.backlog.lock().synced.clone())
        };
        if columns_synced.as_ref().is_none_or(|synced| !Arc::ptr_eq(&workspace, synced)) {
            if columns_synced.is_none_or(|synced| workspace.fields != synced.fields) {
                clickhouse.sync_contacts_table(&workspace).await?;
            }
            clickhouse.insert_workspace(&workspace, revision).await?;
            self.backlog.lock().synced = Some(workspace.clone());
        }
        clickhouse.insert_contacts(&workspace, commits).await?;
        clickhouse.insert_events(self.id, commits).await?;
        self.cache.follow(commits);
        Ok(())
    }

    async fn mark_next(self: Arc<Self>) -> Result<()> {
        self.until(|| {
            let mut backlog = self.backlog.lock();
            (backlog.marks() != backlog.marked).then_some(())
        })
        .await?;
        tokio::time::sleep(MARK_INTERVAL).await;
        self.mark_flushed().await
    }

    /// Flushed commits stay a while, since a follower that finds one missing has to reload.
    async fn trim_next(self: Arc<Self>) -> Result<()> {
        let flushed = self
            .until(|| {
                let backlog = self.backlog.lock();
                Some(backlog.marked.both()).filter(|flushed| *flushed > backlog.trimmed)
            })
            .await?;
        self.services.time.sleep_until(Some(self.now() + self.services.config.log_retention)).await;
        self.mongo().trim(self.id, flushed).await?;
        self.backlog.lock().trimmed = flushed;
        Ok(())
    }

    /// Records how far ClickHouse has come, so that the next start replays only what follows.
    pub(super) async fn mark_flushed(&self) -> Result<()> {
        let (marks, progress, checkpoints) = {
            let index = self.index.read();
            let mut backlog = self.backlog.lock();
            let progress = [Lane::Contacts, Lane::Memberships].map(|lane| {
                let until =
                    backlog.lane(lane).oldest().map_or(Time(index.time.0 + 1), |(_, time)| time);
                (lane, backlog.flushed(lane), until)
            });
            // In proportion to its size, so that checkpoints cost a fixed share of flushing.
            let size = |segment| index.entry(segment).map_or(0, |entry| entry.size);
            let least = self.services.config.checkpoint_rows;
            let checkpoints =
                backlog.take_checkpoints_due(|segment, rows| rows >= least.max(size(segment) / 8));
            (backlog.marks(), progress, checkpoints)
        };
        // In this order, so that a ClickHouse whose marks are behind MongoDB's is from an older backup.
        self.clickhouse().insert_flush_marks(self.id, progress).await?;
        self.mongo().raise_flush_marks(self.id, marks).await?;
        self.backlog.lock().marked = marks;
        self.notify();
        self.checkpoint(&checkpoints).await
    }

    /// Saves the bitmaps of `segments` as they are now.
    pub(super) async fn checkpoint(&self, segments: &[SegmentId]) -> Result<()> {
        for &id in segments {
            let pinned = {
                let index = self.index.read();
                index.entry(id).map(|entry| (index.revision, entry.membership.clone()))
            };
            if let Some((revision, membership)) = pinned {
                self.clickhouse().insert_checkpoint((self.id, id), revision, &membership).await?;
            }
        }
        Ok(())
    }
}
