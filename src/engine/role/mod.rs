//! Whether this replica writes the workspace or follows the one that does.
//!
//! Every workspace is loaded as a follower. With the lease, a follower claims the log, reads the
//! last few commits and becomes the writer; without it, the writer goes back to following. Neither
//! step reloads anything, so reads go on throughout, and a takeover needs no ClickHouse.

mod follow;
mod lease;
mod sleep;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

pub use self::sleep::{Usage, Visit};
use super::clock::Timetable;
use super::evaluator::Agenda;
use super::tasks::Tasks;
use super::{Error, Result, Tenant};
use crate::model::Revision;
use crate::store::clickhouse::Lane;
use crate::store::mongo::FlushMarks;
use crate::store::redis::{Lease, Signal};

pub struct Role {
    /// Locked after any of the tenant's locks, and only for a moment.
    state: Mutex<State>,
    /// Held over each call about the lease, so that no old answer lands on a newer one.
    lease_calls: tokio::sync::Mutex<()>,
    lease_alarm: Notify,
    log_alarm: Notify,
}

struct State {
    term: Option<Term>,
    lease: Lease,
    /// The newest head and flush marks that the writer has signalled.
    heard: (Revision, FlushMarks),
    /// It cannot follow the log for a reason of its own, such as a commit that it cannot read.
    is_unfit: bool,
    next_poll: Instant,
    /// When the index was last known to be up to date.
    current_at: Instant,
}

/// One spell as the writer.
#[derive(Clone)]
struct Term {
    epoch: u64,
    tasks: Tasks,
}

impl Default for Role {
    fn default() -> Self {
        let now = Instant::now();
        let (lease, heard) = Default::default();
        Self {
            state: Mutex::new(State {
                term: None,
                lease,
                heard,
                is_unfit: false,
                next_poll: now,
                current_at: now,
            }),
            lease_calls: Default::default(),
            lease_alarm: Notify::new(),
            log_alarm: Notify::new(),
        }
    }
}

impl Tenant {
    pub(super) fn start_role(self: &Arc<Self>) {
        self.repeat(&self.tasks, "keep the lease", Self::keep_lease);
        self.repeat(&self.tasks, "follow the log", Self::keep_role);
        self.repeat(&self.tasks, "ask for a flush", Self::ask_for_flush);
        self.repeat(&self.tasks, "unload when idle", Self::unload_when_idle);
    }

    pub fn is_writer(&self) -> bool {
        self.role.state.lock().term.as_ref().is_some_and(|term| !term.tasks.ended.is_cancelled())
    }

    /// Cancelled when this replica stops being the writer. Cancelling it makes it stop.
    pub(super) fn term(&self) -> Result<CancellationToken> {
        let term = self.role.state.lock().term.as_ref().map(|term| term.tasks.ended.clone());
        term.filter(|ended| !ended.is_cancelled()).ok_or(Error::NotWriter)
    }

    /// For whatever means nothing unless this replica is the writer from start to end.
    pub(super) async fn as_writer<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let term = self.term()?;
        let outcome = term.run_until_cancelled(work).await;
        outcome.filter(|_| !term.is_cancelled()).ok_or(Error::NotWriter)?
    }

    pub(super) fn hear(&self, signal: Signal) {
        match signal {
            Signal::Progress { head, flushed } => {
                let heard = &mut self.role.state.lock().heard;
                *heard = (heard.0.max(head), heard.1.with(flushed));
                self.role.log_alarm.notify_one();
            }
            Signal::Flush(wanted) => {
                self.want_flushed(Lane::Contacts, wanted.contacts);
                self.want_flushed(Lane::Memberships, wanted.memberships);
            }
            Signal::LookAgain => {
                self.role.lease_alarm.notify_one();
                self.poll_now();
            }
        }
    }

    /// Has the head read from MongoDB without waiting for a signal or the next poll.
    pub(super) fn poll_now(&self) {
        self.role.state.lock().next_poll = Instant::now();
        self.role.log_alarm.notify_one();
    }

    async fn keep_role(self: Arc<Self>) -> Result<()> {
        let (term, lease) = {
            let state = self.role.state.lock();
            (state.term.clone(), state.lease.clone())
        };
        let is_ours = lease.holder.as_ref().map(|holder| *holder == self.services.replica);
        let Some(term) = term else {
            let has_taken_over = async {
                self.follow().await?;
                Ok::<_, Error>(is_ours == Some(true) && self.take_over().await?)
            }
            .await;
            self.role.state.lock().is_unfit =
                has_taken_over.as_ref().is_err_and(|error| !error.is_transient());
            if !has_taken_over? {
                self.rest().await;
            }
            return Ok(());
        };
        if term.tasks.ended.is_cancelled() || is_ours == Some(false) {
            self.step_down().await;
        } else if let Some(successor) = lease.successor {
            self.step_down().await;
            self.pass_lease(Some(&successor)).await?;
        } else if self.poll().await?.is_some_and(|head| head.epoch > term.epoch) {
            // Redis may never say so, if it was wiped or only this replica cannot reach it.
            self.step_down().await;
        } else {
            term.tasks.ended.run_until_cancelled(self.rest()).await;
        }
        Ok(())
    }

    async fn rest(&self) {
        let next_poll = self.role.state.lock().next_poll;
        let _ = tokio::time::timeout_at(next_poll, self.role.log_alarm.notified()).await;
    }

    /// Returns whether it did.
    async fn take_over(self: &Arc<Self>) -> Result<bool> {
        // On old news of the lease, two replicas could go on fencing each other.
        if !self.renew_lease().await? {
            return Ok(false);
        }
        // Claiming stops the head, so nothing is missing once the log is read up to it.
        let (claim, head) = self.mongo().claim(self.id).await?;
        self.catch_up(head.revision).await?;

        let mut turn = self.turn.lock().await;
        {
            let index = self.index.read();
            let clock_through = head.progress.clock_through.max(index.workspace.created_at);
            self.agenda.lock().resume(Agenda::new(&index, head.progress));
            *self.timetable.lock() = Timetable::new(&index, clock_through);
            self.backlog.lock().forget_flushing();
        }
        let tasks = self.tasks.child();
        *turn = Some(claim);
        self.role.state.lock().term = Some(Term { epoch: head.epoch, tasks: tasks.clone() });
        drop(turn);

        self.start_flusher(&tasks);
        self.start_evaluator(&tasks);
        self.repeat(&tasks, "cache contacts", Self::cache_contacts);
        self.repeat(&tasks, "look ahead", Self::look_ahead);
        self.repeat(&tasks, "tick", Self::tick);
        tasks.spawn(self.clone().keep_tidy(true));
        tasks.spawn(self.clone().announce_progress());
        self.services.metrics.count_takeover(&self.name);
        tracing::info!(workspace = self.name, revision = head.revision, "became the writer");
        self.notify();
        Ok(true)
    }

    /// A commit that is on its way is applied first if it lands, and otherwise read from the log.
    async fn step_down(&self) {
        let Some(term) = self.role.state.lock().term.clone() else { return };
        term.tasks.end().await;
        self.cache.discard();
        *self.turn.lock().await = None;
        self.agenda.lock().resume(Agenda::default());
        self.backlog.lock().forget_flushing();
        self.role.state.lock().term = None;
        tracing::info!(workspace = self.name, "is no longer the writer");
        self.poll_now();
        self.notify();
    }

    /// Once the tenant's tasks have been told to end: lets another replica take over at once.
    pub(super) async fn resign(&self) {
        self.step_down().await;
        // If this fails, the lease runs out by itself.
        let _ = self.pass_lease(None).await;
    }
}
