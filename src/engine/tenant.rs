//! An open workspace: its state in memory, and the tasks that keep it moving.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::{broadcast, mpsc, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::clock::Timetable;
use super::evaluator::Agenda;
use super::flusher::Backlog;
use super::index::{self, Index};
use super::watch::Feed;
use super::writer::{self, Submission};
use super::{Error, Result, Services};
use crate::model::{Revision, Run, Time, Workspace, WorkspaceId};
use crate::store::clickhouse::{ClickHouse, Lane};
use crate::store::mongo::{Claim, Mongo};

/// How long a read waits for a revision that may be just about to be applied.
const REVISION_PATIENCE: Duration = Duration::from_secs(2);
const DRAIN_PATIENCE: Duration = Duration::from_secs(10);
/// How long a background task pauses after an error.
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// Locks are taken in the order of the fields, and none but `turn` is held across an `await`.
pub struct Tenant {
    pub(super) id: WorkspaceId,
    pub(super) name: String,
    pub(super) services: Arc<Services>,

    /// Held from the drafting of a commit until it has been applied.
    pub(super) turn: Arc<tokio::sync::Mutex<Claim>>,
    pub(super) index: RwLock<Index>,
    pub(super) agenda: Mutex<Agenda>,
    pub(super) timetable: Mutex<Timetable>,
    pub(super) backlog: Mutex<Backlog>,
    pub(super) feed: Mutex<Feed>,

    pub(super) intake: mpsc::Sender<Submission>,
    pub(super) finished_runs: broadcast::Sender<Run>,
    /// Signalled whenever any of the above changes. Whoever waits looks again.
    pulse: watch::Sender<()>,
    latest_time: AtomicI64,
    pub(super) closed: CancellationToken,
    tasks: TaskTracker,
}

impl Tenant {
    pub(super) async fn open(
        services: Arc<Services>,
        workspace: Workspace,
        closed: CancellationToken,
    ) -> Result<Arc<Self>> {
        let started = Instant::now();
        take_lease(&services, workspace.id).await?;
        let lease = AbortOnDropHandle::new(tokio::spawn(keep_lease(
            services.clone(),
            workspace.id,
            closed.clone(),
        )));
        let index::Loaded { claim, head, index, backlog } =
            index::load(&services.stores, &workspace).await?;
        let (intake, submissions) = mpsc::channel(writer::QUEUE_LENGTH);
        let tenant = Arc::new(Self {
            id: workspace.id,
            name: workspace.name,

            turn: Arc::new(claim.into()),
            agenda: Mutex::new(Agenda::new(&index, head.progress)),
            timetable: Mutex::new(Timetable::new(
                &index,
                head.progress.clock_through.max(workspace.created_at),
            )),
            backlog: Mutex::new(backlog),
            feed: Mutex::new(Feed::new(head.revision, services.config.feed_bytes)),
            index: RwLock::new(index),
            intake,
            finished_runs: broadcast::Sender::new(1024),
            pulse: watch::Sender::new(()),
            latest_time: AtomicI64::new(head.time.0),
            closed,
            tasks: TaskTracker::new(),
            services,
        });

        tenant.spawn(async { drop(lease.await) });
        tenant.spawn(tenant.clone().take_in(submissions));
        tenant.repeat("flush contacts", |tenant| tenant.flush_next(Lane::Contacts));
        tenant.repeat("flush memberships", |tenant| tenant.flush_next(Lane::Memberships));
        tenant.repeat("trim the log", Self::trim_next);
        tenant.start_evaluator();
        tenant.repeat("look ahead", Self::look_ahead);
        tenant.repeat("tick", Self::tick);
        tenant.spawn(tenant.clone().keep_tidy());
        tracing::info!(workspace = tenant.name, revision = head.revision, took = ?started.elapsed(), "opened");
        Ok(tenant)
    }

