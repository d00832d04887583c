//! Upkeep: erasing deleted contacts, dropping old history and reclaiming dead rows.

use std::sync::Arc;
use std::time::Duration;

use super::index::Entry;
use super::{Result, Tenant};

const DAY: Duration = Duration::from_secs(24 * 3600);
/// The first round comes early, or a service that restarts often would never have one.
const FIRST_ROUND: Duration = Duration::from_secs(60);
/// A tombstone guards against a frozen flusher waking up, so it stays far longer than any freeze.
const TOMBSTONE_LIFE: Duration = Duration::from_secs(7 * 24 * 3600);

impl Tenant {
    /// Runs once for each term as the writer, so that no change of role puts erasure off, and once
    /// for the time in between.
    pub(super) async fn keep_tidy(self: Arc<Self>, as_writer: bool) {
        let interval = self.services.config.upkeep_interval;
        let mut pause = FIRST_ROUND.min(interval);
        loop {
            tokio::time::sleep(pause).await;
            if self.is_writer() != as_writer {
                continue;
            }
            pause = match self.tidy().await {
                Ok(()) => interval,
                Err(error) => {
                    tracing::warn!(workspace = self.name, %error, "upkeep failed; will try again");
                    FIRST_ROUND.min(interval)
                }
            };
        }
    }

    /// One round of upkeep. It rewrites data in ClickHouse only where there is something to remove.
    /// A follower has only its own memory to tidy.
    pub async fn tidy(self: &Arc<Self>) -> Result<()> {
        let to_forget = self.index.read().contacts.to_forget().clone();
        let flushed = self.flushed_to_head().await?;
        if self.is_writer() {
            self.as_writer(async {
                // Marked first, or a restart could flush from the log what is erased below.
                self.mark_flushed().await?;
                self.clickhouse().erase_deleted_contacts(&self.workspace()).await?;
                self.drop_old_history(flushed).await?;
                self.reclaim_tombstones().await
            })
            .await?;
        }
        if !to_forget.is_empty() {
            self.index.write().contacts.forget(&to_forget);
        }
        Ok(())
    }

    async fn drop_old_history(self: &Arc<Self>, flushed: u64) -> Result<()> {
        let (clickhouse, workspace) = (self.clickhouse(), self.workspace());
        let retention = workspace.settings.history_retention;
        let cutoff = self.now() - retention;
        // Dropping rewrites a month's partition, so it waits until some deltas are well past their time.
        let overdue = clickhouse
            .last_change_until(self.id, cutoff - (retention / 24).min(DAY), flushed)
            .await?;
        if overdue.is_none() {
            return Ok(());
        }
        let Some(start) = clickhouse.last_change_until(self.id, cutoff, flushed).await? else {
            return Ok(());
        };
        // Committed first, so that no reader takes a history with a piece missing for a whole one.
        self.transact(None, |draft| {
            if start.revision > draft.index.workspace.history_start.revision {
                draft.workspace_mut().history_start = start;
            }
            Ok(())
        })
        .await?;
        self.flushed_to_head().await?;
        Ok(clickhouse.drop_history(self.id, start.revision).await?)
    }

    async fn reclaim_tombstones(&self) -> Result<()> {
        // Reclaiming merges all of the workspace's rows, so it too lets them gather.
        if !self
            .clickhouse()
            .has_tombstones_before(self.id, self.now() - 2 * TOMBSTONE_LIFE)
            .await?
        {
            return Ok(());
        }
        let segments: Vec<_> = self.index.read().entries().map(Entry::id).collect();
        self.checkpoint(&segments).await?;
        Ok(self
            .clickhouse()
            .reclaim_tombstones(self.id, self.now() - TOMBSTONE_LIFE, &segments)
            .await?)
    }
}
