//! A segment's life: creation, edits, archiving and deletion.

use std::collections::BTreeSet;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use super::index::{Directory, Entry, Index};
use super::writer::Draft;
use super::{Error, RequestKey, Result, Tenant, Written};
use crate::model::{
    Build, Caller, Cause, Definition, Freshness, Invalid, Refresh, Rule, Segment, SegmentId,
    Status, Trigger, limits, text,
};
use crate::rule::{self, Source};

/// The parts of a definition to change. `Some(None)` removes one that is optional.
#[derive(Default)]
pub struct SegmentEdit {
    pub name: Option<String>,
    pub description: Option<String>,
    pub rule: Option<Option<Source>>,
    pub location_id: Option<Option<String>>,
    pub ttl: Option<Option<Duration>>,
    pub refresh: Option<Refresh>,
    pub status: Option<Status>,
    pub destinations: Option<BTreeSet<String>>,
}

impl SegmentEdit {
    /// Applies everything, and checks the result as the segment `id`.
    fn apply(
        self,
        base: &Definition,
        id: SegmentId,
        index: &Index,
        caller: &Caller,
    ) -> Result<Definition> {
        let base = base.clone();
        let mut definition = Definition {
            name: self.name.unwrap_or(base.name),
            description: self.description.unwrap_or(base.description),
            rule: None,
            location_id: self.location_id.unwrap_or(base.location_id),
            ttl: self.ttl.unwrap_or(base.ttl),
            refresh: self.refresh.unwrap_or(base.refresh),
            status: self.status.unwrap_or(base.status),
            destinations: self.destinations.unwrap_or(base.destinations),
        };
        let author = self.rule.is_some().then_some(caller);
        // An unchanged rule is checked again too: what it may name depends on the status and mode.
        if let Some(source) =
            self.rule.unwrap_or_else(|| base.rule.map(|rule| Source::Tree(Rule::clone(&rule))))
        {
            let checked = rule::check(
                source,
                &index.workspace,
                &Directory::for_segment(index, id, &definition).written_by(author),
            )?;
            definition.rule = Some(Arc::new(checked.rule));
        }
        let definition = definition.check()?;
        match index.find(&definition.name) {
            Some(namesake) if namesake.id() != id => {
                Err(Error::AlreadyExists { kind: "segment", name: namesake.name().to_owned() })
            }
            _ => Ok(definition),
        }
    }
}

impl Tenant {
    pub async fn create_segment(
        self: &Arc<Self>,
        edit: SegmentEdit,
        caller: &Caller,
        key: Option<RequestKey>,
    ) -> Result<Written<SegmentId>> {
        self.transact(key, |draft| create(draft, edit, &Definition::default(), caller)).await
    }

    /// Copies the definition, but not the overrides, imports or destinations.
    pub async fn duplicate_segment(
        self: &Arc<Self>,
        segment: &str,
        name: Option<String>,
        caller: &Caller,
        key: Option<RequestKey>,
    ) -> Result<Written<SegmentId>> {
        self.transact(key, |draft| {
            let original = draft.index.require_to_act(segment, caller)?.definition();
            let edit = SegmentEdit {
                name: Some(name.unwrap_or_else(|| copy_name(draft.index, &original.name))),
                status: (original.status == Status::Archived).then_some(Status::Active),
                destinations: Some(BTreeSet::new()),
                ..SegmentEdit::default()
            };
            create(draft, edit, original, caller)
        })
        .await
    }

    pub async fn update_segment(
        self: &Arc<Self>,
        segment: &str,
        edit: SegmentEdit,
        expected_version: Option<NonZeroU32>,
        caller: &Caller,
        key: Option<RequestKey>,
    ) -> Result<Written<SegmentId>> {
        self.transact(key, |draft| {
            let entry = at_version(draft.index, segment, expected_version, caller)?;
            match (entry.definition().status, edit.status) {
                (Status::Archived, _) => return Err(is_archived(entry)),
                (Status::Active, Some(Status::Draft)) => {
                    return Err(Invalid::new("status", "cannot go back to draft").into());
                }
                (_, Some(Status::Archived)) => {
                    return Err(
                        Invalid::new("status", "becomes archived through ArchiveSegment").into()
                    );
                }
                _ => {}
            }
            let definition = edit.apply(entry.definition(), entry.id(), draft.index, caller)?;
            if entry.definition().is_stored() && !definition.is_stored() {
                check_unused(draft.index, entry, caller, Definition::is_stored)?;
                let membership = &entry.membership;
                if [&membership.pinned_in, &membership.pinned_out, &membership.imported]
                    .iter()
                    .any(|part| !part.is_empty())
                {
                    let problem =
                        "an on_demand segment stores no overrides or imports; clear them first";
                    return Err(Error::precondition("HAS_OVERRIDES", problem));
                }
            }
            Ok(revise(draft, entry, definition, caller))
        })
        .await
    }

