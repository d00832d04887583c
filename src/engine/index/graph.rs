//! How segments depend on each other, and what follows from that.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;

use super::{Entry, Index};
use crate::model::{Caller, Definition, Refresh, SegmentId, Status, text};
use crate::rule::{Plan, SegmentDirectory};

/// What keeps a segment up to date.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Tier {
    /// Nothing does: it has no rule, or is not active.
    None,
    /// The writer, in each write's own commit.
    Inline,
    /// The evaluator, for the contacts that changed. Holds the reason why it is not inline.
    Incremental(String),
    /// Rebuilds alone.
    Rebuild,
    /// Each read.
    OnDemand,
}

impl Index {
    /// Works out again all that is derived from the definitions.
    pub(super) fn relink(&mut self) {
        self.names.clear();
        for entry in self.segments.values_mut() {
            let (id, segment) = (entry.id(), entry.segment.clone());
            let definition = &segment.definition;
            let spellings = [id.to_string(), definition.name.clone()];
            self.names.extend(spellings.iter().map(|name| (text::fold_name(name), id)));
            self.names.extend(spellings.map(|name| (name, id)));
            if let (None, Some(rule)) = (&entry.plan, &definition.rule) {
                // A rule that no longer compiles has no plan, and its rebuilds say why.
                entry.plan =
                    Plan::compile(rule, definition.location_id.as_deref(), &self.workspace)
                        .ok()
                        .map(Arc::new);
            }
            entry.scheduled_at = definition
                .refresh
                .next_after(segment.build.queued_at, &self.workspace.settings.time_zone);
            entry.dependents.clear();
        }

        let links: Vec<_> = self
            .entries()
            .flat_map(|entry| entry.dependencies().map(|named| (named, entry.id())))
            .collect();
        for (named, dependent) in links {
            if let Some(entry) = self.segments.get_mut(&named) {
                entry.dependents.push(dependent);
            }
        }
        self.order = self.sort_by_dependency();
        for id in self.order.clone() {
            let tier = self.entry(id).map_or(Tier::None, |entry| self.tier_of(entry));
            self.segments.entry(id).and_modify(|entry| entry.tier = tier);
        }

        let live_plans = self
            .entries()
            .filter(|entry| entry.definition().is_live())
            .flat_map(|entry| &entry.plan);
        self.edges =
            live_plans.flat_map(|plan| &plan.triggers().edges).cloned().map(Arc::new).collect();
    }

    fn sort_by_dependency(&self) -> Vec<SegmentId> {
        let mut waiting_for: HashMap<_, _> =
            self.entries().map(|entry| (entry.id(), entry.dependencies().count())).collect();
        let mut order: Vec<_> =
            self.entries().map(Entry::id).filter(|id| waiting_for.get(id) == Some(&0)).collect();
        let mut next = 0;
        while let Some(entry) = order.get(next).and_then(|id| self.entry(*id)) {
            for dependent in &entry.dependents {
                if *waiting_for.entry(*dependent).and_modify(|count| *count -= 1).or_default() == 0
                {
                    order.push(*dependent);
                }
            }
            next += 1;
        }
        order
    }

    fn tier_of(&self, entry: &Entry) -> Tier {
        let definition = entry.definition();
        let Some(plan) = entry.plan.as_ref().filter(|_| definition.status == Status::Active) else {
            return Tier::None;
        };
        match definition.refresh {
            Refresh::Live => {}
            Refresh::OnDemand => return Tier::OnDemand,
            _ => return Tier::Rebuild,
        }
        if let Some(reason) = plan.not_inline_because() {
            return Tier::Incremental(reason.to_owned());
        }
        let mut named = entry.dependencies().filter_map(|id| self.entry(id));
        match named.find(|named| matches!(named.tier, Tier::Incremental(_))) {
            Some(slower) => {
                Tier::Incremental(format!("it names {:?}, which is not inline", slower.name()))
            }
            None => Tier::Inline,
        }
    }

    /// The segments that `roots` name, directly or not, going on only through those that `follow` accepts.
    pub fn reachable(
        &self,
        roots: impl IntoIterator<Item = SegmentId>,
        follow: impl Fn(&Entry) -> bool,
    ) -> BTreeSet<SegmentId> {
        let mut pending: Vec<_> = roots.into_iter().collect();
        let mut found = BTreeSet::new();
        while let Some(id) = pending.pop() {
            if let Some(entry) = self.entry(id).filter(|entry| follow(entry))
                && found.insert(id)
            {
                pending.extend(entry.dependencies());
            }
        }
        found
    }
}

/// The workspace's segments, as one rule that is being checked may use them.
pub struct Directory<'a> {
    index: &'a Index,
    /// The segment that the rule is for, unless it is only being tried out.
    owner: Option<(SegmentId, &'a Definition)>,
    /// For each segment that leads to the owner, the next step on the way.
    towards_owner: HashMap<SegmentId, SegmentId>,
    /// Whoever wrote the rule, who can name only what they see.
    author: Option<&'a Caller>,
}

impl<'a> Directory<'a> {
    pub fn open(index: &'a Index) -> Self {
        Self { index, owner: None, towards_owner: HashMap::default(), author: None }
    }

    pub fn written_by(self, author: Option<&'a Caller>) -> Self {
        Self { author, ..self }
    }

    fn is_shown(&self, entry: &Entry) -> bool {
        self.author.is_none_or(|author| author.sees(&entry.segment))
    }

    pub fn for_segment(index: &'a Index, id: SegmentId, definition: &'a Definition) -> Self {
        let mut towards_owner = HashMap::default();
        let mut pending = std::collections::VecDeque::from([id]);
        while let Some(entry) = pending.pop_front().and_then(|id| index.entry(id)) {
            for dependent in &entry.dependents {
                if !towards_owner.contains_key(dependent) {
                    towards_owner.insert(*dependent, entry.id());
                    pending.push_back(*dependent);
                }
            }
        }
        Self { index, owner: Some((id, definition)), towards_owner, author: None }
    }
}

impl SegmentDirectory for Directory<'_> {
    fn find(&self, id_or_name: &str) -> Option<SegmentId> {
        self.index.find(id_or_name).filter(|entry| self.is_shown(entry)).map(Entry::id)
    }

    fn name_of(&self, id: SegmentId) -> Option<&str> {
        self.index.entry(id).filter(|entry| self.is_shown(entry)).map(Entry::name)
    }

    fn names(&self) -> Vec<&str> {
        self.index.entries().filter(|entry| self.is_shown(entry)).map(Entry::name).collect()
    }

    fn refusal(&self, id: SegmentId) -> Option<String> {
        let (owner, definition) = self.owner?;
        if id == owner || self.towards_owner.contains_key(&id) {
            let way_back =
                std::iter::successors(Some(id), |step| self.towards_owner.get(step).copied());
            let names: Vec<_> = std::iter::once(owner)
                .chain(way_back)
                .filter_map(|step| self.name_of(step))
                .collect();
            return Some(format!("that would make a cycle: {}", names.join(" → ")));
        }
        let named = self.index.entry(id)?.definition();
        let problem = match named.status {
            Status::Archived => "is archived",
            Status::Draft if definition.status != Status::Draft => "is a draft",
            _ if named.refresh == Refresh::OnDemand && definition.is_stored() => {
                "is on_demand, so a stored segment cannot follow it"
            }
            _ => return None,
        };
        Some(format!("segment {:?} {problem}", named.name))
    }
}
