//! What there is to say about a segment.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;
use roaring::MultiOps;

use super::evaluator::{Options, Target};
use super::index::{Directory, Entry, Index, Tier};
use super::{Error, ReadOptions, Result, RunStatus, Tenant, settings};
use crate::model::rule::{Operator, Subject, Test};
use crate::model::{Caller, Invalid, Revision, Rule, Segment, SegmentId, Status, Time, text};
use crate::rule::{self, Plan};

const OVERLAP_SEGMENTS: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SegmentName {
    pub name: String,
    pub id: SegmentId,
}

impl SegmentName {
    pub(super) fn of(entry: &Entry) -> Self {
        Self { name: entry.name().to_owned(), id: entry.id() }
    }
}

pub struct Described {
    pub segment: Arc<Segment>,
    /// With the segments that it names under their present names.
    pub rule_text: Option<String>,
    /// `None` unless it is built and stored.
    pub member_count: Option<u64>,
    pub contact_count: u64,
    pub tier: Tier,
    pub evaluated_at: Option<Time>,
    pub next_rebuild_at: Option<Time>,
    pub dependents: Vec<SegmentName>,
    pub run: Option<RunStatus>,
    pub revision: Revision,
}

#[derive(Clone, Debug, Default, serde::Serialize)]
pub struct SegmentFilter {
    /// Part of the name or description, in any case.
    pub search: String,
    /// By default, all but archived.
    pub statuses: Vec<Status>,
    pub created_by: Option<String>,
    pub created: (Option<Time>, Option<Time>),
    pub updated: (Option<Time>, Option<Time>),
}

/// The members that one channel can reach.
pub struct Reach {
    pub channel: String,
    /// Unknown while no contact has a field that the channel needs.
    pub members: Option<u64>,
}

pub struct Overlap {
    pub revision: Revision,
    /// For each segment, the members that it shares with each.
    pub shared: Vec<(SegmentName, Vec<u64>)>,
    pub in_all: u64,
    pub in_any: u64,
}

impl Tenant {
    pub fn segment_id(&self, segment: &str, caller: &Caller) -> Result<SegmentId> {
        self.index.read().require(segment, caller).map(Entry::id)
    }

    pub fn describe(&self, id: SegmentId, caller: &Caller) -> Result<Described> {
        let index = self.index.read();
        Ok(self.describe_entry(&index, index.require_id(id)?, caller))
    }

    /// Up to `limit` segments, in the order of their folded names, from behind `after`.
    pub fn list_segments(
        &self,
        filter: &SegmentFilter,
        after: &str,
        limit: usize,
        caller: &Caller,
    ) -> Vec<Described> {
        let index = self.index.read();
        let search = text::fold_name(&filter.search);
        let within = |time: Time, (from, before): (Option<Time>, Option<Time>)| {
            from.is_none_or(|from| from <= time) && before.is_none_or(|before| time < before)
        };
        let passes = |segment: &Segment| {
            let definition = &segment.definition;
            let status_fits = filter.statuses.contains(&definition.status)
                || (filter.statuses.is_empty() && definition.status != Status::Archived);
            status_fits
                && [&definition.name, &definition.description]
                    .iter()
                    .any(|text| text::fold_name(text).contains(&search))
                && filter.created_by.as_ref().is_none_or(|creator| *creator == segment.created_by)
                && within(segment.created_at, filter.created)
                && within(segment.updated_at, filter.updated)
        };
        let after = text::fold_name(after);
        let named = index
            .seen_by(caller)
            .filter(|entry| passes(&entry.segment))
            .map(|entry| (text::fold_name(entry.name()), entry));
        let sorted: BTreeMap<_, _> = named.filter(|(name, _)| *name > after).collect();
        sorted
            .into_values()
            .take(limit)
            .map(|entry| self.describe_entry(&index, entry, caller))
            .collect()
    }

    fn describe_entry(&self, index: &Index, entry: &Entry, caller: &Caller) -> Described {
        let definition = entry.definition();
        let has_members = definition.is_stored() && !entry.is_pending();
        let run = entry.run.clone().map(|run| self.run_status(run));
        let followed_at = match entry.tier {
            Tier::Inline if entry.is_following() => Some(index.time),
            _ => self.agenda.lock().slot(entry.id()).and_then(|slot| slot.evaluated_at),
        };
        Described {
            segment: entry.segment.clone(),
            rule_text: definition
                .rule
                .as_ref()
                .map(|rule| rule::print(rule, &Directory::open(index))),
            member_count: has_members.then(|| entry.count_at(self.now())),
            contact_count: index.contacts.living().len(),
            tier: entry.tier.clone(),
            evaluated_at: entry.segment.build.built_at.max(followed_at),
            next_rebuild_at: self.next_rebuild_of(index, entry).map(|(time, _)| time),
            dependents: entry
                .dependents
                .iter()
                .filter_map(|id| index.entry(*id))
                .filter(|dependent| caller.sees(&dependent.segment))
                .map(SegmentName::of)
                .collect(),
            run,
            revision: index.revision,
        }
    }

