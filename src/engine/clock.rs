//! Changes that come with no write: a window's edge passes, a day ends, a match or a pin expires,
//! or a schedule calls for a rebuild.
//!
//! Nothing here polls ClickHouse for answers. The clock asks once, for the next quarter of an hour,
//! *when* someone's answer may change, and sleeps until then.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use roaring::MultiOps;

use super::evaluator::{Age, Work};
use super::index::{Entry, Index};
use super::{Result, Tenant};
use crate::model::{Cause, Commit, ContactSet, Day, Ordinal, Segment, Time, Trigger, Zone};
use crate::rule::{self, Edge};
use crate::store::clickhouse::Lane;

const LOOK_AHEAD: Duration = Duration::from_secs(15 * 60);
/// The next look starts when this much of the last is left.
const LOOK_AGAIN: Duration = Duration::from_secs(5 * 60);
/// Expiries that follow each other closely share a commit.
const TICK_PAUSE: Duration = Duration::from_millis(50);
/// Edges wait longer for company, since they cost queries.
const EDGE_PAUSE: Duration = Duration::from_millis(600);

/// Keeps a commit small when many schedules fall due together. The next tick has the rest.
const RUNS_PER_TICK: usize = 200;

/// A moment at which a contact crosses an edge.
pub struct Appointment {
    pub due: Time,
    pub edge: Arc<Edge>,
    pub contact: Ordinal,
}

type Appointments = BTreeMap<(Time, Arc<Edge>), ContactSet>;

pub struct Timetable {
    appointments: Appointments,
    /// For each edge, the moment up to which ClickHouse has been asked.
    scanned: BTreeMap<Arc<Edge>, Time>,
    /// Writes report their own moments up to here, since the clock will not look there again.
    horizon: Time,
    zone: Zone,
    /// The start of the first day whose coming has not been handed over.
    next_day: Time,
    /// Rises when a look that is under way can no longer be trusted.
    version: u64,
}

impl Timetable {
    /// Everything up to `through` has been dealt with.
    pub fn new(index: &Index, through: Time) -> Self {
        let zone = index.workspace.settings.time_zone.clone();
        Self {
            appointments: BTreeMap::new(),
            scanned: index.edges.iter().map(|edge| (edge.clone(), through)).collect(),
            horizon: through,
            next_day: start_of_next_day(&zone, through),
            zone,
            version: 0,
        }
    }

    pub fn horizon(&self) -> Time {
        self.horizon
    }

    fn next_due(&self) -> Time {
        self.appointments.keys().next().map_or(self.next_day, |(due, _)| self.next_day.min(*due))
    }

    /// The moment up to which everything has been handed to the evaluator.
    pub fn through(&self) -> Time {
        self.scanned.values().copied().fold(Time(self.next_due().0 - 1), Time::min)
    }

    /// The contacts whose moment has come but has not been handed over.
    pub fn due_by(&self, now: Time, everyone: &ContactSet) -> ContactSet {
        if self.next_day <= now || self.scanned.values().any(|scanned| *scanned < now) {
            return everyone.clone();
        }
        self.appointments
            .iter()
            .take_while(|((due, _), _)| *due <= now)
            .map(|(_, contacts)| contacts)
            .union()
    }

    pub fn follow(&mut self, index: &Index, commit: &Commit, appointments: Vec<Appointment>) {
        for Appointment { due, edge, contact } in appointments {
            self.appointments.entry((due, edge)).or_default().insert(contact);
        }
        if commit.segments.is_empty()
            && commit.deleted_segments.is_empty()
            && commit.workspace.is_none()
        {
            return;
        }
        let zone = &index.workspace.settings.time_zone;
        if *zone != self.zone {
            // Dates start at other moments now. The segments concerned are being rebuilt.
            self.scanned.values_mut().for_each(|scanned| *scanned = commit.time.min(*scanned));
            (self.zone, self.next_day) = (zone.clone(), start_of_next_day(zone, commit.time));
            self.version += 1;
        }
        if self.scanned.extract_if(.., |edge, _| !index.edges.contains(edge)).count() > 0 {
            self.version += 1;
        }
        for edge in &index.edges {
            self.scanned.entry(edge.clone()).or_insert(commit.time);
        }
    }
}