    pub async fn archive_segment(
        self: &Arc<Self>,
        segment: &str,
        expected_version: Option<NonZeroU32>,
        caller: &Caller,
        key: Option<RequestKey>,
    ) -> Result<Written<SegmentId>> {
        self.transact(key, |draft| {
            let entry = at_version(draft.index, segment, expected_version, caller)?;
            check_unused(draft.index, entry, caller, |user| user.status != Status::Archived)?;
            Ok(revise(
                draft,
                entry,
                Definition { status: Status::Archived, ..entry.definition().clone() },
                caller,
            ))
        })
        .await
    }

    pub async fn restore_segment(
        self: &Arc<Self>,
        segment: &str,
        expected_version: Option<NonZeroU32>,
        caller: &Caller,
        key: Option<RequestKey>,
    ) -> Result<Written<SegmentId>> {
        self.transact(key, |draft| {
            let entry = at_version(draft.index, segment, expected_version, caller)?;
            if entry.definition().status != Status::Archived {
                return Err(Error::precondition(
                    "NOT_ARCHIVED",
                    format!("segment {:?} is not archived", entry.name()),
                ));
            }
            let edit = SegmentEdit { status: Some(Status::Active), ..SegmentEdit::default() };
            let definition = edit.apply(entry.definition(), entry.id(), draft.index, caller)?;
            Ok(revise(draft, entry, definition, caller))
        })
        .await
    }

    pub async fn delete_segment(
        self: &Arc<Self>,
        segment: &str,
        expected_version: Option<NonZeroU32>,
        caller: &Caller,
        key: Option<RequestKey>,
    ) -> Result<Written<()>> {
        self.transact(key, |draft| {
            let entry = at_version(draft.index, segment, expected_version, caller)?;
            check_unused(draft.index, entry, caller, |_| true)?;
            draft.cancel_run(entry);
            draft.clear(entry, Cause::SegmentDeleted, &entry.membership.everyone());
            draft.commit.deleted_segments.push(entry.segment.clone());
            Ok(())
        })
        .await
    }

    /// Notes that something outside the service uses the segment, or no longer does.
    pub async fn set_reference(
        self: &Arc<Self>,
        segment: &str,
        reference: &str,
        is_used: bool,
        caller: &Caller,
        key: Option<RequestKey>,
    ) -> Result<Written<SegmentId>> {
        text::check_name("reference", reference, limits::SEGMENT_NAME_CHARS)?;
        self.transact(key, |draft| {
            let entry = draft.index.require_to_act(segment, caller)?;
            if is_used && entry.definition().status == Status::Archived {
                return Err(is_archived(entry));
            }
            let mut segment = Segment::clone(&entry.segment);
            let changed = if is_used {
                segment.references.insert(reference.to_owned())
            } else {
                segment.references.remove(reference)
            };
            Invalid::check_limit(
                "segment",
                segment.references.len(),
                limits::REFERENCES,
                "references",
            )?;
            if changed {
                draft.save(segment);
            }
            Ok(entry.id())
        })
        .await
    }
}

fn create(
    draft: &mut Draft<'_>,
    edit: SegmentEdit,
    base: &Definition,
    caller: &Caller,
) -> Result<SegmentId> {
    Invalid::check_limit(
        "workspace",
        draft.index.entries().len() + 1,
        limits::SEGMENTS,
        "segments with this one",
    )?;
    if edit.status == Some(Status::Archived) {
        return Err(Invalid::new("status", "of a new segment is active or draft").into());
    }
    let (id, now) = (SegmentId::generate(), draft.time());
    let mut segment = Segment {
        id,
        definition: edit.apply(base, id, draft.index, caller)?,
        version: 1,
        rule_version: 1,
        created_at: now,
        created_by: caller.name.to_string(),
        updated_at: now,
        updated_by: caller.name.to_string(),
        updated_revision: draft.revision(),
        references: BTreeSet::new(),
        build: Build::default(),
    };
    if segment.definition.is_evaluated() {
        draft.queue_run(&mut segment, Trigger::Creation);
    } else if segment.definition.status == Status::Active {
        (segment.build.freshness, segment.build.first_built_at) = (Freshness::Current, Some(now));
    }
    draft.save(segment);
    Ok(id)
}