    /// Runs `task` until the workspace closes. A task that ends before that, as by a panic, closes
    /// the workspace: reloading it is better than running on with a part missing.
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let closed = self.closed.clone();
        self.tasks.spawn(async move {
            let _close_on_exit = closed.clone().drop_guard();
            closed.run_until_cancelled(task).await;
        });
    }

    /// Runs `step` over and over, pausing after an error.
    pub(super) fn repeat<F>(
        self: &Arc<Self>,
        task: &'static str,
        step: impl Fn(Arc<Self>) -> F + Send + 'static,
    ) where
        F: Future<Output = Result<()>> + Send,
    {
        let tenant = self.clone();
        self.spawn(async move {
            let mut failing = false;
            loop {
                match step(tenant.clone()).await {
                    Ok(()) => failing = false,
                    Err(Error::Closed) => return,
                    Err(error) => {
                        if !std::mem::replace(&mut failing, true) {
                            tracing::warn!(workspace = tenant.name, task, %error, "failing; will keep trying");
                        }
                        tokio::time::sleep(RETRY_PAUSE).await;
                    }
                }
            }
        });
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    /// Gets ClickHouse up to date, so that the next start has no log to replay.
    pub(super) async fn drain(&self) {
        let flush = async {
            self.flushed_to_head().await?;
            self.trim().await
        };
        if !matches!(tokio::time::timeout(DRAIN_PATIENCE, flush).await, Ok(Ok(()))) {
            tracing::info!(
                workspace = self.name,
                "left unflushed commits in the log for the next start"
            );
        }
    }

    pub(super) async fn close(&self) {
        self.closed.cancel();
        self.tasks.close();
        self.tasks.wait().await;
        // If this fails, the lease runs out by itself.
        let _ = self.services.stores.redis.release_lease(self.id, &self.services.replica).await;
    }

    pub fn id(&self) -> WorkspaceId {
        self.id
    }

    pub fn workspace(&self) -> Arc<Workspace> {
        self.index.read().workspace.clone()
    }

    pub fn revision(&self) -> Revision {
        self.index.read().revision
    }

    pub fn contact_count(&self) -> u64 {
        self.index.read().contacts.living().len()
    }

    /// Never goes back, even if the system's clock does.
    pub fn now(&self) -> Time {
        let now = self.services.time.now().0;
        let latest = self.latest_time.load(Ordering::Relaxed);
        if now > latest {
            self.latest_time.fetch_max(now, Ordering::Relaxed);
        }
        Time(now.max(latest))
    }

    /// Returns the current revision, once that is at least `wanted`.
    pub async fn reach(&self, wanted: Revision) -> Result<Revision> {
        let reached = || Some(self.revision()).filter(|head| *head >= wanted);
        match reached() {
            Some(head) => Ok(head),
            None => tokio::time::timeout(REVISION_PATIENCE, self.until(reached))
                .await
                .map_err(|_| Error::FutureRevision { wanted, head: self.revision() })?,
        }
    }

    pub(super) fn clickhouse(&self) -> &ClickHouse {
        &self.services.stores.clickhouse
    }

    pub(super) fn mongo(&self) -> &Mongo {
        &self.services.stores.mongo
    }

    pub(super) fn notify(&self) {
        self.pulse.send_replace(());
    }

    /// Waits until `look` finds something.
    pub(super) async fn until<T>(&self, mut look: impl FnMut() -> Option<T>) -> Result<T> {
        self.until_or_at(|| look().ok_or(None)).await
    }

    /// Like [`Tenant::until`], where finding nothing may come with a time to look again.
    pub(super) async fn until_or_at<T>(
        &self,
        mut look: impl FnMut() -> Result<T, Option<Time>>,
    ) -> Result<T> {
        let mut pulse = self.pulse.subscribe();
        loop {
            let alarm = match look() {
                Ok(found) => return Ok(found),
                Err(alarm) => alarm,
            };
            tokio::select! {
                _ = pulse.changed() => {}
                () = self.services.time.sleep_until(alarm) => {}
                () = self.closed.cancelled() => return Err(Error::Closed),
            }
        }
    }
}

/// Waits out the lease of a replica that has died, but not that of one that is renewing it.
async fn take_lease(services: &Services, workspace: WorkspaceId) -> Result<()> {
    let term = services.config.lease_term;
    let give_up = Instant::now() + term + term / 5;
    while !services.stores.redis.hold_lease(workspace, &services.replica, term).await? {
        if Instant::now() > give_up {
            return Err(Error::HeldElsewhere);
        }
        tokio::time::sleep(term / 25).await;
    }
    Ok(())
}

async fn keep_lease(services: Arc<Services>, workspace: WorkspaceId, closed: CancellationToken) {
    let term = services.config.lease_term;
    loop {
        tokio::time::sleep(term / 4).await;
        // With Redis down nobody else can take the lease either, so work goes on.
        if let Ok(false) =
            services.stores.redis.hold_lease(workspace, &services.replica, term).await
        {
            tracing::warn!(%workspace, "lost the lease");
            return closed.cancel();
        }
    }
}
