//! Tier 3: evaluating segments for everyone, and committing only the difference.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::agenda::{Age, Agenda, Meter, Work};
use super::job::{Applied, Task};
use super::pass::Options;
use crate::engine::index::{Entry, Index};
use crate::engine::writer::Draft;
use crate::engine::{Error, Result, Tenant};
use crate::model::{
    Build, Cause, ContactSet, Freshness, Ordinal, Run, RunCounts, RunState, Segment, SegmentId,
    Time, Trigger,
};

/// Segments that share their scans.
const BATCH_SEGMENTS: usize = 200;
/// The most memory that their answers may need.
const BATCH_BYTES: usize = 256 << 20;
/// A segment's answer is about this many bitmaps, each of up to a bit for every contact.
const BITMAPS_PER_ANSWER: usize = 3;
/// Each retry waits five times as long as the one before.
const FIRST_BACKOFF: Duration = Duration::from_secs(2);

impl Tenant {
    pub(super) async fn next_rebuild(self: Arc<Self>) -> Result<()> {
        self.agenda.lock().trouble = None;
        self.until_or_at(|| {
            let index = self.index.read();
            self.ready(&index, &self.agenda.lock())?;
            self.backlog.lock().has_room_for_rebuilds().then_some(()).ok_or(None)
        })
        .await?;
        let _slot = self.services.rebuild_slots.acquire().await.map_err(|_| Error::Closed)?;

        let meter = Arc::new(Meter { started_at: self.now(), ..Meter::default() });
        let tasks: Vec<_> = {
            let index = self.index.read();
            let mut agenda = self.agenda.lock();
            let Ok(batch) = self.ready(&index, &agenda) else { return Ok(()) };
            let begin = |(entry, run): (&Entry, &Run)| {
                agenda.slot_mut(entry.id()).begin_rebuild(&meter);
                // Whoever waits for the run also waits for the segments that depend on this one.
                Task::new(
                    entry,
                    Some(run.id),
                    Work { age: Age::of_revision(run.queued_revision), ..Work::default() },
                )
            };
            batch.into_iter().map(begin).collect()
        };

        let options = Options { meter: Some(&meter), ..Options::default() };
        let mut tally = Vec::new();
        let outcome = self
            .run_job(&tasks, options, cause, |draft, applied| {
                tally.extend(self.conclude_run(draft, &applied, meter.started_at))
            })
            .await;
        for (result, drift) in tally.into_iter().filter(|_| outcome.is_ok()) {
            self.services.metrics.count_runs(&self.name, result, 1);
            self.services.metrics.count_drift(&self.name, drift);
        }
        self.release(&tasks, &outcome, |_, slot, _| slot.end_rebuild());
        outcome.map(drop)
    }

    fn ready<'a>(
        &self,
        index: &'a Index,
        agenda: &Agenda,
    ) -> Result<Vec<(&'a Entry, &'a Run)>, Option<Time>> {
        let clock_through = self.timetable.lock().through();
        next_batch(index, agenda, self.now(), clock_through)
    }

    /// Records the attempt in the run and in the segment. Returns its outcome and drift, to count.
    fn conclude_run(
        &self,
        draft: &mut Draft<'_>,
        applied: &Applied<'_>,
        started_at: Time,
    ) -> Option<(&'static str, u64)> {
        let (entry, now) = (applied.entry, draft.time());
        let mut run = Run { started_at: Some(started_at), ..entry.run.clone()? };
        let mut segment = Segment::clone(&entry.segment);
        let build = &mut segment.build;
        match &applied.matched {
            Ok(matched) => {
                let (added, removed) = draft.moves(entry.id());
                let drift = if run.trigger == Trigger::Audit && entry.is_following() {
                    (&added | &removed) - self.expected_moves(draft, applied)
                } else {
                    ContactSet::new()
                };
                run.counts = RunCounts {
                    matched: *matched,
                    added: added.len(),
                    removed: removed.len(),
                    drift: drift.len(),
                };
                run = Run { error: None, ..run.finish(RunState::Succeeded, now) };
                draft.attribute(entry.id(), Some(run.id), Vec::new());
                // In a paused workspace it will fall behind again.
                let is_paused = draft.index.workspace.settings.paused
                    && entry.definition().refreshes_by_itself();
                build.freshness = if is_paused { Freshness::Stale } else { Freshness::Current };
                build.first_built_at.get_or_insert(now);
                (build.built_at, build.failures, build.last_error) = (Some(now), 0, None);
            }
            Err(error) => {
                tracing::warn!(workspace = self.name, segment = %entry.id(), %error, "a rebuild failed");
                (run.failures, run.error) = (run.failures + 1, Some(error.to_string()));
                (build.failures, build.last_error) = (build.failures + 1, run.error.clone());
                if build.has_failed() {
                    build.invalidate();
                    run = run.finish(RunState::Failed, now);
                } else {
                    run.retry_at = Some(
                        now + FIRST_BACKOFF
                            * 5_u32.pow(build.failures.min(Build::MAX_FAILURES) - 1),
                    );
                }
            }
        }
        let counted =
            (if applied.matched.is_ok() { "succeeded" } else { "failed" }, run.counts.drift);
        // It was asked for again after it began, and nothing else is going to catch the segment up.
        let is_too_early = run.state == RunState::Succeeded
            && run.wanted_revision > applied.revision
            && !segment.is_following();
        let again =
            is_too_early.then(|| Run::queue(&segment, Trigger::Request, run.wanted_revision, now));
        draft.save(segment);
        draft.commit.runs.extend([run].into_iter().chain(again));
        Some(counted)
    }

    /// The contacts that the segment was going to get to anyway, whose moves are no drift.
    fn expected_moves(&self, draft: &Draft<'_>, applied: &Applied<'_>) -> ContactSet {
        let due = self.timetable.lock().due_by(draft.time(), draft.index.contacts.living());
        due | applied.written | draft.moved_in_dependencies(applied.entry)
    }
}

