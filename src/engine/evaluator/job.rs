//! One evaluation of some segments, from the first query to the commit.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use roaring::MultiOps;

use super::agenda::{Age, Work};
use super::pass::{Options, Pass, Target};
use crate::engine::index::{Entry, Index, Tier};
use crate::engine::metrics::Evaluation;
use crate::engine::writer::Draft;
use crate::engine::{Error, Result, Tenant};
use crate::model::{Cause, Contact, ContactSet, Ordinal, Revision, RunId, SegmentId};

/// Under constant writes there is always someone to catch up with. The agenda has the rest.
const CATCH_UP_PASSES: usize = 3;
/// The writer evaluates up to this many contacts itself, rather than have another query do it.
const LEFT_TO_THE_WRITER: u64 = 2_000;

/// One segment's share of a job.
pub struct Task {
    pub id: SegmentId,
    pub target: Result<Target>,
    pub generation: u32,
    pub is_inline: bool,
    /// Set if this is a rebuild.
    pub run: Option<RunId>,
    pub work: Work,
}

impl Task {
    pub fn new(entry: &Entry, run: Option<RunId>, work: Work) -> Self {
        let generation = entry.segment.build.generation;
        Self {
            id: entry.id(),
            target: Target::of(entry),
            generation,
            is_inline: entry.tier == Tier::Inline,
            run,
            work,
        }
    }

    /// The segment, unless an edit or a cancellation has made the answer pointless.
    pub fn entry<'a>(&self, index: &'a Index) -> Option<&'a Entry> {
        let is_open =
            |entry: &Entry| self.run.is_none() || entry.run.as_ref().map(|run| run.id) == self.run;
        index
            .entry(self.id)
            .filter(|entry| entry.segment.build.generation == self.generation && is_open(entry))
    }
}

/// What a job did to one segment, for whoever finishes the commit.
pub struct Applied<'a> {
    pub task: &'a Task,
    pub entry: &'a Entry,
    pub took: std::time::Duration,
    /// The contacts that the rule now holds for, among those looked at.
    pub matched: Result<u64>,
    /// The revision at which the job began.
    pub revision: Revision,
    /// The contacts that were written while the job ran.
    pub written: &'a ContactSet,
}

/// What a job knows once it has the writer's turn.
struct Findings {
    pass: Pass,
    /// The contacts that were written while it ran.
    written: ContactSet,
    /// Those of them that inline segments have to evaluate again, and how they are now.
    to_redo: ContactSet,
    redone: HashMap<Ordinal, Contact>,
}

impl Tenant {
    /// Evaluates `tasks`, which are in dependency order, and commits the differences along with
    /// whatever `conclude` adds. Returns the segments whose answers were taken.
    pub(super) async fn run_job(
        self: &Arc<Self>,
        tasks: &[Task],
        options: Options<'_>,
        cause: impl Fn(&Entry) -> Cause,
        conclude: impl FnMut(&mut Draft<'_>, Applied<'_>),
    ) -> Result<HashSet<SegmentId>> {
        let all_outdated = self.until(|| {
            let index = self.index.read();
            tasks.iter().all(|task| task.entry(&index).is_none()).then_some(())
        });
        let started = std::time::Instant::now();
        let pass = tokio::select! {
            pass = self.evaluate(tasks, options) => pass,
            outdated = all_outdated => return outdated.map(|()| HashSet::default()),
        };

        let tier =
            if options.scope.is_some() { Evaluation::Incremental } else { Evaluation::Rebuild };
        let errors =
            pass.as_ref().map_or(1, |pass| pass.matched.iter().filter(|set| set.is_err()).count());
        self.services.metrics.time_evaluation(tier, started.elapsed(), errors as u64);
        let pass = pass?;

        // From here on nothing more is written, so `written` is complete.
        let turn = self.take_turn().await?;
        let written = pass.tracker.written() & self.index.read().contacts.living();
        let any_inline = {
            let index = self.index.read();
            tasks
                .iter()
                .filter_map(|task| task.entry(&index))
                .any(|entry| entry.tier == Tier::Inline)
        };
        let to_redo = match (any_inline, options.scope) {
            (false, _) => ContactSet::new(),
            (true, Some(_)) => &written & &pass.scope,
            (true, None) => written.clone(),
        };
        let redone = turn.contacts(&to_redo).await?;

        let findings = Findings { pass, written, to_redo, redone };
        let (answered, proposal) =
            turn.draft(|draft| Ok(self.put_answers(draft, tasks, &findings, cause, conclude)))?;
        // With no time limit: the job must not be released before its outcome is known.
        turn.land(proposal).await?;
        Ok(answered)
    }

