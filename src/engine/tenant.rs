//! An open workspace: its state in memory, and the tasks that keep it moving.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::{broadcast, mpsc, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::cache::ContactCache;
use super::clock::Timetable;
use super::evaluator::Agenda;
use super::flusher::Backlog;
use super::index::{self, Index};
use super::role::{Role, Usage};
use super::tasks::Tasks;
use super::watch::Feed;
use super::writer::{self, Proposal, Submission};
use super::{Error, Result, Services};
use crate::model::{Revision, Run, RunState, Time, Workspace, WorkspaceId};
use crate::store::clickhouse::ClickHouse;
use crate::store::mongo::{Claim, Mongo};

/// How long a read waits for a revision that may be just about to be applied.
const REVISION_PATIENCE: Duration = Duration::from_secs(2);
/// How long a follower waits for a signal of that revision before it asks MongoDB.
const SIGNAL_PATIENCE: Duration = Duration::from_millis(20);
const DRAIN_PATIENCE: Duration = Duration::from_secs(10);

/// Locks are taken in the order of the fields, and none but `turn` is held across an `await`.
pub struct Tenant {
    pub(super) id: WorkspaceId,
    pub(super) name: String,
    pub(super) services: Arc<Services>,
    clickhouse: ClickHouse,

    /// Held from the drafting of a commit until it has been applied. Empty on a follower.
    pub(super) turn: Arc<tokio::sync::Mutex<Option<Claim>>>,
    pub(super) index: RwLock<Index>,
    pub(super) agenda: Mutex<Agenda>,
    pub(super) timetable: Mutex<Timetable>,
    pub(super) backlog: Mutex<Backlog>,
    pub(super) feed: Mutex<Feed>,
    /// Its lock is held while the disk is read or written, so never wait for it with another.
    pub(super) cache: ContactCache,
    pub(super) role: Role,

    pub(super) intake: mpsc::Sender<Submission>,
    pub(super) finished_runs: broadcast::Sender<Run>,
    /// Signalled whenever any of the above changes. Whoever waits looks again.
    pulse: watch::Sender<()>,
    is_enabled: watch::Sender<bool>,
    latest_time: AtomicI64,
    pub(super) usage: Usage,
    /// Those that run whatever the role. The workspace is closed once they are told to end.
    pub(super) tasks: Tasks,
}

impl Tenant {
    /// Loads the workspace as a follower.
    pub(super) async fn open(
        services: Arc<Services>,
        workspace: Workspace,
        closed: CancellationToken,
    ) -> Result<Arc<Self>> {
        let started = Instant::now();
        let clickhouse = services.stores.shard(&workspace.shard)?.clone();
        let (index, backlog) = index::load(
            &services.stores.mongo,
            &clickhouse,
            &workspace,
            services.config.backlog_bytes,
        )
        .await?;
        let (intake, submissions) = mpsc::channel(writer::QUEUE_LENGTH);
        let (revision, time) = (index.revision, index.time);
        let tenant = Arc::new(Self {
            id: workspace.id,
            name: workspace.name,
            clickhouse,
            turn: Arc::default(),
            agenda: Mutex::default(),
            timetable: Mutex::new(Timetable::new(&index, time)),
            backlog: Mutex::new(backlog),
            feed: Mutex::new(Feed::new(revision, services.config.feed_bytes)),
            cache: ContactCache::default(),
            role: Role::default(),
            is_enabled: watch::Sender::new(index.workspace.settings.enabled),
            index: RwLock::new(index),
            intake,
            finished_runs: broadcast::Sender::new(1024),
            pulse: watch::Sender::new(()),
            latest_time: AtomicI64::new(time.0),
            usage: Usage::since(services.time.now()),
            tasks: Tasks::new(closed),
            services,
        });
        tenant.tasks.spawn(tenant.clone().take_in(submissions));
        tenant.tasks.spawn(tenant.clone().keep_tidy(false));
        tenant.start_role();
        tracing::info!(workspace = tenant.name, revision, took = ?started.elapsed(), "loaded");
        Ok(tenant)
    }

    /// Shows a durable commit to everything that follows the log, in one step.
    pub(super) fn apply(&self, proposal: Proposal) {
        let Proposal { commit, work, moments, .. } = proposal;
        let finished_runs: Vec<_> =
            commit.runs.iter().filter(|run| run.state != RunState::Open).cloned().collect();
        self.latest_time.fetch_max(commit.time.0, Ordering::Relaxed);
        if let Some(workspace) = &commit.workspace {
            self.is_enabled.send_replace(workspace.settings.enabled);
        }
        {
            let mut index = self.index.write();
            index.apply(&commit);
            let (mut agenda, mut timetable) = (self.agenda.lock(), self.timetable.lock());
            let (mut backlog, mut feed) = (self.backlog.lock(), self.feed.lock());
            // Checks can go on. Whoever needs more than the index waits for the locks above.
            let index = parking_lot::RwLockWriteGuard::downgrade(index);
            agenda.follow(&index, &commit, work);
            timetable.follow(&index, &commit, moments);
            feed.push(&commit);
            backlog.push(commit);
        }
        self.notify();
        for run in finished_runs {
            // Fails only when nobody is listening.
            let _ = self.finished_runs.send(run);
        }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.tasks.ended.is_cancelled()
    }

    /// Gets ClickHouse up to date, so that the next start has no log to replay.
    pub(super) async fn drain(&self) {
        let flush = self.as_writer(async {
            self.flushed_to_head().await?;
            self.mark_flushed().await
        });
        let outcome = tokio::time::timeout(DRAIN_PATIENCE, flush).await;
        if !matches!(outcome, Ok(Ok(()) | Err(Error::NotWriter))) {
            tracing::info!(workspace = self.name, "left unflushed commits in the log");
        }
    }

    pub(super) async fn close(&self) {
        self.tasks.end().await;
        self.resign().await;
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

    pub fn require_enabled(&self) -> Result<()> {
        if *self.is_enabled.borrow() { Ok(()) } else { Err(self.is_disabled()) }
    }

    /// Completes once the workspace is switched off, with the error that says so.
    pub async fn disabled(&self) -> Error {
        // The sender is in `self`, so the wait cannot fail.
        let _ = self.is_enabled.subscribe().wait_for(|is_enabled| !is_enabled).await;
        self.is_disabled()
    }

    fn is_disabled(&self) -> Error {
        Error::precondition(
            "WORKSPACE_DISABLED",
            format!("workspace {:?} is switched off", self.name),
        )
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
        match self.revision() {
            head if head >= wanted => Ok(head),
            _ => Box::pin(self.wait_for_revision(wanted)).await,
        }
    }

    async fn wait_for_revision(&self, wanted: Revision) -> Result<Revision> {
        for patience in [SIGNAL_PATIENCE, REVISION_PATIENCE] {
            let reached = self.until(|| Some(self.revision()).filter(|head| *head >= wanted));
            if let Ok(reached) = tokio::time::timeout(patience, reached).await {
                return reached;
            }
            self.poll_now();
        }
        // Only the writer can tell a revision that does not exist from one that is on its way.
        self.term()?;
        Err(Error::FutureRevision { wanted, head: self.revision() })
    }

    pub(super) fn clickhouse(&self) -> &ClickHouse {
        &self.clickhouse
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
                () = self.tasks.ended.cancelled() => return Err(Error::Closed),
            }
        }
    }
}
