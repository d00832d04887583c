//! Running plans on ClickHouse. Rebuilds, increments, previews and checks of `verify` all come
//! through here, and differ only in their scope.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use futures::{StreamExt, TryStreamExt};
use tokio::time::Instant;

use super::agenda::{Meter, Tracker};
use crate::engine::flusher::Hold;
use crate::engine::index::Entry;
use crate::engine::{Budget, Error, Result, Tenant};
use crate::model::{ContactSet, Membership, Revision, SegmentId, Time, Workspace};
use crate::rule::{self, Leaf, Moment, Plan, Scan};
use crate::store::clickhouse::Lane;

/// Listing more contacts than this costs more than scanning everyone.
const LISTED_SCOPE: u64 = 100_000;
const CONCURRENT_SCANS: usize = 2;

/// A plan to run. Later targets that name `id` see its new answer.
#[derive(Clone)]
pub struct Target {
    pub id: SegmentId,
    pub plan: Arc<Plan>,
}

impl Target {
    pub fn of(entry: &Entry) -> Result<Self> {
        let broken = || {
            Error::precondition(
                "RULE_OUTDATED",
                format!("the rule of {:?} no longer compiles; edit it", entry.name()),
            )
        };
        Ok(Self { id: entry.id(), plan: entry.plan.clone().ok_or_else(broken)? })
    }

    /// A plan that belongs to no segment.
    pub fn unsaved(plan: Plan) -> Self {
        Self { id: SegmentId::generate(), plan: Arc::new(plan) }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Options<'a> {
    /// Everyone, if `None`.
    pub scope: Option<&'a ContactSet>,
    /// Only one contact in this many.
    pub sample: Option<u32>,
    /// In place of the present.
    pub now: Option<Time>,
    /// Take members whose expiry is due for gone, as reads do. Stored answers go by the log alone.
    pub hides_expired: bool,
    /// A pass with a scope keeps the flusher back, so that all its queries see one revision. With
    /// this, it does so for a moment even if others need the flusher.
    pub holds_firmly: bool,
    /// In place of the configured budget. A scan that goes over it is not tried in smaller pieces.
    pub short_budget: Option<Budget>,
    pub meter: Option<&'a Meter>,
}

pub struct Pass {
    pub revision: Revision,
    /// The living contacts that were looked at.
    pub scope: ContactSet,
    /// For each target, whom it selects. One target's failure is not the others'.
    pub matched: Vec<Result<ContactSet>>,
    /// For each target that another names, the members that the other took it to have.
    pub assumed: HashMap<SegmentId, ContactSet>,
    /// For each target, the time that its scans took.
    pub took: Vec<Duration>,
    /// The contacts written since `revision`.
    pub tracker: Tracker,
    /// Whether the queries saw exactly `revision`. If not, only the answers for contacts that have
    /// not been written since are sure to be of that revision.
    pub is_exact: bool,
}

type Answers = HashMap<Arc<Leaf>, (Result<ContactSet>, Duration)>;

impl Tenant {
    /// `targets` are in dependency order. Fails as a whole only if the fault is transient.
    #[tracing::instrument(name = "evaluate", skip_all, fields(targets = targets.len()))]
    pub(in crate::engine) async fn pass(
        &self,
        targets: &[Target],
        options: Options<'_>,
    ) -> Result<Pass> {
        let (revision, workspace, now, mut scope, mut named, tracker, _hold);
        {
            let index = self.index.read();
            (revision, workspace, now) = (index.revision, index.workspace.clone(), self.now());
            let living = index.contacts.living();
            scope = options.scope.map_or_else(|| living.clone(), |scope| scope & living);
            let ids: HashSet<_> =
                targets.iter().flat_map(|target| &target.plan.triggers().segments).collect();
            let pin = |id: &SegmentId| {
                (
                    *id,
                    index
                        .entry(*id)
                        .map(|entry| entry.membership.restricted_to(&scope))
                        .unwrap_or_default(),
                )
            };
            named = ids.into_iter().map(pin).collect::<HashMap<_, Membership>>();
            tracker = self.agenda.lock().track();
            _hold = options.scope.map(|_| Hold::new(self, revision, options.holds_firmly));
        }
        if let Some(one_in) = options.sample.filter(|one_in| *one_in > 1) {
            scope = tokio::task::block_in_place(|| {
                scope.iter().filter(|contact| rule::in_sample(*contact, one_in)).collect()
            });
        }

        let mut seen = HashSet::default();
        let all_leaves = targets.iter().flat_map(|target| target.plan.leaves());
        let leaves: Vec<_> =
            all_leaves.filter(|leaf| !scope.is_empty() && seen.insert(*leaf)).cloned().collect();
        let mut answers = Answers::default();
        let mut is_exact = true;
        if !leaves.is_empty() {
            self.flushed(Lane::Contacts, revision).await?;
            let moment = Moment {
                now: options.now.unwrap_or(now),
                zone: workspace.settings.time_zone.clone(),
            };
            let listed = options.scope.is_some() && scope.len() <= LISTED_SCOPE;
            answers = self
                .answer_leaves(
                    &leaves,
                    &workspace,
                    &moment,
                    Options { scope: listed.then_some(&scope), ..options },
                )
                .await?;
            is_exact = self.backlog.lock().lane(Lane::Contacts).started <= revision;
        }

        let nobody = ContactSet::new();
        let members_of = |membership: &Membership| {
            if options.hides_expired { membership.members_at(now) } else { membership.members() }
        };
        let mut members: HashMap<_, _> =
            named.iter().map(|(id, membership)| (*id, Ok(members_of(membership)))).collect();
        let (mut matched, mut took) = (Vec::new(), Vec::new());
        for Target { id, plan } in targets {
            let own = plan.leaves().iter().filter_map(|leaf| answers.get(leaf));
            took.push(own.clone().map(|(_, took)| *took).max().unwrap_or_default());
            let inputs = own
                .map(|(answer, _)| answer)
                .chain(plan.triggers().segments.iter().filter_map(|id| members.get(id)));
            let answer = match inputs.filter_map(|input| input.as_ref().err()).next() {
                Some(error) => Err(error.clone()),
                None => Ok(plan.combine(
                    &scope,
                    &|leaf| {
                        answers
                            .get(leaf)
                            .and_then(|(answer, _)| answer.as_ref().ok())
                            .unwrap_or(&nobody)
                    },
                    &|id| {
                        members
                            .get(&id)
                            .and_then(|members| members.as_ref().ok())
                            .unwrap_or(&nobody)
                    },
                )),
            };
            if let Some(membership) = named.get_mut(id) {
                let as_it_will_be = answer.clone().map(|matched| {
                    membership.rematch(matched, None, now);
                    members_of(membership)
                });
                members.insert(*id, as_it_will_be);
            }
            matched.push(answer);
        }
        let assumed = targets
            .iter()
            .filter_map(|target| Some((target.id, members.remove(&target.id)?.ok()?)))
            .collect();
        Ok(Pass { revision, scope, matched, assumed, took, tracker, is_exact })
    }

