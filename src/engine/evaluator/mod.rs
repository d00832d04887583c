//! Tiers 2 and 3: whatever the writer cannot answer by itself.
//!
//! Evaluation takes time, and never holds the writer's turn while it does. So an answer is checked
//! when it is committed: one for an outdated rule is dropped, a deleted contact is left out, and
//! contacts written in the meantime are looked at again.

mod agenda;
mod increments;
mod job;
mod pass;
mod rebuilds;

use std::sync::Arc;

use foldhash::HashSet;

use self::agenda::Slot;
pub use self::agenda::{Age, Agenda, Work};
use self::increments::Pace;
use self::job::Task;
pub use self::pass::{Options, Pass, Target};
pub use self::rebuilds::is_paused;
use super::tasks::Tasks;
use super::{Result, Tenant};
use crate::model::SegmentId;

/// A workspace's share of the pool: one long rebuild leaves room for others, and no more.
const REBUILDS_PER_WORKSPACE: usize = 2;

impl Tenant {
    pub(super) fn start_evaluator(self: &Arc<Self>, tasks: &Tasks) {
        self.repeat(tasks, "recover", Self::recover);
        for pace in [Pace::Quick, Pace::Clock, Pace::Slow] {
            self.repeat(tasks, "follow changes", move |tenant| tenant.next_increment(pace));
        }
        for _ in 0..REBUILDS_PER_WORKSPACE {
            self.repeat(tasks, "rebuild", Self::next_rebuild);
        }
    }

    /// Ends a job, whose `outcome` names the segments that it answered for.
    fn release(
        &self,
        tasks: &[Task],
        outcome: &Result<HashSet<SegmentId>>,
        end: impl Fn(SegmentId, &mut Slot, bool),
    ) {
        {
            let index = self.index.read();
            let mut agenda = self.agenda.lock();
            for task in tasks {
                let answered = outcome.as_ref().is_ok_and(|answered| answered.contains(&task.id));
                let slot = agenda.slot_mut(task.id);
                end(task.id, slot, answered);
                slot.evaluated_at = slot.evaluated_at.max(answered.then(|| self.now()));
            }

            agenda.drop_unwanted(&index);
            agenda.trouble = outcome.as_ref().err().cloned();
        }
        self.notify();
    }
}
