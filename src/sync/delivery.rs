//! Sending what the ledger has queued.

use std::sync::Arc;

use super::clock::Clock;
use super::config::Destination;
use super::error::Error;
use super::ledger::{Ledger, OPEN_REQUESTS};
use super::pacing::Pacer;
use super::platform::{Direction, Failure, FailureKind, Platform, Receipt};
use crate::model::Time;

/// After this many requests of additions the stream is read again, so that a removal does not
/// wait for the end of a large upload.
const ADDITIONS_PER_ROUND: usize = 8;

/// Everything that passes between one ledger and its platform.
pub struct Courier {
    pub destination: Destination,
    pub ledger: Ledger,
    pub platform: Platform,
    pub pacer: Arc<Pacer>,
    pub clock: Arc<dyn Clock>,
    /// The platform has asked for no requests until then.
    pub paused_until: Time,
    /// What the platform has accepted since the job started.
    pub accepted: Accepted,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Accepted {
    pub additions: u64,
    pub removals: u64,
}

impl Courier {
    /// Sends all the removals, and then some of the additions.
    pub async fn deliver(&mut self) -> Result<(), Error> {
        let removed = self.send_batches(Direction::Remove, usize::MAX).await;
        match &removed {
            // Additions are the only cure for this.
            Err(Error::Platform(Failure { kind: FailureKind::AudienceTooSmall, .. })) => {
                self.send_batches(Direction::Add, usize::MAX).await?;
                removed
            }
            Err(_) => removed,
            Ok(()) => self.send_batches(Direction::Add, ADDITIONS_PER_ROUND).await,
        }
    }

    async fn send_batches(&mut self, direction: Direction, most: usize) -> Result<(), Error> {
        for _ in 0..most {
            let (backlog, has_room) = self
                .ledger
                .transact(|books| Ok((books.backlog()?, books.can_open_request()?)))
                .await?;
            let queued = match direction {
                Direction::Add => backlog.additions,
                Direction::Remove => backlog.removals,
            };
            if queued == 0 || self.is_paused() {
                break;
            }
            if !has_room {
                let message = format!("{OPEN_REQUESTS} requests are waiting to be processed");
                return Err(Failure::new(FailureKind::Throttled, message).into());
            }
            self.take_turn().await;
            self.send_batch(direction).await?;
        }
        Ok(())
    }

    async fn send_batch(&mut self, direction: Direction) -> Result<(), Error> {
        let (size, removes_people) = (self.destination.batch_size, self.platform.removes_people());
        let now = self.clock.now();
        let begun = self
            .ledger
            .transact(move |books| books.begin_request(direction, size, removes_people, now));
        let Some((id, rows)) = begun.await? else { return Ok(()) };

        let outcome = self.platform.send(direction, &rows).await;
        let (destination, now, rows) =
            (&self.destination.name, self.clock.now(), rows.len() as u64);
        match outcome {
            Ok(Receipt { ticket, rejected, pause }) => {
                let rejected = rejected.min(rows);
                self.ledger
                    .transact(move |books| {
                        books.progress.rejected = books.progress.rejected.saturating_add(rejected);
                        books.accept(id, ticket, now)
                    })
                    .await?;
                tracing::info!(destination, ?direction, rows, rejected, "a request was accepted");
                match direction {
                    Direction::Add => self.accepted.additions += rows,
                    Direction::Remove => self.accepted.removals += rows,
                }
                if let Some(pause) = pause {
                    tracing::info!(destination, ?pause, "the quota is nearly used up");
                    self.paused_until = now + pause;
                }
                Ok(())
            }
            Err(failure) if failure.kind == FailureKind::Unanswered => {
                self.ledger.transact(move |books| books.lose(id)).await?;
                Err(failure.into())
            }
            Err(failure) => {
                let invalid = match &failure.kind {
                    FailureKind::InvalidRows(rows) => rows.clone(),
                    _ => Vec::new(),
                };
                let rejected =
                    self.ledger.transact(move |books| books.refuse(id, &invalid)).await?;
                if rejected == 0 {
                    return Err(failure.into());
                }
                tracing::warn!(destination, rejected, %failure, "going on without invalid rows");
                Ok(())
            }
        }
    }

    pub fn is_paused(&self) -> bool {
        self.clock.now() < self.paused_until
    }

    pub(super) async fn take_turn(&self) {
        self.pacer.take_turn(&*self.clock, self.destination.request_gap).await;
    }
}
