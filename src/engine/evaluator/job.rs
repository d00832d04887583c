//! One evaluation of some segments, from the first query to the commit.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::agenda::{Age, Work};
use super::pass::{Options, Pass, Target};
use crate::engine::index::{Entry, Index, Tier};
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

impl Tenant {
    /// Evaluates `tasks`, which are in dependency order, and commits the differences along with
    /// whatever `conclude` adds. Returns the segments whose answers were taken.
    pub(super) async fn run_job(
        self: &Arc<Self>,
        tasks: &[Task],
        options: Options<'_>,
        cause: impl Fn(&Entry) -> Cause,
        mut conclude: impl FnMut(&mut Draft<'_>, Applied<'_>),
    ) -> Result<HashSet<SegmentId>> {
        let all_outdated = self.until(|| {
            let index = self.index.read();
            tasks.iter().all(|task| task.entry(&index).is_none()).then_some(())
        });
        let pass = tokio::select! {
            pass = self.evaluate(tasks, options) => pass?,
            outdated = all_outdated => return outdated.map(|()| HashSet::default()),
        };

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
        let redone = self.current_contacts(&to_redo).await?;

        let (answered, proposal) = turn.draft(|draft| {
            let index = draft.index;
            let scope = &pass.scope & index.contacts.living();
            draft.inherit(tasks.iter().map(|task| task.work.age).fold(Age::NONE, Age::min));
            let (mut answered, mut dropped) = (HashSet::default(), HashSet::default());
            for ((task, matched), took) in tasks.iter().zip(pass.matched).zip(pass.took) {
                // An answer that assumed another, which is not taken, is worth nothing.
                let entry = task
                    .entry(index)
                    .filter(|entry| !entry.dependencies().any(|named| dropped.contains(&named)));
                if entry.is_none() || matched.is_err() {
                    dropped.insert(task.id);
                } else {
                    answered.insert(task.id);
                }
                let Some(entry) = entry else { continue };
                let matched = matched.map(|matched| {
                    draft.mark_answered(task.id, &scope - &written);
                    take_answer(
                        draft,
                        entry,
                        cause(entry),
                        (scope.clone(), matched & &scope),
                        (&to_redo, &redone),
                    )
                });
                conclude(
                    draft,
                    Applied {
                        task,
                        entry,
                        took,
                        matched,
                        revision: pass.revision,
                        written: &written,
                    },
                );
            }
            Ok(answered)
        })?;
        turn.commit(proposal).await?;
        Ok(answered)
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
                .pass(&targets, Options { scope: Some(&written), hold: true, ..options })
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
    Pass {
        matched: older.matched.into_iter().zip(newer.matched).map(merge).collect(),
        scope: older.scope | &newer.scope,
        took: older.took,
        revision: older.revision,
        ..newer
    }
}

/// Puts a segment's answer into the draft, and returns the number matched. An inline segment must
/// be right as of this very commit, so for it the contacts written since are evaluated here.
fn take_answer(
    draft: &mut Draft<'_>,
    entry: &Entry,
    cause: Cause,
    (mut scope, mut matched): (ContactSet, ContactSet),
    (to_redo, contacts): (&ContactSet, &HashMap<Ordinal, Contact>),
) -> u64 {
    if let (Tier::Inline, Some(plan)) = (&entry.tier, &entry.plan) {
        matched -= to_redo;
        matched |= draft.match_in_process(plan, to_redo, contacts);
        scope |= to_redo;
    }
    let count = matched.len();
    draft.rematch(entry, cause, &scope, matched);
    count
}