fn start_of_next_day(zone: &Zone, time: Time) -> Time {
    // Where clocks go back across midnight, the next day may have started once already.
    (1..=2)
        .map(|days| zone.start_of(Day(zone.day_of(time).0 + days)))
        .find(|start| *start > time)
        .unwrap_or(time + LOOK_AHEAD)
}

impl Tenant {
    pub(super) async fn look_ahead(self: Arc<Self>) -> Result<()> {
        self.until_or_at(|| {
            match self.timetable.lock().scanned.values().min().map(|scanned| *scanned - LOOK_AGAIN)
            {
                Some(time) if time <= self.now() => Ok(()),
                later => Err(later),
            }
        })
        .await?;

        // With the turn, every write is either in ClickHouse at `revision`, or knows the new horizon.
        let turn = self.take_turn().await?;
        let (now, revision, workspace) = (turn.time, turn.revision(), self.workspace());
        let mut by_start: BTreeMap<Time, Vec<Arc<Edge>>> = BTreeMap::new();
        let (horizon, version) = {
            let mut timetable = self.timetable.lock();
            if timetable.horizon - LOOK_AGAIN <= now {
                timetable.horizon = now + LOOK_AHEAD;
            }
            for (edge, scanned) in
                timetable.scanned.iter().filter(|(_, scanned)| **scanned < timetable.horizon)
            {
                by_start.entry(*scanned).or_default().push(edge.clone());
            }
            (timetable.horizon, timetable.version)
        };
        drop(turn);
        self.flushed(Lane::Contacts, revision).await?;

        let mut found = Appointments::new();
        for (after, edges) in &by_start {
            let plain: Vec<Edge> = edges.iter().map(|edge| Edge::clone(edge)).collect();
            for statement in rule::edge_scans(&plain, &workspace, *after, horizon) {
                self.services.metrics.count_rule_query(&self.name);
                let note = |edge: usize, contact, due| {
                    // What is past is all due at once, so it takes one set however long the downtime.
                    let due = if due <= now { Time(after.0 + 1) } else { due };
                    if let Some(edge) = edges.get(edge) {
                        found.entry((due, edge.clone())).or_default().insert(contact);
                    }
                };
                self.clickhouse().moments(&statement, note).await?;
            }
        }

        {
            let mut timetable = self.timetable.lock();
            if timetable.version == version {
                found.into_iter().for_each(|(key, contacts)| {
                    *timetable.appointments.entry(key).or_default() |= contacts
                });
                timetable
                    .scanned
                    .extend(by_start.into_values().flatten().map(|edge| (edge, horizon)));
            }
        }
        self.notify();
        Ok(())
    }

    /// Waits for an expiry or a scheduled rebuild to fall due, or for the moment that `also` gives.
    async fn until_due(&self, also: impl Fn() -> Option<Time>) -> Result<()> {
        self.until_or_at(|| {
            let index = self.index.read();
            let rebuilds = index
                .entries()
                .filter_map(|entry| self.next_rebuild_of(&index, entry))
                .map(|(time, _)| time);
            match rebuilds.chain(index.next_expiry()).chain(also()).min() {
                Some(next) if next <= self.now() => Ok(()),
                later => Err(later),
            }
        })
        .await
    }