/// Makes `new` the segment's next version, and sets in motion whatever that calls for.
fn revise(draft: &mut Draft<'_>, entry: &Entry, new: Definition, caller: &Caller) -> SegmentId {
    let (old, now) = (entry.definition(), draft.time());
    if new == *old {
        return entry.id();
    }
    let version = entry.segment.version + 1;
    let mut segment = Segment {
        definition: new.clone(),
        version,
        rule_version: if new.selects_like(old) { entry.segment.rule_version } else { version },
        updated_at: now,
        updated_by: caller.name.to_string(),
        updated_revision: draft.revision(),
        ..Segment::clone(&entry.segment)
    };

    if new.ttl != old.ttl || new.location_id != old.location_id {
        draft.edit(entry, Cause::Edit, &entry.membership.everyone(), |all| {
            if new.ttl != old.ttl {
                all.change_ttl(old.ttl, new.ttl, now);
            }
        });
    }
    if !new.is_evaluated() {
        draft.cancel_run(entry);
        segment.build.invalidate();
        if new.status == Status::Active {
            // A plain list and an on_demand segment have nothing to build, and keep no matches.
            draft.rematch(entry, Cause::Edit, &entry.membership.matched, Default::default());
            segment.build = Build {
                freshness: Freshness::Current,
                generation: segment.build.generation,
                first_built_at: segment.build.first_built_at.or(Some(now)),
                ..Build::default()
            };
        }
    } else if !old.is_evaluated()
        || !new.selects_like(old)
        || new.is_live() != old.is_live()
        || segment.build.has_failed()
    {
        segment.build.invalidate();
        if !old.is_stored() {
            (segment.build.freshness, segment.build.first_built_at) = (Freshness::Pending, None);
        }
        draft.queue_run(&mut segment, Trigger::Edit);
    }
    draft.save(segment);
    entry.id()
}

fn at_version<'a>(
    index: &'a Index,
    segment: &str,
    expected: Option<NonZeroU32>,
    caller: &Caller,
) -> Result<&'a Entry> {
    let entry = index.require_to_act(segment, caller)?;
    match expected.map(NonZeroU32::get) {
        Some(expected) if expected != entry.segment.version => {
            Err(Error::VersionMismatch { expected, actual: entry.segment.version })
        }
        _ => Ok(entry),
    }
}

/// Fails, naming them, if there are outside references or dependent segments that `matter`.
fn check_unused(
    index: &Index,
    entry: &Entry,
    caller: &Caller,
    matter: impl Fn(&Definition) -> bool,
) -> Result<()> {
    let dependents = entry
        .dependents
        .iter()
        .filter_map(|id| index.entry(*id))
        .filter(|user| matter(user.definition()));
    let users: Vec<_> = dependents
        .map(|user| match caller.sees(&user.segment) {
            true => format!("segment {:?}", user.name()),
            false => "someone else's segment".to_owned(),
        })
        .chain(entry.segment.references.iter().map(|reference| format!("reference {reference:?}")))
        .collect();
    if users.is_empty() {
        Ok(())
    } else {
        Err(Error::in_use(&format!("segment {:?}", entry.name()), &users))
    }
}

pub(super) fn is_archived(entry: &Entry) -> Error {
    Error::precondition(
        "SEGMENT_ARCHIVED",
        format!("segment {:?} is archived; restore it first", entry.name()),
    )
}

/// "Copy of …", numbered if that is taken, and cut to fit.
fn copy_name(index: &Index, original: &str) -> String {
    let candidates = (1..).map(|number| {
        let suffix = if number == 1 { String::new() } else { format!(" ({number})") };
        let stem: String = format!("Copy of {original}")
            .chars()
            .take(limits::SEGMENT_NAME_CHARS - suffix.len())
            .collect();
        stem + &suffix
    });
    candidates
        .take(limits::SEGMENTS + 1)
        .find(|name| index.find(name).is_none())
        .unwrap_or_default()
}