fn cause(entry: &Entry) -> Cause {
    match entry.run.as_ref().map(|run| run.trigger) {
        Some(Trigger::Creation | Trigger::Edit | Trigger::Settings) => Cause::Edit,
        _ => Cause::Rebuild,
    }
}

/// Whether a pause keeps the run from starting.
pub fn is_paused(index: &Index, run: &Run) -> bool {
    index.workspace.settings.paused && run.trigger != Trigger::Request
}

fn batch_size(contacts: Ordinal) -> usize {
    let largest_answer = BITMAPS_PER_ANSWER * (contacts as usize / 8 + 1);
    (BATCH_BYTES / largest_answer).clamp(1, BATCH_SEGMENTS)
}

/// The next batch of runs, in dependency order, or else when a retry falls due.
fn next_batch<'a>(
    index: &'a Index,
    agenda: &Agenda,
    now: Time,
    clock_through: Time,
) -> Result<Vec<(&'a Entry, &'a Run)>, Option<Time>> {
    if index.entries().all(|entry| entry.run.is_none()) {
        return Err(None);
    }
    let (mut batch, batch_size) = (Vec::new(), batch_size(index.next_ordinal));
    let mut next_retry = None;
    // How far behind each segment is. One that is not built is not empty: it is further behind than any.
    let mut behind: HashMap<SegmentId, Age> = HashMap::default();
    for entry in index.in_dependency_order() {
        let inputs = Age::of_inputs(entry, &behind);
        let is_claimed = agenda.slot(entry.id()).is_some_and(|slot| slot.rebuild().is_some());
        let run = entry.run.as_ref().filter(|run| {
            !is_claimed && !is_paused(index, run) && inputs.revision > run.queued_revision
        });
        // What the clock has yet to report would look like drift.
        match run.filter(|run| run.trigger != Trigger::Audit || run.queued_at <= clock_through) {
            Some(Run { retry_at: Some(time), .. }) if *time > now => {
                next_retry = next_retry.into_iter().chain([*time]).min()
            }
            // A retry goes alone, so that it cannot fail or delay others again.
            Some(run) if run.failures > 0 && batch.is_empty() => {
                return Ok(vec![(entry, run)]);
            }
            Some(run) if run.failures == 0 && batch.len() < batch_size => {
                batch.push((entry, run));
                continue;
            }
            _ => {}
        }
        let own = if entry.is_pending() || is_claimed {
            Age::of_revision(0)
        } else {
            agenda.age_of(entry)
        };
        behind.insert(entry.id(), if entry.is_following() { own.min(inputs) } else { own });
    }
    if batch.is_empty() { Err(next_retry) } else { Ok(batch) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_larger_workspace_rebuilds_fewer_segments_at_once() {
        let sizes = [0, 1_000_000, 10_000_000, Ordinal::MAX].map(batch_size);
        assert_eq!(sizes, [200, 200, 71, 1]);
    }
}
