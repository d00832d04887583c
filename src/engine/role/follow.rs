//! Keeping a follower's index up with the log. Signals make that quick; polling makes it sure.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::engine::writer::Proposal;
use crate::engine::{Error, Result, Tenant};
use crate::model::Revision;
use crate::store::StoreError;
use crate::store::clickhouse::Lane;
use crate::store::mongo::{FlushMarks, Head};
use crate::store::redis::Signal;

/// A request for a flush is sent again after this long, in case it was lost.
const REPEAT: Duration = Duration::from_millis(250);

impl Tenant {
    /// The head, if it is time to ask for it. Closes a workspace that has been deleted.
    pub(super) async fn poll(&self) -> Result<Option<Head>> {
        let now = Instant::now();
        {
            let next_poll = &mut self.role.state.lock().next_poll;
            if now < *next_poll {
                return Ok(None);
            }
            *next_poll = now + self.services.config.heartbeat();
        }
        let mongo = self.mongo();
        let (head, name) = tokio::try_join!(mongo.head(self.id), mongo.workspace_name(self.id))?;
        name.map(|_| Some(head)).ok_or(Error::Closed)
    }

    pub(super) async fn follow(&self) -> Result<()> {
        let (started, polled) = (Instant::now(), self.poll().await?);
        let (mut head, mut flushed) = self.role.state.lock().heard;
        if let Some(polled) = polled {
            head = head.max(polled.revision);
            if self.backlog.lock().marks().both() < head {
                flushed = flushed.with(self.mongo().flush_marks(self.id).await?);
            }
        }
        self.catch_up(head).await?;
        {
            let mut backlog = self.backlog.lock();
            backlog.pop_through(Lane::Contacts, flushed.contacts);
            backlog.pop_through(Lane::Memberships, flushed.memberships);
        }
        if polled.is_some() {
            self.role.state.lock().current_at = started;
        }
        self.notify();
        Ok(())
    }

    pub(super) async fn catch_up(&self, head: Revision) -> Result<()> {
        let apply = |commit| self.apply(Proposal { commit, ..Proposal::default() });
        match self.mongo().replay(self.id, self.revision(), head, apply).await {
            Err(StoreError::Trimmed) => {
                tracing::warn!(workspace = self.name, "fell too far behind the log; reloading");
                Err(Error::Closed)
            }
            outcome => Ok(outcome?),
        }
    }

    /// How long ago a follower last knew that it lacked nothing.
    pub(in crate::engine) fn follower_lag(&self) -> Duration {
        self.role.state.lock().current_at.elapsed()
    }

    /// A follower's reads wait for the writer's flusher.
    pub(super) async fn ask_for_flush(self: Arc<Self>) -> Result<()> {
        let awaited = || Some((self.other_writer()?, self.backlog.lock().awaited()?));
        let (writer, wanted) = self.until(awaited).await?;
        self.services.stores.redis.signal(&[writer], self.id, Signal::Flush(wanted)).await?;
        let changed = self.until(|| (self.backlog.lock().awaited() != Some(wanted)).then_some(()));
        tokio::time::timeout(REPEAT, changed).await.unwrap_or(Ok(()))
    }

    /// The writer's side: tells its followers of each commit and each flush.
    pub(super) async fn announce_progress(self: Arc<Self>) {
        let mut told: Option<(Revision, FlushMarks)> = None;
        let news = |told| {
            let followers = Some(self.followers()).filter(|followers| !followers.is_empty())?;
            let progress = (self.revision(), self.backlog.lock().marks());
            (told != Some(progress)).then_some((followers, progress))
        };
        while let Ok((followers, (head, flushed))) = self.until(|| news(told)).await {
            let signal = Signal::Progress { head, flushed };
            let _ = self.services.stores.redis.signal(&followers, self.id, signal).await;
            told = Some((head, flushed));
        }
    }
}
