//! Waiting until segments reflect a revision and the present moment.

use std::time::Duration;

use foldhash::HashMap;

use super::evaluator::is_paused;
use super::index::{Entry, Index};
use super::{Result, SegmentName, Tenant};
use crate::model::{Caller, Revision, SegmentId, Time, Trigger};

const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    Segments,
    ClickHouse,
}

/// What a wait ended without.
#[derive(Clone, Debug, Default)]
pub struct Outstanding {
    /// Each with the reason.
    pub segments: Vec<(SegmentName, String)>,
    pub timed_out: bool,
}

/// Why a segment does not reflect something yet.
pub(super) enum Lag {
    /// Waiting will cure it.
    Working,
    Stuck(String),
}

impl Tenant {
    /// Returns a revision at which the wait was over. It cannot fail: what it waits on is
    /// committed, and the caller must hear so.
    pub(super) async fn settle(&self, revision: Revision, wait: Wait) -> (Revision, Outstanding) {
        let now = self.now();
        {
            let awaited = &mut self.agenda.lock().awaited;
            *awaited = (awaited.0.max(revision), awaited.1.max(now));
        }
        self.notify();
        let mut lagging = Vec::new();
        let waiting = async {
            self.until(|| {
                let index = self.index.read();
                let lags = self.lags(&index, revision, now);
                let is_over = lags.values().all(|lag| matches!(lag, Lag::Stuck(_)));
                let reason = |lag| {
                    if let Lag::Stuck(reason) = lag {
                        reason
                    } else {
                        "it is still being evaluated".to_owned()
                    }
                };
                lagging = lags
                    .into_iter()
                    .filter_map(|(id, lag)| Some((SegmentName::of(index.entry(id)?), reason(lag))))
                    .collect();
                is_over.then_some(())
            })
            .await?;
            match wait {
                Wait::ClickHouse => self.flushed_to_head().await,
                Wait::Segments => Ok(self.revision()),
            }
        };
        let reached =
            tokio::time::timeout(PATIENCE, self.as_writer(waiting)).await.ok().and_then(Result::ok);
        lagging.sort();
        (
            reached.unwrap_or(revision),
            Outstanding { segments: lagging, timed_out: reached.is_none() },
        )
    }

    /// Pauses for up to `longest`, unless someone is waiting for what is not done.
    pub(super) async fn let_work_gather(&self, longest: Duration) -> Result<()> {
        let is_awaited = || {
            let agenda = self.agenda.lock();
            let (revision, time) = agenda.awaited;
            agenda.oldest().reaches(revision, time) || self.timetable.lock().through() < time
        };
        let woken = self.until(|| is_awaited().then_some(()));
        tokio::time::timeout(longest, woken).await.unwrap_or(Ok(()))
    }

    /// Like [`Tenant::settle`], naming only the segments that the caller sees.
    pub async fn settle_for(
        &self,
        revision: Revision,
        wait: Wait,
        caller: &Caller,
    ) -> (Revision, Outstanding) {
        let (revision, mut outstanding) = self.settle(revision, wait).await;
        let index = self.index.read();
        outstanding.segments.retain(|(segment, _)| {
            index.entry(segment.id).is_some_and(|entry| caller.sees(&entry.segment))
        });
        (revision, outstanding)
    }

    /// The segments that do not reflect `revision` and the time up to `now`.
    pub(super) fn lags(
        &self,
        index: &Index,
        revision: Revision,
        now: Time,
    ) -> HashMap<SegmentId, Lag> {
        let agenda = self.agenda.lock();
        let clock_is_behind = self.timetable.lock().through() < now;
        let mut lags = HashMap::default();
        for entry in index.in_dependency_order() {
            let is_timed = entry
                .plan
                .as_ref()
                .is_some_and(|plan| plan.triggers().daily || !plan.triggers().edges.is_empty());
            let is_behind = entry.is_following()
                && (agenda.age_of(entry).reaches(revision, now) || (is_timed && clock_is_behind));
            let is_due = entry.membership.next_expiry().is_some_and(|due| due <= now)
                || self
                    .next_rebuild_of(index, entry)
                    .is_some_and(|(due, why)| due <= now && why == Trigger::Schedule);
            let lag = rebuild_lag(index, entry, revision, now, &lags)
                .or((is_behind || is_due).then_some(Lag::Working));
            lags.extend(lag.map(|lag| match (lag, &agenda.trouble) {
                (Lag::Working, Some(error)) => (entry.id(), Lag::Stuck(error.public_message())),
                (lag, _) => (entry.id(), lag),
            }));
        }
        lags
    }
}

fn rebuild_lag(
    index: &Index,
    entry: &Entry,
    revision: Revision,
    now: Time,
    lags: &HashMap<SegmentId, Lag>,
) -> Option<Lag> {
    let build = &entry.segment.build;
    let is_frozen = entry.definition().is_live() && !entry.is_following();
    let awaited = entry.run.as_ref().filter(|run| match run.trigger {
        _ if is_frozen => true,
        Trigger::Audit => false,
        Trigger::Schedule => run.queued_at <= now || run.queued_revision > revision,
        _ => run.queued_revision <= revision,
    });
    let error = build.last_error.as_deref().unwrap_or("unknown error");
    let is_stuck =
        |named: &&Entry| named.is_pending() && !matches!(lags.get(&named.id()), Some(Lag::Working));
    let reason = match awaited {
        Some(run) if is_paused(index, run) => "evaluation is paused".to_owned(),
        Some(run) if run.failures > 0 => {
            format!("its rebuild failed and will be tried again: {error}")
        }
        Some(_) => match entry.dependencies().filter_map(|id| index.entry(id)).find(is_stuck) {
            Some(named) => format!("it names {:?}, which is not built", named.name()),
            None => return Some(Lag::Working),
        },
        None if !is_frozen => return None,
        None if build.has_failed() => format!("it has failed: {error}"),
        None if index.workspace.settings.paused => "evaluation is paused".to_owned(),
        None => "its rebuild was cancelled".to_owned(),
    };
    Some(Lag::Stuck(reason))
}
