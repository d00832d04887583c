//! The only way to change a workspace: take the turn, draft a commit, append it, apply it.

mod draft;
mod inline;
mod intake;
mod records;

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::{OwnedMappedMutexGuard, OwnedMutexGuard};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

pub use self::draft::{Draft, Proposal};
pub use self::intake::{QUEUE_LENGTH, Submission};
pub use self::records::Records;
use super::evaluator::Age;
use super::tasks::crunch;
use super::{Error, Result, Tenant};
use crate::model::{
    Cause, Contact, ContactSet, Invalid, Ordinal, Progress, Receipt, Revision, Time,
};
use crate::store::mongo::{Claim, LogEntry};
use crate::store::{self, Store, StoreError};

/// How long a caller waits for MongoDB. The writer itself sits out any outage, because it cannot
/// draft the next commit without knowing what became of this one.
const PATIENCE: Duration = Duration::from_secs(20);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// What a write gave, and the revision that holds it.
#[derive(Clone, Debug)]
pub struct Written<T> {
    pub value: T,
    pub revision: Revision,
}

/// What became of one record of a batch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Created,
    Updated,
    Unchanged,
    Deleted,
    NotFound,
    Tracked,
    Refused(Invalid),
}

/// Identifies a request that is to take effect once, however often it is sent.
#[derive(Clone, Debug)]
pub struct RequestKey {
    pub id: String,
    pub fingerprint: u64,
}

impl RequestKey {
    fn receipt(&self, revision: Revision, outcome: &impl Serialize) -> Result<Receipt> {
        let outcome = store::encode(outcome)?;
        Ok(Receipt {
            request_id: self.id.clone(),
            fingerprint: self.fingerprint,
            revision,
            outcome,
        })
    }

    /// The first answer to this request, if it is among `receipts`.
    fn answer<T: DeserializeOwned>(&self, receipts: &[Receipt]) -> Option<Result<Written<T>>> {
        let receipt = receipts.iter().find(|receipt| receipt.request_id == self.id)?;
        if receipt.fingerprint != self.fingerprint {
            return Some(Err(Invalid::new(
                "request_id",
                "was already used for a different request",
            )
            .into()));
        }
        Some(
            store::decode(&receipt.outcome)
                .map(|value| Written { value, revision: receipt.revision })
                .map_err(Error::from),
        )
    }
}

/// The right to make the next commit. While it is held, the index does not change.
pub struct Turn {
    tenant: Arc<Tenant>,
    claim: OwnedMappedMutexGuard<Option<Claim>, Claim>,
    term: CancellationToken,
    /// The time of that commit. Nothing is due to expire by then.
    pub time: Time,
}

impl Tenant {
    pub(super) async fn take_turn(self: &Arc<Self>) -> Result<Turn> {
        let term = self.term()?;
        let claim =
            self.patiently(term.run_until_cancelled(self.turn.clone().lock_owned())).await?;
        let claim = claim
            .filter(|_| !term.is_cancelled())
            .and_then(|claim| OwnedMutexGuard::try_map(claim, Option::as_mut).ok())
            .ok_or(Error::NotWriter)?;
        let turn = Turn { tenant: self.clone(), claim, term, time: self.now() };
        let Some(due) = self.index.read().next_expiry().filter(|due| *due <= turn.time) else {
            return Ok(turn);
        };
        // In a commit of their own, so that whoever expires and is added again leaves, then enters.
        let ((), expiries) = turn.draft(|draft| {
            draft.inherit(Age::of_moment(due));
            for entry in draft.index.entries() {
                let now = draft.time();
                draft.edit(entry, Cause::Expiry, &entry.membership.due(now), |membership| {
                    membership.expire(now)
                });
            }
            Ok(())
        })?;
        turn.commit(expiries).await
    }

    /// Waits for something that waits for MongoDB, but not for long, and not if that is silent.
    async fn patiently<T>(&self, waiting: impl Future<Output = T>) -> Result<T> {
        let stalled =
            || StoreError::Unavailable(Store::MongoDB, "a commit is not going through".into());
        tokio::select! {
            biased;
            silence = self.mongo().vitals.silence() => Err(silence.into()),
            outcome = tokio::time::timeout(PATIENCE, waiting) => Ok(outcome.map_err(|_| stalled())?),
        }
    }

