//! Tier 2: evaluating live segments for just the contacts that changed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::agenda::{Age, Agenda, Work, needs_evaluator};
use super::job::{Applied, Task};
use super::pass::Options;
use crate::engine::index::{Entry, Index};
use crate::engine::metrics::Evaluation;
use crate::engine::writer::Draft;
use crate::engine::{Budget, Result, Tenant};
use crate::model::{Cause, ContactSet, Segment, Trigger};

/// More contacts than this are no job for the quick lane.
const QUICK_CONTACTS: u64 = 20_000;
/// A query that takes longer in the quick lane is stopped, and run again in the slow one.
const QUICK_LIMIT: Duration = Duration::from_secs(2);
/// A segment whose queries take longer than this belongs in the slow lane.
const QUICK_ENOUGH: Duration = Duration::from_millis(500);

/// Up to this many scattered contacts, a query reads only a small part of a large table.
const FEW_CONTACTS: u64 = 256;

/// A lane rests for as long as it has worked, up to this. A query costs much the same for one
/// contact as for a hundred, so without rests a trickle of writes would keep ClickHouse busy.
const LONGEST_REST: Duration = Duration::from_millis(50);

/// Lanes run side by side, so that a costly segment or a flood of changes delays no other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    Quick,
    /// As quick, for segments that only the clock has work for. A job looks at the same contacts
    /// for all its segments, and these need not look at those that are being written.
    Clock,
    Slow,
}

impl Tenant {
    pub(super) async fn next_increment(self: Arc<Self>, pace: Pace) -> Result<()> {
        self.agenda.lock().trouble = None;
        let (tasks, scope) =
            self.until(|| next_job(&self.index.read(), &mut self.agenda.lock(), pace)).await?;
        let (budget, started) = (self.services.config.rule_budget, Instant::now());
        let is_small = scope.len() <= QUICK_CONTACTS;
        let options = Options {
            scope: Some(&scope),
            holds_firmly: pace == Pace::Quick,
            short_budget: (pace != Pace::Slow)
                .then(|| Budget { time: QUICK_LIMIT.min(budget.time), ..budget }),
            ..Options::default()
        };

        let mut verdicts = HashMap::default();
        // A contact that changes in a segment for which it was not on the agenda has crossed an
        // edge that the clock is about to report.
        let outcome = self
            .run_job(
                &tasks,
                options,
                |_| Cause::Clock,
                |draft, applied| {
                    if applied.matched.is_err() || is_small {
                        verdicts.insert(
                            applied.task.id,
                            applied.matched.is_err() || applied.took > QUICK_ENOUGH,
                        );
                    }
                    conclude(draft, &applied, pace);
                },
            )
            .await;

        let since = tasks.iter().filter_map(|task| task.work.since).min();
        if let Some(since) = since.filter(|_| outcome.is_ok()) {
            self.services.metrics.time_freshness(Evaluation::Incremental, since.elapsed());
        }
        self.release(&tasks, &outcome, |id, slot, answered| {
            slot.end_increment(answered);
            slot.is_slow = verdicts.get(&id).copied().unwrap_or(slot.is_slow);
        });
        outcome?;
        self.let_work_gather(started.elapsed().min(LONGEST_REST)).await
    }

    /// Puts on the agenda whatever the last writer may not have got round to.
    pub(super) async fn recover(self: Arc<Self>) -> Result<()> {
        let after = self.until(|| self.agenda.lock().recovering_after).await?;
        let (clickhouse, workspace) = (self.clickhouse(), self.workspace());
        self.flushed_to_head().await?;
        let (updated, active, moved) = tokio::try_join!(
            clickhouse.contacts_written_after(&workspace, after),
            clickhouse.contacts_with_events_after(self.id, after),
            clickhouse.contacts_moved_after(self.id, after),
        )?;
        let by_cause: Vec<(Cause, ContactSet)> =
            [(Cause::Write, updated | active), (Cause::Dependency, moved)]
                .into_iter()
                .filter(|(_, contacts)| !contacts.is_empty())
                .collect();
        {
            let index = self.index.read();
            let mut agenda = self.agenda.lock();
            for entry in
                index.entries().filter(|entry| needs_evaluator(entry) && !by_cause.is_empty())
            {
                agenda.add(
                    entry,
                    Work {
                        by_cause: by_cause.clone(),
                        age: Age::of_revision(after + 1),
                        since: Some(Instant::now()),
                    },
                );
            }
            agenda.recovering_after = None;
        }
        self.notify();
        Ok(())
    }
}

