//! One destination's rounds, and what a failure does to them.

use std::sync::Arc;
use std::time::Duration;

use super::config::Timing;
use super::delivery::Courier;
use super::error::Error;
use super::intake::Intake;
use super::job::Summary;
use super::ledger::{LedgerError, Phase};
use super::marks::{Mark, Marks};
use super::pacing::Backoff;
use super::platform::{Failure, FailureKind};
use super::report::Reporter;
use crate::client::Client;
use crate::model::Time;

/// How many failures in a row a single run puts up with.
const ATTEMPTS: u32 = 5;
/// A single run gives up rather than wait longer than this.
const PATIENCE: Duration = Duration::from_secs(15 * 60);

pub struct Worker {
    client: Client,
    timing: Timing,
    all_marks: Arc<Marks>,
    /// As last seen.
    marks: Option<Vec<Mark>>,
    courier: Courier,
    reporter: Reporter,
    /// Changes gather until then.
    next_delivery: Time,
    /// Each side fails, and is tried again, on its own. While the platform is down, a withdrawn
    /// consent is still noticed, and so keeps its contact from being sent afterwards.
    reading: Side,
    sending: Side,
}

#[derive(Default)]
struct Side {
    error: Option<Error>,
    backoff: Backoff,
    retry_at: Time,
}

impl Worker {
    pub fn new(client: Client, timing: Timing, all_marks: Arc<Marks>, courier: Courier) -> Self {
        Self {
            reporter: Reporter::new(client.clone(), courier.destination.name.clone()),
            client,
            timing,
            all_marks,
            marks: None,
            courier,
            next_delivery: Time::default(),
            reading: Side::default(),
            sending: Side::default(),
        }
    }

    /// Returns only if the ledger fails.
    pub async fn run(&mut self) -> LedgerError {
        loop {
            let is_synced = match self.round().await {
                Ok(is_synced) => is_synced,
                Err(error) => return error,
            };
            let now = self.now();
            let is_waiting =
                self.reading.error.is_some() || now < self.next_delivery.max(self.may_send_at());
            if is_synced || is_waiting {
                self.courier.clock.sleep(self.timing.poll_interval).await;
            }
        }
    }

    /// Goes round until nothing is left to send, or until it fails for good.
    pub async fn run_once(&mut self) -> Result<Summary, LedgerError> {
        (self.reading, self.sending) = Default::default();
        self.courier.accepted = Default::default();
        loop {
            self.next_delivery = Time::default();
            let is_synced = self.round().await?;
            let is_done = is_synced && self.reading.error.is_none() && self.sending.error.is_none();
            let wait = self.reading.retry_at.max(self.may_send_at()).since(self.now());
            if is_done || self.reading.is_hopeless() || self.sending.is_hopeless() {
                return self.summary().await;
            }
            if wait > PATIENCE {
                let paused = Failure::new(FailureKind::Throttled, "the quota is nearly used up");
                self.sending.error.get_or_insert(paused.into());
                return self.summary().await;
            }
            self.courier.clock.sleep(wait).await;
        }
    }

    /// Works out what there is to send. It calls no platform, and tells the service nothing.
    pub async fn rehearse(&mut self) -> Result<Summary, LedgerError> {
        self.courier.recover().await?;
        self.reading.error = self.read().await.err();
        self.courier.refresh().await?;
        self.sending.error = self.courier.platform.check_secrets().err().map(Error::from);
        self.summary().await
    }

    /// Says whether the destination has accepted all that has been read.
    async fn round(&mut self) -> Result<bool, LedgerError> {
        self.courier.recover().await?;
        if self.now() >= self.reading.retry_at {
            let outcome = self.read().await;
            let now = self.now();
            self.reading.note(outcome, &self.courier.destination.name, self.timing, now)?;
        }

        let accepted_before = self.courier.accepted;
        let is_live = self.courier.ledger.progress().await?.phase == Phase::Live;
        // Without news of who has left or withdrawn consent, nobody is sent.
        if is_live && self.reading.error.is_none() && self.now() >= self.may_send_at() {
            let outcome = self.send().await;
            if self.courier.accepted != accepted_before {
                self.sending.backoff = Backoff::default();
            }
            let now = self.now();
            self.sending.note(outcome, &self.courier.destination.name, self.timing, now)?;
        }

        let is_synced = self.courier.ledger.transact(|books| books.note_if_synced()).await?;
        if is_synced && self.courier.accepted != accepted_before {
            self.next_delivery = self.now() + self.courier.destination.batch_interval;
        }
        self.report().await?;
        Ok(is_synced)
    }

