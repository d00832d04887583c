//! Group commit: the batches of contacts and events that are waiting go into one commit.

use std::sync::Arc;
use std::time::Duration;

use roaring::MultiOps;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;
use tracing::Instrument;

use super::records::{Records, Staging};
use super::{Outcome, RequestKey, Written};
use crate::engine::flusher::Backlog;
use crate::engine::metrics::Evaluation;
use crate::engine::tasks::crunch;
use crate::engine::{Error, Result, Tenant};
use crate::model::{Contact, ContactSet, Invalid, limits};
use crate::store::StoreError;

/// The requests that may wait for the writer. Further callers wait to join the queue.
pub const QUEUE_LENGTH: usize = 256;

const QUEUE_PATIENCE: Duration = Duration::from_secs(30);

/// A commit costs MongoDB much the same whatever its size. So after one of this many requests, the
/// next starts no sooner than this, unless a request had to be held over.
const BUSY_GROUP: usize = 3;
const BUSY_SPACING: Duration = Duration::from_millis(12);

type Answer = Result<Written<Vec<Outcome>>>;

pub struct Submission {
    records: Records,
    bytes: usize,
    key: Option<RequestKey>,
    reply: oneshot::Sender<Answer>,
    span: tracing::Span,
    submitted: Instant,
}

impl Tenant {
    /// Writes contacts or events, and says what became of each.
    pub async fn write(&self, records: Records, key: Option<RequestKey>) -> Answer {
        Invalid::check_limit("batch", records.len(), limits::BATCH_RECORDS, "records")?;
        let (reply, answer) = oneshot::channel();
        let submission = Submission {
            bytes: records.size(),
            records,
            key,
            reply,
            span: tracing::Span::current(),
            submitted: Instant::now(),
        };
        self.intake.send(submission).await.map_err(|_| Error::NotWriter)?;
        answer.await.map_err(|_| Error::Closed)?
    }

    pub(in crate::engine) async fn take_in(self: Arc<Self>, mut queue: mpsc::Receiver<Submission>) {
        let mut held_over = None;
        loop {
            let first = match held_over.take() {
                Some(submission) => submission,
                None => match queue.recv().await {
                    Some(submission) => submission,
                    None => return,
                },
            };
            let span = tracing::info_span!(parent: &first.span, "commit");
            let (mut records, mut bytes) = (first.records.len(), first.bytes);
            let mut group = vec![first];
            while let Ok(next) = queue.try_recv() {
                (records, bytes) = (records + next.records.len(), bytes + next.bytes);
                // A retry has to find the first attempt's receipt, so it waits for the next commit.
                let is_retry = next
                    .request_id()
                    .is_some_and(|id| group.iter().any(|other| other.request_id() == Some(id)));
                if is_retry || records > limits::BATCH_RECORDS || bytes > limits::MESSAGE_BYTES {
                    held_over = Some(next);
                    break;
                }
                span.follows_from(&next.span);
                group.push(next);
            }
            let (started, is_busy) = (Instant::now(), group.len() >= BUSY_GROUP);
            self.answer(group).instrument(span).await;
            if is_busy && held_over.is_none() {
                tokio::time::sleep_until(started + BUSY_SPACING).await;
            }
        }
    }

    async fn answer(self: &Arc<Self>, group: Vec<Submission>) {
        let mut groups = vec![group];
        while let Some(mut group) = groups.pop() {
            let error = match self.commit_group(&mut group).await {
                Ok(()) => continue,
                Err(Error::Store(StoreError::OverLimit("size"))) if group.len() > 1 => {
                    groups.extend(group.into_iter().rev().map(|submission| vec![submission]));
                    continue;
                }
                Err(Error::Store(StoreError::OverLimit("size"))) => {
                    let limit = limits::BATCH_STORED_BYTES >> 20;
                    Invalid::new(
                        "batch",
                        format!("changes contacts that hold over {limit} MiB in all; split it"),
                    )
                    .into()
                }
                Err(error) => error,
            };
            group.into_iter().for_each(|submission| submission.finish(Err(error.clone())));
        }
    }

    /// Answers and removes every submission in `group`, or leaves the rest there and fails.
    async fn commit_group(self: &Arc<Self>, group: &mut Vec<Submission>) -> Result<()> {
        // A queue that has built up must not be served to callers who have gone or waited too long.
        let is_overdue = |submission: &mut Submission| {
            submission.reply.is_closed() || submission.submitted.elapsed() > QUEUE_PATIENCE
        };
        group
            .extract_if(.., is_overdue)
            .for_each(|submission| submission.finish(Err(Error::Backlogged)));
        if group.is_empty() {
            return Ok(());
        }
        self.room(Backlog::has_room_for_writes).await?;
        let turn = self.take_turn().await?;

        let request_ids: Vec<_> = group.iter().filter_map(Submission::request_id).collect();
        let receipts = self.mongo().receipts(self.id, &request_ids).await?;
        for submission in std::mem::take(group) {
            match submission.key.as_ref().and_then(|key| key.answer(&receipts)) {
                Some(first_answer) => submission.finish(first_answer),
                None => group.push(submission),
            }
        }

        let updated: Vec<ContactSet> = {
            let index = self.index.read();
            let existing = |records: &Records| {
                records.updated_ids().filter_map(|id| index.contact(id)).collect()
            };
            group.iter().map(|submission| existing(&submission.records)).collect()
        };
        let stored = match turn.contacts(&updated.iter().union()).await {
            // Events and new contacts need nothing from ClickHouse, so they go on without it.
            Err(error) if error.is_transient() => {
                for (submission, updated) in std::mem::take(group).into_iter().zip(updated) {
                    if updated.is_empty() {
                        group.push(submission)
                    } else {
                        submission.finish(Err(error.clone()))
                    }
                }
                Default::default()
            }
            stored => stored?,
        };
        if stored.values().map(Contact::size).sum::<usize>() > limits::BATCH_STORED_BYTES {
            return Err(StoreError::OverLimit("size").into());
        }
        let horizon = self.timetable.lock().horizon();
        let records = group.iter().map(|submission| submission.records.len()).sum();
        let (metrics, started) = (&self.services.metrics, Instant::now());
        let drafted = crunch(records, || {
            turn.draft(|draft| {
                let mut staging = Staging::new(draft, stored);
                let outcomes: Vec<_> = group
                    .iter_mut()
                    .map(|submission| staging.stage(submission.records.take()))
                    .collect();
                staging.finish(horizon)?;
                Ok(outcomes)
            })
        });
        metrics.time_evaluation(Evaluation::Inline, started.elapsed(), drafted.is_err().into());
        let (outcomes, mut proposal) = drafted?;
        for (submission, outcomes) in group.iter().zip(&outcomes) {
            let receipt =
                submission.key.as_ref().map(|key| key.receipt(proposal.commit.revision, outcomes));
            proposal.receipts.extend(receipt.transpose()?);
        }

        let revision = turn.commit(proposal).await?.revision();
        for (submission, value) in group.drain(..).zip(outcomes) {
            metrics.time_freshness(Evaluation::Inline, submission.submitted.elapsed());
            submission.finish(Ok(Written { value, revision }));
        }
        Ok(())
    }
}

impl Submission {
    fn request_id(&self) -> Option<&str> {
        self.key.as_ref().map(|key| key.id.as_str())
    }

    fn finish(self, answer: Answer) {
        // Fails only if the caller has gone.
        let _ = self.reply.send(answer);
    }
}