    /// Each with its rule as text, newest first.
    pub async fn versions(
        &self,
        id: SegmentId,
        before: u32,
        limit: usize,
    ) -> Result<Vec<(Segment, Option<String>)>> {
        let versions = self.mongo().segment_versions(self.id, id, before, limit).await?;
        let index = self.index.read();
        let print = |segment: &Segment| {
            segment.definition.rule.as_ref().map(|rule| rule::print(rule, &Directory::open(&index)))
        };
        Ok(versions
            .into_iter()
            .map(|segment| (print(&segment), segment))
            .map(|(text, segment)| (segment, text))
            .collect())
    }

    /// How many of the segment's members each channel can reach. Empty if it has none to read.
    pub async fn reach_of(&self, id: SegmentId) -> Result<Vec<Reach>> {
        let members = match self.pin_members(id, None).await {
            Err(Error::Precondition { .. }) => return Ok(Vec::new()),
            pinned => pinned?.members,
        };
        let workspace = self.workspace();
        let mut targets = Vec::new();
        // For each channel, the positions of its rule and of the tests that its fields are set.
        let mut spans = Vec::new();
        for channel in &workspace.settings.channels {
            let plan = settings::channel_plan(channel, &workspace)?;
            let needed: Vec<_> =
                plan.triggers().fields.iter().filter_map(|id| workspace.fields.get(*id)).collect();
            spans.push(targets.len()..=targets.len() + needed.len());
            targets.push(Target::unsaved(plan));
            for field in needed {
                let is_set = Rule::condition(
                    Subject::Field(field.name.clone()),
                    Test::new(Operator::IsNotEmpty, []),
                );
                targets.push(Target::unsaved(Plan::compile(&is_set, None, &workspace)?));
            }
        }
        let sets: Vec<_> = self
            .pass(&targets, Options::default())
            .await?
            .matched
            .into_iter()
            .collect::<Result<_>>()?;
        let reach = workspace.settings.channels.iter().zip(spans).map(|(channel, span)| {
            let known = sets
                .get(span)
                .and_then(<[_]>::split_first)
                .filter(|(_, needed)| needed.iter().all(|set| !set.is_empty()));
            Reach {
                channel: channel.name.clone(),
                members: known.map(|(reached, _)| reached.intersection_len(&members)),
            }
        });
        Ok(reach.collect())
    }

    pub async fn overlap(
        self: &Arc<Self>,
        segments: &[String],
        options: ReadOptions,
        caller: &Caller,
    ) -> Result<Overlap> {
        if !(2..=OVERLAP_SEGMENTS).contains(&segments.len()) {
            return Err(Invalid::new(
                "segments",
                format!("must name from 2 to {OVERLAP_SEGMENTS}"),
            )
            .into());
        }
        let mut names = Vec::new();
        for segment in segments {
            let id = self.prepare(segment, options, caller).await?;
            names.push(SegmentName::of(self.index.read().require_id(id)?.require_readable()?));
        }
        let ids: Vec<_> = names.iter().map(|name| name.id).collect();
        let (revision, sets) = self.members_of_each(&ids, None).await?;
        let shared =
            sets.iter().map(|own| sets.iter().map(|other| own.intersection_len(other)).collect());
        Ok(Overlap {
            revision,
            shared: names.into_iter().zip(shared).collect(),
            in_all: sets.iter().intersection().len(),
            in_any: sets.iter().union().len(),
        })
    }

    /// Whether the caller sees the segment, which may have been deleted.
    pub async fn shows_segment(&self, id: SegmentId, caller: &Caller) -> Result<bool> {
        Ok(caller.sees_all
            || self.segment_or_tombstone(id).await?.is_some_and(|segment| caller.sees(&segment)))
    }

    async fn segment_or_tombstone(&self, id: SegmentId) -> Result<Option<Arc<Segment>>> {
        if let Some(entry) = self.index.read().entry(id) {
            return Ok(Some(entry.segment.clone()));
        }
        Ok(self.mongo().segment_deleted_after(self.id, &id.to_string(), 0).await?.map(Arc::new))
    }

    /// Every segment that the caller sees and that has existed at any time after `revision`.
    pub(super) async fn segments_since(
        &self,
        revision: Revision,
        caller: &Caller,
    ) -> Result<BTreeSet<SegmentId>> {
        let living: Vec<_> = self.index.read().seen_by(caller).map(Entry::id).collect();
        let deleted = self.mongo().segments_deleted_after(self.id, revision).await?;
        Ok(deleted
            .iter()
            .filter(|segment| caller.sees(segment))
            .map(|segment| segment.id)
            .chain(living)
            .collect())
    }

    /// The names of `ids`, those of deleted segments included.
    pub async fn segment_names(
        &self,
        ids: BTreeSet<SegmentId>,
    ) -> Result<HashMap<SegmentId, String>> {
        let mut names = HashMap::default();
        for id in ids {
            let segment = self.segment_or_tombstone(id).await?;
            names.extend(segment.map(|segment| (id, segment.definition.name.clone())));
        }
        Ok(names)
    }
}