    /// Returns the segments whose answers it took. Those that find no room are evaluated again.
    fn put_answers(
        &self,
        draft: &mut Draft<'_>,
        tasks: &[Task],
        findings: &Findings,
        cause: impl Fn(&Entry) -> Cause,
        mut conclude: impl FnMut(&mut Draft<'_>, Applied<'_>),
    ) -> HashSet<SegmentId> {
        let (index, Findings { pass, written, to_redo, redone }) = (draft.index, findings);
        let scope = &pass.scope & index.contacts.living();
        draft.inherit(tasks.iter().map(|task| task.work.age).fold(Age::NONE, Age::min));
        let (mut answered, mut dropped) = (HashSet::default(), HashSet::default());
        // For each segment, those whom an override or a write has kept from doing what its dependents assumed.
        let mut misjudged: HashMap<SegmentId, ContactSet> = HashMap::default();
        let mut bytes = 0;
        for ((task, matched), &took) in tasks.iter().zip(&pass.matched).zip(&pass.took) {
            // An answer that assumed another, which is not taken, is worth nothing.
            let entry = task
                .entry(index)
                .filter(|_| bytes <= self.services.config.commit_bytes)
                .filter(|entry| !entry.dependencies().any(|named| dropped.contains(&named)));
            if entry.is_none() || matched.is_err() {
                dropped.insert(task.id);
            } else {
                answered.insert(task.id);
            }
            let Some(entry) = entry else { continue };
            let matched = matched.clone().map(|matched| {
                let mut kept = ContactSet::new();
                if entry.definition().is_live() {
                    kept = entry.dependencies().filter_map(|named| misjudged.get(&named)).union();
                    draft.defer(task.id, Cause::Dependency, kept.clone());
                }
                if task.run.is_some() && entry.is_following() {
                    kept |= self.agenda.lock().slot_mut(task.id).left_to_increments();
                } else {
                    draft.mark_answered(task.id, scope.clone());
                }
                Answer { scope: &scope, matched, kept, to_redo, redone }.put(
                    draft,
                    entry,
                    cause(entry),
                )
            });
            bytes += draft.bytes_of(task.id);
            if let Some(assumed) = pass.assumed.get(&task.id) {
                misjudged.insert(task.id, (assumed ^ draft.members_among(entry, &scope)) & &scope);
            }
            conclude(
                draft,
                Applied { task, entry, took, matched, revision: pass.revision, written },
            );
        }
        answered
    }

    /// Runs the plans, then runs them again for the contacts that were written meanwhile.
    async fn evaluate(&self, tasks: &[Task], options: Options<'_>) -> Result<Pass> {
        let targets: Vec<_> = tasks.iter().filter_map(|task| task.target.clone().ok()).collect();
        let mut pass = self.pass(&targets, options).await?;
        for round in 0..CATCH_UP_PASSES {
            let mut written = pass.tracker.written();
            if options.scope.is_some() {
                written &= &pass.scope;
            }
            // An increment need not be up to date, only true of some revision. A rebuild is both.
            let is_good_enough = pass.is_exact && (options.scope.is_some() || round > 0);
            let writer_can_finish =
                tasks.iter().all(|task| task.is_inline) && written.len() <= LEFT_TO_THE_WRITER;
            if written.is_empty() || is_good_enough || writer_can_finish {
                break;
            }
            let newer = self
                .pass(&targets, Options { scope: Some(&written), holds_firmly: true, ..options })
                .await?;
            pass = overlay(pass, newer);
        }

        for (position, task) in tasks.iter().enumerate() {
            if let Err(error) = &task.target {
                pass.matched.insert(position, Err(error.clone()));
                pass.took.insert(position, Default::default());
            }
        }
        Ok(pass)
    }
}

/// `older`, with the answers of `newer` for those contacts that it looked at again.
fn overlay(older: Pass, newer: Pass) -> Pass {
    let merge = |(old, new): (Result<ContactSet>, Result<ContactSet>)| {
        Ok::<_, Error>((old? - &newer.scope) | new?)
    };
    // Those written after `older` was last asked, but before `newer` began, were not looked at again.
    newer.tracker.include(older.tracker.written() - &newer.scope);
    let mut assumed = older.assumed;
    for (id, members) in &mut assumed {
        *members -= &newer.scope;
        newer.assumed.get(id).into_iter().for_each(|again| *members |= again);
    }
    Pass {
        assumed,
        matched: older.matched.into_iter().zip(newer.matched).map(merge).collect(),
        scope: older.scope | &newer.scope,
        took: older.took,
        revision: older.revision,
        ..newer
    }
}

/// What the queries said of one segment, and where that is out of date.
struct Answer<'a> {
    scope: &'a ContactSet,
    matched: ContactSet,
    /// The contacts whose stored answers stay, because an increment has them in hand.
    kept: ContactSet,
    /// An inline segment must be right as of this very commit, so it evaluates these again.
    to_redo: &'a ContactSet,
    redone: &'a HashMap<Ordinal, Contact>,
}

impl Answer<'_> {
    /// Returns the number matched.
    fn put(self, draft: &mut Draft<'_>, entry: &Entry, cause: Cause) -> u64 {
        let kept = self.kept & self.scope;
        let mut matched =
            ((self.matched & self.scope) - &kept) | (kept & &entry.membership.matched);
        let mut scope = self.scope.clone();
        if let (Tier::Inline, Some(plan)) = (&entry.tier, &entry.plan) {
            matched -= self.to_redo;
            matched |= draft.match_in_process(plan, self.to_redo, self.redone);
            scope |= self.to_redo;
        }
        let count = matched.len();
        draft.rematch(entry, cause, &scope, matched);
        count
    }
}
