//! Unloading a workspace that nobody uses. Its writer notes when the clock next needs it, and
//! whichever replica it then falls to loads it again in time.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering};
use std::time::Duration;

use crate::engine::evaluator::{Age, is_paused};
use crate::engine::{Error, Result, Tenant, Wait};
use crate::model::Time;

/// Audits and upkeep wake no workspace, so it is woken this often for them.
const LONGEST_SLEEP: Duration = Duration::from_secs(24 * 3600);
/// Time to load a workspace before it is needed.
const WAKE_EARLY: Duration = Duration::from_secs(60);

pub struct Usage {
    visits: AtomicUsize,
    last_visit: AtomicI64,
}

impl Usage {
    pub fn since(now: Time) -> Self {
        Self { visits: AtomicUsize::new(0), last_visit: AtomicI64::new(now.0) }
    }

    fn last(&self, now: Time) -> Time {
        let is_busy = self.visits.load(Ordering::Acquire) > 0;
        if is_busy { now } else { Time(self.last_visit.load(Ordering::Relaxed)) }
    }
}

/// A workspace, kept loaded for as long as this lives.
pub struct Visit(Arc<Tenant>);

impl Visit {
    pub(in crate::engine) fn to(tenant: Arc<Tenant>) -> Self {
        tenant.usage.visits.fetch_add(1, Ordering::Relaxed);
        Self(tenant)
    }
}

impl Deref for Visit {
    type Target = Arc<Tenant>;

    fn deref(&self) -> &Arc<Tenant> {
        &self.0
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        self.usage.last_visit.store(self.now().0, Ordering::Relaxed);
        self.usage.visits.fetch_sub(1, Ordering::Release);
    }
}

impl Tenant {
    pub(super) async fn unload_when_idle(self: Arc<Self>) -> Result<()> {
        let Some(timeout) = self.services.config.idle_timeout else {
            return std::future::pending().await;
        };
        let is_idle = || {
            let now = self.now();
            self.usage.last(now) + timeout <= now && self.followers().is_empty()
        };
        loop {
            let now = self.now();
            // After a failure it stays loaded for another while, rather than repeat costly upkeep.
            let may_go = async || {
                !self.is_writer() || self.try_to_sleep(timeout, is_idle).await.unwrap_or(false)
            };
            if is_idle() && may_go().await {
                tracing::info!(workspace = self.name, "unloading, since it is idle");
                return Err(Error::Closed);
            }
            let idle_at = Some(self.usage.last(now) + timeout).filter(|idle_at| *idle_at > now);
            self.services.time.sleep_until(idle_at.or(Some(now + timeout))).await;
        }
    }

    /// Returns whether it did. A sleep shorter than `least` is not worth the reload.
    async fn try_to_sleep(
        self: &Arc<Self>,
        least: Duration,
        is_idle: impl Fn() -> bool,
    ) -> Result<bool> {
        self.tidy().await?;
        let (revision, _) = self.settle(self.revision(), Wait::ClickHouse).await;
        let (now, is_enabled) = (self.now(), self.workspace().settings.enabled);
        let latest = now + LONGEST_SLEEP;
        let due =
            if is_enabled { self.first_moment_due(now + least, latest).await? } else { latest };
        if due < now + least {
            return Ok(false);
        }
        self.mark_flushed().await?;

        let turn = self.take_turn().await?;
        if turn.revision() != revision || !is_idle() || self.has_work(now) {
            return Ok(false);
        }
        let flushed = self.backlog.lock().marked.both();
        self.mongo().trim(self.id, flushed).await?;
        // Whether or not the note is stored, this term makes no more commits.
        let _end = self.term()?.drop_guard();
        self.mongo().put_to_sleep(turn.claim(), due - WAKE_EARLY.min(least / 2)).await?;
        self.tasks.ended.cancel();
        Ok(true)
    }

    fn has_work(&self, now: Time) -> bool {
        let index = self.index.read();
        index.entries().flat_map(|entry| &entry.run).any(|run| !is_paused(&index, run))
            || self.agenda.lock().oldest() != Age::NONE
            || self.timetable.lock().through() < now
    }
}