    /// Makes one commit out of what `edit` does to a draft.
    pub(super) async fn transact<T>(
        self: &Arc<Self>,
        key: Option<RequestKey>,
        edit: impl FnOnce(&mut Draft<'_>) -> Result<T>,
    ) -> Result<Written<T>>
    where
        T: Serialize + DeserializeOwned,
    {
        let turn = self.take_turn().await?;
        if let Some(key) = &key
            && let Some(answer) = key.answer(&self.mongo().receipts(self.id, &[&key.id]).await?)
        {
            return answer;
        }
        let (value, mut proposal) = turn.draft(edit)?;
        proposal
            .receipts
            .extend(key.map(|key| key.receipt(proposal.commit.revision, &value)).transpose()?);
        if proposal.is_empty() {
            turn.confirm().await?;
        }
        let revision = turn.commit(proposal).await?.revision();
        Ok(Written { value, revision })
    }

    /// Appends the commit, trying again for as long as that may help.
    async fn append(
        &self,
        claim: &mut Claim,
        proposal: &Proposal,
        term: &CancellationToken,
    ) -> Result<()> {
        let commit = &proposal.commit;
        let records = commit.contacts.len() + commit.events.len();
        let entry = LogEntry {
            encoded: crunch(records, || store::encode(commit))?,
            progress: self.progress(commit.time),
            receipts: &proposal.receipts,
            commit,
        };
        let (started, mut is_first_try, mut is_last_try) = (Instant::now(), true, false);
        loop {
            match self.mongo().append(claim, &entry).await {
                // Only then is it certain that the commit is not in the log.
                Err(StoreError::Fenced) if is_first_try => return Err(Error::NotWriter),
                Err(error) if error.is_transient() && !term.is_cancelled() && !is_last_try => {
                    is_first_try = false;
                    // If MongoDB answers other calls, the commit itself may be what it cannot take.
                    is_last_try = started.elapsed() > 3 * PATIENCE
                        && self.mongo().flush_marks(self.id).await.is_ok();
                    tracing::debug!(workspace = self.name, %error, "retrying a commit");
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
                outcome => {
                    self.services.metrics.time_commit(started.elapsed());
                    return Ok(outcome?);
                }
            }
        }
    }

    /// Taken before the commit is applied, so it errs towards evaluating again.
    fn progress(&self, time: Time) -> Progress {
        let index = self.index.read();
        let agenda = self.agenda.lock();
        let oldest = agenda.oldest();
        Progress {
            evaluated_through: index.revision.min(oldest.revision.saturating_sub(1)),
            clock_through: time.min(oldest.time).min(self.timetable.lock().through()),
        }
    }
}

impl Turn {
    pub fn revision(&self) -> Revision {
        self.tenant.revision()
    }

    pub fn claim(&self) -> &Claim {
        &self.claim
    }

    pub fn draft<T>(
        &self,
        edit: impl FnOnce(&mut Draft<'_>) -> Result<T>,
    ) -> Result<(T, Proposal)> {
        let index = self.tenant.index.read();
        let mut draft = Draft::new(&index, self.time);
        let value = edit(&mut draft)?;
        Ok((value, draft.finish()))
    }

    /// The newest state of `contacts`. Every other write is waiting, so this does not wait long.
    pub async fn contacts(&self, contacts: &ContactSet) -> Result<HashMap<Ordinal, Contact>> {
        let slow =
            || StoreError::Unavailable(Store::ClickHouse, "contacts took too long to read".into());
        let reading = tokio::time::timeout(PATIENCE / 2, self.tenant.current_contacts(contacts));
        let (contacts, waited) = reading.await.map_err(|_| slow())??;
        self.tenant.cache.note_wait(waited);
        Ok(contacts)
    }

    /// With no commit to be refused, a writer that has been replaced would go by its stale index,
    /// and report that there was nothing to do.
    async fn confirm(&self) -> Result<()> {
        if self.tenant.mongo().head(self.tenant.id).await?.revision == self.revision() {
            return Ok(());
        }
        self.term.cancel();
        Err(Error::NotWriter)
    }

    /// Like [`Turn::land`], but stops waiting after a while. The commit may still happen then.
    pub async fn commit(self, proposal: Proposal) -> Result<Turn> {
        self.tenant.clone().patiently(self.land(proposal)).await?
    }

    /// Makes the proposal durable and visible, unless it changes nothing. Once begun, that goes
    /// through even if the caller goes away.
    pub async fn land(self, proposal: Proposal) -> Result<Turn> {
        if proposal.is_empty() {
            return Ok(self);
        }
        let committing = async move {
            let mut turn = self;
            let Turn { tenant, claim, term, .. } = &mut turn;
            // After a panic the index may hold half a commit.
            let close_on_panic = tenant.tasks.ended.clone().drop_guard();
            let outcome = tenant.append(claim, &proposal, term).await;
            match &outcome {
                Ok(()) => tenant.apply(proposal),
                // Only as a follower can it learn what the log holds now.
                Err(error) => {
                    tracing::warn!(workspace = tenant.name, %error, "stepping down, because a commit failed");
                    term.cancel();
                }
            }
            close_on_panic.disarm();
            outcome.map(|()| turn)
        };
        tokio::spawn(committing.in_current_span()).await.map_err(|_| Error::Closed)?
    }
}