    pub(super) async fn tick(self: Arc<Self>) -> Result<()> {
        self.until_due(|| Some(self.timetable.lock().next_due())).await?;

        // Taking the turn commits the expiries. It also means that no write that was evaluated
        // before midnight is still on its way into the index.
        let turn = self.take_turn().await?;
        self.hand_over(turn.time);
        let ((), proposal) = turn.draft(|draft| {
            for entry in draft.index.in_dependency_order() {
                if draft.commit.runs.len() < RUNS_PER_TICK
                    && let Some((_, trigger)) = self
                        .next_rebuild_of(draft.index, entry)
                        .filter(|(time, _)| *time <= draft.time())
                {
                    let mut segment = Segment::clone(&entry.segment);
                    draft.queue_run(&mut segment, trigger);
                    draft.save(segment);
                }
            }
            Ok(())
        })?;
        turn.commit(proposal).await?;
        self.notify();
        tokio::time::sleep(TICK_PAUSE).await;
        tokio::select! {
            outcome = self.let_work_gather(EDGE_PAUSE) => outcome,
            outcome = self.until_due(|| None) => outcome,
        }
    }

    /// Puts the contacts whose moment has come on the agenda of the segments that it concerns.
    fn hand_over(&self, now: Time) {
        let index = self.index.read();
        let (mut agenda, mut timetable) = (self.agenda.lock(), self.timetable.lock());
        let age = Age::of_moment(timetable.next_due());
        let mut by_edge: BTreeMap<Arc<Edge>, ContactSet> = BTreeMap::new();
        while let Some(first) =
            timetable.appointments.first_entry().filter(|first| first.key().0 <= now)
        {
            let ((_, edge), contacts) = first.remove_entry();
            *by_edge.entry(edge).or_default() |= contacts;
        }
        let is_new_day = timetable.next_day <= now;
        if is_new_day {
            timetable.next_day = start_of_next_day(&timetable.zone, now);
        }
        for entry in index.entries() {
            let Some(triggers) = entry.plan.as_ref().map(|plan| plan.triggers()) else { continue };
            let contacts = match is_new_day && triggers.daily {
                true => index.contacts.living().clone(),
                false => triggers.edges.iter().filter_map(|edge| by_edge.get(edge)).union(),
            };
            if !contacts.is_empty() {
                agenda.add(entry, Work::new(Cause::Clock, contacts, age));
            }
        }
    }

    /// The first moment up to `latest` at which the clock has anything to do but an audit. If one
    /// before `soon` is known already, ClickHouse is not asked.
    pub(super) async fn first_moment_due(&self, soon: Time, latest: Time) -> Result<Time> {
        let (now, workspace) = (self.now(), self.workspace());
        let (mut first, edges) = {
            let index = self.index.read();
            let timetable = self.timetable.lock();
            let is_daily = |entry: &Entry| {
                entry.is_following()
                    && entry.plan.as_ref().is_some_and(|plan| plan.triggers().daily)
            };
            let rebuilds = index.entries().filter_map(|entry| self.next_rebuild_of(&index, entry));
            let moments = rebuilds
                .filter_map(|(time, trigger)| (trigger != Trigger::Audit).then_some(time))
                .chain(index.next_expiry())
                .chain(timetable.appointments.keys().next().map(|(due, _)| *due))
                .chain(index.entries().any(is_daily).then_some(timetable.next_day));
            let edges: Vec<_> = index.edges.iter().map(|edge| Edge::clone(edge)).collect();
            (moments.fold(latest, Time::min), edges)
        };
        if first >= soon {
            for statement in rule::edge_scans(&edges, &workspace, now, first) {
                self.clickhouse().moments(&statement, |_, _, due| first = first.min(due)).await?;
            }
        }
        Ok(first)
    }

    /// When the segment is next to be rebuilt without anyone asking, and why.
    pub(super) fn next_rebuild_of(&self, index: &Index, entry: &Entry) -> Option<(Time, Trigger)> {
        let build = &entry.segment.build;
        if index.workspace.settings.paused
            || entry.run.is_some()
            || build.has_failed()
            || !entry.definition().is_evaluated()
        {
            return None;
        }
        let audit = self.services.config.audit_interval.filter(|_| entry.is_following());
        let audit = audit.map(|interval| (build.queued_at + interval, Trigger::Audit));
        entry.scheduled_at.map(|time| (time, Trigger::Schedule)).or(audit)
    }
}