    async fn answer_leaves(
        &self,
        leaves: &[Arc<Leaf>],
        workspace: &Workspace,
        moment: &Moment,
        options: Options<'_>,
    ) -> Result<Answers> {
        let plan_scans = |leaves: &[Arc<Leaf>]| {
            rule::scans(leaves, workspace, moment, options.scope, options.sample)
        };
        let mut answers = Answers::default();
        let mut scans = plan_scans(leaves);
        while !scans.is_empty() {
            if let Some(meter) = options.meter {
                meter.queries.fetch_add(scans.len() as u32, Ordering::Relaxed);
            }
            let running = futures::stream::iter(std::mem::take(&mut scans))
                .map(|scan| self.run_scan(scan, options));
            let finished: Vec<_> = running.buffer_unordered(CONCURRENT_SCANS).try_collect().await?;
            for (leaves, outcome, took) in finished {
                match outcome {
                    Ok(sets) => answers.extend(
                        leaves.into_iter().zip(sets.into_iter().map(|set| (Ok(set), took))),
                    ),
                    // Halving finds the leaf that is to blame, and spares those that shared its scan.
                    Err(_) if leaves.len() > 1 && options.short_budget.is_none() => {
                        scans.extend(leaves.chunks(leaves.len().div_ceil(2)).flat_map(plan_scans));
                    }
                    Err(error) => answers
                        .extend(leaves.into_iter().map(|leaf| (leaf, (Err(error.clone()), took)))),
                }
            }
        }
        Ok(answers)
    }

    async fn run_scan(
        &self,
        scan: Scan,
        options: Options<'_>,
    ) -> Result<(Vec<Arc<Leaf>>, Result<Vec<ContactSet>>, Duration)> {
        let started = Instant::now();
        let budget = options.short_budget.unwrap_or(self.services.config.rule_budget);
        self.services.metrics.count_rule_query(&self.name);
        let outcome = self.clickhouse().sets(&scan.statement, scan.leaves.len(), budget).await;
        if let Some(meter) = options.meter {
            meter.queries_done.fetch_add(1, Ordering::Relaxed);
        }
        match outcome.map_err(Error::from) {
            Err(error) if error.is_transient() => Err(error),
            outcome => Ok((scan.leaves, outcome, started.elapsed())),
        }
    }
}