    async fn read(&mut self) -> Result<(), Error> {
        let Courier { destination, ledger, clock, .. } = &self.courier;
        let marks = self.marks.insert(self.all_marks.of(&destination.name, clock.now()).await?);
        let (client, recipe) = (&self.client, &destination.recipe);
        Intake { client, ledger, destination: &destination.name, recipe }.catch_up(marks).await
    }

    async fn send(&mut self) -> Result<(), Error> {
        self.courier.follow_up().await?;
        self.courier.refresh().await?;
        if self.now() >= self.next_delivery {
            self.courier.deliver().await?;
        }
        Ok(())
    }

    async fn report(&mut self) -> Result<(), LedgerError> {
        let (progress, now) = (self.courier.ledger.progress().await?, self.now());
        let error = self.error().or(progress.processing_error);
        if let Some(marks) = &self.marks
            && let Err(status) =
                self.reporter.report(marks, &progress.synced, error.as_deref(), now).await
            && self.reading.error.is_none()
        {
            let (destination, error) = (&self.courier.destination.name, status.message());
            tracing::warn!(destination, error, "cannot report to segmentd");
        }
        Ok(())
    }

    async fn summary(&self) -> Result<Summary, LedgerError> {
        let (progress, backlog, open_requests) = self
            .courier
            .ledger
            .transact(|books| {
                Ok((books.progress.clone(), books.backlog()?, books.open_requests()?.len()))
            })
            .await?;
        let tallies = || progress.tallies.values();
        Ok(Summary {
            destination: self.courier.destination.name.clone(),
            segments: self.marks.iter().flatten().map(|it| it.segment_name.clone()).collect(),
            eligible: tallies().map(|tally| tally.eligible).sum(),
            without_consent: tallies().map(|tally| tally.without_consent).sum(),
            without_identifier: tallies().map(|tally| tally.without_identifier).sum(),
            unusable_values: tallies().map(|tally| tally.unusable).sum(),
            added: self.courier.accepted.additions,
            removed: self.courier.accepted.removals,
            to_add: backlog.additions,
            to_remove: backlog.removals,
            rejected: progress.rejected,
            open_requests,
            error: self.error().or(progress.processing_error),
        })
    }

    fn error(&self) -> Option<String> {
        self.reading.error.as_ref().or(self.sending.error.as_ref()).map(Error::to_string)
    }

    fn may_send_at(&self) -> Time {
        self.sending.retry_at.max(self.courier.paused_until)
    }

    fn now(&self) -> Time {
        self.courier.clock.now()
    }
}

impl Side {
    /// A ledger that has failed cannot be used again until it is reopened, so that error is passed on.
    fn note(
        &mut self,
        outcome: Result<(), Error>,
        destination: &str,
        timing: Timing,
        now: Time,
    ) -> Result<(), LedgerError> {
        let error = match outcome {
            Ok(()) => {
                if std::mem::take(self).error.is_some() {
                    tracing::info!(destination, "working again");
                }
                return Ok(());
            }
            Err(Error::Ledger(error)) => return Err(error),
            Err(error) => error,
        };
        let backoff = self.backoff.fail(timing);
        let wait = match &error {
            Error::Platform(Failure { wait: Some(asked), .. }) => backoff.max(*asked),
            Error::Platform(Failure {
                kind: FailureKind::Unavailable | FailureKind::Unanswered,
                ..
            }) => backoff,
            // Calling a throttled account prolongs its block, and a refusal waits for a person.
            Error::Platform(_) => timing.longest_retry,
            _ => backoff,
        };
        tracing::warn!(destination, %error, retry_in_seconds = wait.as_secs(), "held up");
        (self.error, self.retry_at) = (Some(error), now + wait);
        Ok(())
    }

    fn is_hopeless(&self) -> bool {
        let is_worth_another =
            |error: &Error| error.is_transient() && self.backoff.failures() < ATTEMPTS;
        self.error.as_ref().is_some_and(|error| !is_worth_another(error))
    }
}
