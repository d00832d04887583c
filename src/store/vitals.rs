//! Tells a store that is busy with a long call from one that has stopped answering.
//!
//! A call that is slow or fails sets off a probe. If even that gets no answer, every waiting call
//! is given up and new ones fail at once, until a probe gets through again.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::{Store, StoreError};

const PROBE_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Health {
    Up,
    /// Calls fail quickly by themselves, so they are left to try.
    Refusing,
    Silent,
}

pub struct Vitals {
    store: Store,
    patience: Duration,
    probe: Box<dyn Fn() -> BoxFuture<'static, bool> + Send + Sync>,
    is_probing: AtomicBool,
    health: watch::Sender<Health>,
}

impl Vitals {
    /// `probe` makes the cheapest call that there is, and says whether it worked.
    pub(super) fn new<F: Future<Output = bool> + Send + 'static>(
        store: Store,
        patience: Duration,
        probe: impl Fn() -> F + Send + Sync + 'static,
    ) -> Arc<Self> {
        Arc::new(Self {
            store,
            patience,
            probe: Box::new(move || probe().boxed()),
            is_probing: AtomicBool::new(false),
            health: watch::Sender::new(Health::Up),
        })
    }

    /// As of the last call. Nothing is asked of a store that nobody needs.
    pub fn is_up(&self) -> bool {
        *self.health.borrow() == Health::Up
    }

    /// Completes once the store has stopped answering, with the error to give for that.
    pub async fn silence(&self) -> StoreError {
        // The sender is in `self`, so the wait cannot fail.
        let _ = self.health.subscribe().wait_for(|health| *health == Health::Silent).await;
        StoreError::Unavailable(self.store, "it is not answering".to_owned())
    }

    /// Runs `call`, for no longer than `deadline` and only while the store answers.
    pub(super) async fn within<T>(
        self: &Arc<Self>,
        deadline: Duration,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let watchdog = async {
            loop {
                sleep(self.patience / 4).await;
                self.examine();
            }
        };
        let late = || StoreError::Unavailable(self.store, format!("no answer within {deadline:?}"));
        let outcome = tokio::select! {
            biased;
            silence = self.silence() => Err(silence),
            outcome = timeout(deadline, call) => outcome.unwrap_or_else(|_| Err(late())),
            never = watchdog => never,
        };
        if outcome.as_ref().is_err_and(StoreError::is_transient) {
            self.examine();
        }
        outcome
    }

    fn examine(self: &Arc<Self>) {
        if !self.is_probing.swap(true, Ordering::AcqRel) {
            tokio::spawn(Self::probe_until_up(Arc::downgrade(self)));
        }
    }

    async fn probe_until_up(vitals: Weak<Self>) {
        while let Some(vitals) = vitals.upgrade() {
            let health = match timeout(vitals.patience, (vitals.probe)()).await {
                Ok(true) => Health::Up,
                Ok(false) => Health::Refusing,
                Err(_) => Health::Silent,
            };
            match (vitals.health.send_replace(health), health) {
                (Health::Up, Health::Up) => {}
                (Health::Up, _) => tracing::warn!(store = %vitals.store, "a store is down"),
                (_, Health::Up) => tracing::info!(store = %vitals.store, "a store is up again"),
                _ => {}
            }
            sleep(PROBE_PAUSE).await;
            if health == Health::Up {
                return vitals.is_probing.store(false, Ordering::Release);
            }
        }
    }
}
