//! Asking for rebuilds, following them and calling them off.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures::Stream;
use tokio::sync::broadcast::error::RecvError;

use super::index::Entry;
use super::rates::Costly;
use super::settle::Lag;
use super::writer::Draft;
use super::{Error, RequestKey, Result, Tenant, Written};
use crate::model::{Caller, Invalid, Run, RunId, RunState, Segment, SegmentId, Trigger, limits};
use crate::store::mongo::RunFilter;

pub struct RunStatus {
    pub run: Run,
    /// While it is running: the share of its queries that are done.
    pub progress: Option<f64>,
}

impl Tenant {
    /// Rebuilds the segments named, or all that have anything to rebuild.
    pub async fn rebuild(
        self: &Arc<Self>,
        segments: Option<&[String]>,
        caller: &Caller,
        key: Option<RequestKey>,
    ) -> Result<Written<Vec<RunId>>> {
        Invalid::check_limit(
            "segments",
            segments.map_or(0, <[_]>::len),
            limits::SEGMENTS,
            "names",
        )?;
        self.spend(Costly::Rebuild).await?;
        self.transact(key, |draft| {
            let index = draft.index;
            let mut entries: Vec<&Entry> = match segments {
                Some(names) => names.iter().map(|name| index.require_to_act(name, caller)).collect::<Result<_>>()?,
                None => index.entries().filter(|entry| entry.definition().is_evaluated() && caller.may_act_on(&entry.segment)).collect(),
            };
            let mut seen = foldhash::HashSet::default();
            entries.retain(|entry| seen.insert(entry.id()));
            if let Some(entry) = entries.iter().find(|entry| !entry.definition().is_evaluated()) {
                let message = format!("segment {:?} has nothing to rebuild: it is not an active, stored segment with a rule", entry.name());
                return Err(Error::precondition("NOTHING_TO_REBUILD", message));
            }
            Ok(entries.into_iter().map(|entry| request_run(draft, entry, Trigger::Request)).collect())
        })
        .await
    }

    /// Rebuilds a segment for a read, and returns once that is done.
    pub(super) async fn refresh(self: &Arc<Self>, id: SegmentId, trigger: Trigger) -> Result<()> {
        let queued = self
            .transact(None, |draft| Ok(request_run(draft, draft.index.require_id(id)?, trigger)))
            .await?;
        self.until(|| {
            let index = self.index.read();
            let entry = index.entry(id).filter(|entry| entry.run.is_some());
            match entry
                .map(|entry| (entry, self.lags(&index, queued.revision, self.now()).remove(&id)))
            {
                Some((entry, Some(Lag::Stuck(reason)))) => {
                    let message =
                        format!("segment {:?} cannot be refreshed: {reason}", entry.name());
                    let trouble = self.agenda.lock().trouble.clone();
                    Some(Err(trouble.unwrap_or(Error::precondition("REBUILD_FAILED", message))))
                }
                Some((_, Some(Lag::Working))) => None,
                _ => Some(Ok(())),
            }
        })
        .await?
    }

    /// Cancels one run, or all that are open. A segment that was waiting for one stays as it is.
    pub async fn cancel_runs(
        self: &Arc<Self>,
        run: Option<RunId>,
        caller: &Caller,
        key: Option<RequestKey>,
    ) -> Result<Written<Vec<RunId>>> {
        let cancelled = self
            .transact(key, |draft| {
                let is_chosen = |entry: &&Entry| {
                    entry.run.as_ref().is_some_and(|open| run.is_none_or(|run| run == open.id))
                };
                for entry in draft.index.seen_by(caller).filter(is_chosen) {
                    if run.is_some() || caller.may_act_on(&entry.segment) {
                        draft.cancel_run(entry.require_right(caller)?);
                    }
                }
                Ok(draft.commit.runs.iter().map(|run| run.id).collect::<Vec<_>>())
            })
            .await?;
        if let Some(run) = run.filter(|_| cancelled.value.is_empty()) {
            self.run(run, caller).await?;
            return Err(Error::precondition(
                "RUN_FINISHED",
                format!("run {run} has finished already"),
            ));
        }
        Ok(cancelled)
    }

    pub async fn run(&self, id: RunId, caller: &Caller) -> Result<RunStatus> {
        match self.mongo().run(self.id, id).await? {
            Some(run) if self.shows_segment(run.segment, caller).await? => Ok(self.run_status(run)),
            _ => Err(Error::not_found("run", &id.to_string())),
        }
    }

    /// Newest first.
    pub async fn runs(
        &self,
        segment: Option<SegmentId>,
        only_open: bool,
        before: Option<RunId>,
        limit: usize,
        caller: &Caller,
    ) -> Result<Vec<RunStatus>> {
        let segments = match segment {
            None if !caller.sees_all => {
                Some(self.segments_since(0, caller).await?.into_iter().collect())
            }
            one => one.map(|segment| vec![segment]),
        };
        let filter = RunFilter { segments, state: only_open.then_some(RunState::Open), before };
        Ok(self
            .mongo()
            .runs(self.id, filter, limit)
            .await?
            .into_iter()
            .map(|run| self.run_status(run))
            .collect())
    }

    pub(super) fn run_status(&self, mut run: Run) -> RunStatus {
        let meter = self.agenda.lock().slot(run.segment).and_then(|slot| slot.rebuild().cloned());
        let progress = meter.filter(|_| run.state == RunState::Open).map(|meter| {
            run.started_at = Some(meter.started_at);
            // The commit counts as one more step.
            f64::from(meter.queries_done.load(Ordering::Relaxed))
                / f64::from(meter.queries.load(Ordering::Relaxed) + 1)
        });
        RunStatus { run, progress }
    }

    /// Every run that finishes from now on. The stream ends with an error, or not at all.
    pub fn finished_runs(&self) -> impl Stream<Item = Result<Run>> + use<> {
        let state = (self.finished_runs.subscribe(), self.tasks.ended.clone());
        futures::stream::try_unfold(state, |(mut runs, closed)| async move {
            match closed.run_until_cancelled(runs.recv()).await {
                Some(Ok(run)) => Ok(Some((run, (runs, closed)))),
                Some(Err(RecvError::Lagged(_))) => Err(Error::Lagged),
                Some(Err(RecvError::Closed)) | None => Err(Error::Closed),
            }
        })
    }
}

/// A run that is open will do, unless it is waiting to retry. A request takes it over, which also
/// gets it past a pause.
fn request_run(draft: &mut Draft<'_>, entry: &Entry, trigger: Trigger) -> RunId {
    if let Some(open) = entry.run.as_ref().filter(|open| open.failures == 0) {
        if trigger == Trigger::Request {
            let is_automatic =
                matches!(open.trigger, Trigger::Audit | Trigger::Schedule | Trigger::Read);
            let trigger = if is_automatic || draft.index.workspace.settings.paused {
                trigger
            } else {
                open.trigger
            };
            draft.commit.runs.push(Run {
                trigger,
                wanted_revision: draft.revision(),
                ..open.clone()
            });
        }
        return open.id;
    }
    let mut segment = Segment::clone(&entry.segment);
    let run = draft.queue_run(&mut segment, trigger);
    draft.save(segment);
    run
}
