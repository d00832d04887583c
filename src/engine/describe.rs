//! What there is to say about a segment.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::index::{Directory, Entry, Index, Tier};
use super::{Result, RunStatus, Tenant};
use crate::model::{Caller, Revision, Segment, SegmentId, Status, Time, text};
use crate::rule;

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
}