type Job = (Vec<Task>, Arc<ContactSet>);

/// A job looks at the same contacts for all its segments. So in the slow lane, the segments that
/// have few take turns with those that have many, rather than share their cost.
fn next_job(index: &Index, agenda: &mut Agenda, pace: Pace) -> Option<Job> {
    if pace != Pace::Slow {
        return claim(index, agenda, pace);
    }
    (0..2).find_map(|_| {
        agenda.is_turn_of_few = !agenda.is_turn_of_few;
        claim(index, agenda, pace)
    })
}

/// Takes on every segment that has work for this lane, and every segment that depends on one of
/// those. Answering them together keeps it from seeing only half of what one write did.
fn claim(index: &Index, agenda: &mut Agenda, pace: Pace) -> Option<Job> {
    let is_turn_of_few = agenda.is_turn_of_few;
    // The age of the work that each segment has or inherits, by whether this job takes it.
    let (mut claimed, mut left): (HashMap<_, Age>, HashMap<_, Age>) = Default::default();
    let (mut entries, mut scope) = (Vec::new(), ContactSet::new());
    for entry in index.in_dependency_order().filter(|entry| entry.is_following()) {
        let slot = agenda.slot_mut(entry.id());
        let (inherited, inputs) = (Age::of_inputs(entry, &claimed), Age::of_inputs(entry, &left));
        let age = slot.age().min(inherited);
        let is_in_lane = match &slot.waiting.by_cause[..] {
            _ if slot.is_slow || slot.waiting.size() > QUICK_CONTACTS => {
                let has_turn = (slot.waiting.size() <= FEW_CONTACTS) == is_turn_of_few;
                pace == Pace::Slow && (has_turn || inherited != Age::NONE)
            }
            _ if inherited != Age::NONE => true,
            [(Cause::Clock, _)] => pace == Pace::Clock,
            _ => pace == Pace::Quick,
        };
        // It waits only for inputs that lack the same changes. Under constant writes, they always lack newer ones.
        if age != Age::NONE && is_in_lane && !slot.has_increment() && !inputs.is_as_old_as(age) {
            scope |= slot.waiting.contacts();
            claimed.insert(entry.id(), age);
            entries.push(entry);
        } else if age.min(inputs) != Age::NONE {
            left.insert(entry.id(), age.min(inputs));
        }
    }
    let scope = Arc::new(scope);
    let begin =
        |entry: &Entry| Task::new(entry, None, agenda.slot_mut(entry.id()).begin_increment(&scope));
    let tasks: Vec<_> = entries.into_iter().map(begin).collect();
    (!tasks.is_empty()).then_some((tasks, scope))
}

fn conclude(draft: &mut Draft<'_>, applied: &Applied<'_>, pace: Pace) {
    let Applied { task, entry, matched, .. } = applied;
    match matched {
        Ok(_) => {
            let mut causes = task.work.by_cause.clone();
            causes.push((Cause::Dependency, draft.moved_in_dependencies(entry)));
            draft.attribute(task.id, None, causes);
        }
        Err(error) if pace == Pace::Slow => start_over(draft, entry, error.to_string()),
        Err(_) => {}
    }
}

/// The segment can no longer vouch for its members, so it says so and leaves it to a rebuild.
fn start_over(draft: &mut Draft<'_>, entry: &Entry, error: String) {
    let mut segment = Segment::clone(&entry.segment);
    segment.build.invalidate();
    segment.build.last_error = Some(error);
    draft.queue_run(&mut segment, Trigger::Recovery);
    draft.save(segment);
}
