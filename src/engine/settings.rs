//! Changing a workspace's settings, and what that does to its segments.

use std::sync::Arc;

use super::index::Entry;
use super::writer::Draft;
use super::{RequestKey, Result, Tenant, Written};
use crate::model::{Channel, Invalid, Segment, SegmentId, Settings, Trigger, Workspace};
use crate::rule::{self, Plan, SegmentDirectory, Source};

impl Tenant {
    pub async fn update_settings(
        self: &Arc<Self>,
        edit: impl FnOnce(&mut Settings),
        key: Option<RequestKey>,
    ) -> Result<Written<()>> {
        self.transact(key, |draft| {
            let old = &draft.index.workspace;
            let mut settings = old.settings.clone();
            edit(&mut settings);
            let new = Workspace { settings: settings.check()?, ..Workspace::clone(old) };
            if new.settings == old.settings {
                return Ok(());
            }
            check_channels(&new)?;
            for entry in draft.index.entries().filter(|entry| entry.definition().is_evaluated()) {
                adapt(draft, entry, old, &new)?;
            }
            *draft.workspace_mut() = new;
            Ok(())
        })
        .await
    }
}

fn adapt(draft: &mut Draft<'_>, entry: &Entry, old: &Workspace, new: &Workspace) -> Result<()> {
    let definition = entry.definition();
    let means_something_else = match (&definition.rule, &entry.plan) {
        (Some(rule), Some(plan)) => {
            (plan.triggers().zoned && old.settings.time_zone != new.settings.time_zone)
                || plan.leaves()
                    != Plan::compile(rule, definition.location_id.as_deref(), new)?.leaves()
        }
        _ => false,
    };
    let pause = Some(new.settings.paused)
        .filter(|paused| *paused != old.settings.paused && definition.refreshes_by_itself());
    let mut segment = Segment::clone(&entry.segment);
    let trigger = match pause {
        _ if means_something_else => Some(Trigger::Settings),
        Some(false) if entry.run.is_none() && !segment.build.has_failed() => Some(Trigger::Resume),
        Some(true) => None,
        _ => return Ok(()),
    };
    segment.build.invalidate();
    if let Some(trigger) = trigger {
        draft.queue_run(&mut segment, trigger);
    }
    draft.save(segment);
    Ok(())
}

pub(super) fn check_channels(workspace: &Workspace) -> Result<()> {
    workspace
        .settings
        .channels
        .iter()
        .try_for_each(|channel| channel_plan(channel, workspace).map(drop))
}

pub(super) fn channel_plan(channel: &Channel, workspace: &Workspace) -> Result<Plan> {
    let checked = rule::check(Source::Text(channel.rule.clone()), workspace, &NoSegments);
    let plan = checked.and_then(|checked| Plan::compile(&checked.rule, None, workspace));
    Ok(plan.map_err(|error| {
        Invalid::new(format!("the rule of channel {}", channel.name), error.to_string())
    })?)
}

/// A channel is about contacts alone.
struct NoSegments;

impl SegmentDirectory for NoSegments {
    fn find(&self, _: &str) -> Option<SegmentId> {
        None
    }

    fn name_of(&self, _: SegmentId) -> Option<&str> {
        None
    }

    fn names(&self) -> Vec<&str> {
        Vec::new()
    }

    fn refusal(&self, _: SegmentId) -> Option<String> {
        None
    }
}
