//! Tier 1: what a write means for each segment, settled in the write's own commit where possible.

use std::collections::BTreeMap;

use foldhash::HashMap;
use roaring::MultiOps;

use super::Draft;
use crate::engine::index::{Entry, Tier};
use crate::model::{Cause, Contact, ContactSet, FieldId, Ordinal, Status};
use crate::rule::{Moment, Plan};

/// What one commit writes, arranged by what rules ask about.
#[derive(Default)]
pub(super) struct Writes {
    /// The contacts in `saved`, as they are afterwards.
    pub contacts: HashMap<Ordinal, Contact>,
    pub saved: ContactSet,
    pub created: ContactSet,
    pub by_field: BTreeMap<FieldId, ContactSet>,
    pub by_event: HashMap<String, ContactSet>,
}

impl Draft<'_> {
    pub(super) fn follow(&mut self, writes: &Writes) {
        for entry in self
            .index
            .in_dependency_order()
            .filter(|entry| entry.definition().status == Status::Active)
        {
            let Some(plan) = &entry.plan else { continue };
            let triggers = plan.triggers();
            let named_events =
                triggers.events.iter().filter_map(|name| writes.by_event.get(name)).union();
            if let Some(ttl) = entry.definition().ttl {
                let ends = self.time() + ttl;
                self.edit(
                    entry,
                    Cause::Write,
                    &(&named_events & &entry.membership.matched),
                    |share| share.renew(ends),
                );
            }
            if !entry.definition().is_live() {
                continue;
            }

            let named_fields =
                triggers.fields.iter().filter_map(|field| writes.by_field.get(field));
            let mut affected = named_fields.union() | named_events | &writes.created;
            if triggers.any_event {
                writes.by_event.values().for_each(|contacts| affected |= contacts);
            }
            if entry.tier == Tier::Inline && entry.is_following() {
                let scope = (affected | self.moved_in_dependencies(entry)) & &writes.saved;
                let matched = self.match_in_process(plan, &scope, &writes.contacts);
                self.rematch(entry, Cause::Write, &scope, matched);
                self.mark_answered(entry.id(), scope);
            } else {
                self.defer(entry.id(), Cause::Write, affected);
            }
        }
    }

    /// Those of `scope` whom the plan selects, going by `contacts` and by this draft's memberships.
    pub fn match_in_process(
        &self,
        plan: &Plan,
        scope: &ContactSet,
        contacts: &HashMap<Ordinal, Contact>,
    ) -> ContactSet {
        if scope.is_empty() {
            return ContactSet::new();
        }
        let matcher = plan.matcher(&Moment {
            now: self.time(),
            zone: self.index.workspace.settings.time_zone.clone(),
        });
        let matches = |ordinal: &Ordinal| {
            contacts.get(ordinal).is_some_and(|contact| {
                matcher.matches(contact, &|named| self.is_member(named, *ordinal))
            })
        };
        scope.iter().filter(matches).collect()
    }

    /// Takes `contacts` out of the segment, overrides and all.
    pub fn clear(&mut self, entry: &Entry, cause: Cause, contacts: &ContactSet) {
        self.edit(entry, cause, contacts, |share| *share = Default::default());
    }
}
