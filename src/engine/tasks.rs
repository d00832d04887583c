//! Background tasks that end together, and work that must not hold the others up.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::{Error, Result, Tenant};

/// How long a task pauses after an error.
const RETRY_PAUSE: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct Tasks {
    pub ended: CancellationToken,
    /// Cancelled to close the whole workspace.
    workspace: CancellationToken,
    running: TaskTracker,
}

impl Tasks {
    pub fn new(ended: CancellationToken) -> Self {
        Self { workspace: ended.clone(), ended, running: TaskTracker::new() }
    }

    /// A group that ends with this one, or sooner.
    pub fn child(&self) -> Self {
        Self { ended: self.ended.child_token(), running: TaskTracker::new(), ..self.clone() }
    }

    /// Runs `task` until the group ends. A task that ends before that, as by a panic, closes the
    /// workspace: reloading it is better than running on with a part missing.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let (ended, workspace) = (self.ended.clone(), self.workspace.clone());
        self.running.spawn(async move {
            let close_on_exit = workspace.drop_guard();
            if ended.run_until_cancelled(task).await.is_none() {
                close_on_exit.disarm();
            }
        });
    }

    pub async fn end(&self) {
        self.ended.cancel();
        self.running.close();
        self.running.wait().await;
    }
}

impl Tenant {
    /// Runs `step` over and over, pausing after an error. [`Error::Closed`] closes the workspace.
    pub(super) fn repeat<F>(
        self: &Arc<Self>,
        tasks: &Tasks,
        task: &'static str,
        step: impl Fn(Arc<Self>) -> F + Send + 'static,
    ) where
        F: Future<Output = Result<()>> + Send,
    {
        let tenant = self.clone();
        tasks.spawn(async move {
            let mut failing = false;
            loop {
                match step(tenant.clone()).await {
                    Ok(()) => failing = false,
                    Err(Error::Closed) => return,
                    Err(error) => {
                        if !std::mem::replace(&mut failing, true) && !matches!(error, Error::NotWriter) {
                            tracing::warn!(workspace = tenant.name, task, %error, "failing; will keep trying");
                        }
                        tokio::time::sleep(RETRY_PAUSE).await;
                    }
                }
                // A step that finds its work ready may never have waited for anything.
                tokio::task::consume_budget().await;
            }
        });
    }
}

/// Runs `work`, first moving other tasks off this thread if there are enough `items` to delay them.
pub fn crunch<T>(items: usize, work: impl FnOnce() -> T) -> T {
    if items < 200 { work() } else { tokio::task::block_in_place(work) }
}
