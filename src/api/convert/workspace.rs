//! Workspaces and their settings.

use prost_types::FieldMask;

use super::time::{duration, duration_to_proto, timestamp};
use crate::api::request::masked_paths;
use crate::model::{Channel, Invalid, Settings, Workspace, Zone};
use crate::proto;

pub fn workspace(workspace: &Workspace) -> proto::Workspace {
    let settings = workspace.settings.clone();
    let channels = settings
        .channels
        .into_iter()
        .map(|Channel { name, rule }| proto::workspace::Channel { name, rule });
    proto::Workspace {
        name: workspace.name.clone(),
        id: workspace.id.to_string(),
        time_zone: settings.time_zone.into(),
        strict: settings.strict,
        channels: channels.collect(),
        engagement_events: settings.engagement_events,
        history_retention: Some(duration_to_proto(settings.history_retention)),
        evaluation_paused: settings.paused,
        enabled: Some(settings.enabled),
        shard: workspace.shard.clone(),
        create_time: Some(timestamp(workspace.created_at)),
        history_start_time: (workspace.history_start.revision > 0)
            .then(|| timestamp(workspace.history_start.time)),
    }
}

/// What a request does to the settings. A masked zone or retention that is empty takes its default.
pub fn settings_edit(
    wanted: proto::Workspace,
    mask: Option<FieldMask>,
) -> Result<impl FnOnce(&mut Settings), Invalid> {
    let paths = masked_paths(
        mask,
        &[
            ("time_zone", !wanted.time_zone.is_empty()),
            ("strict", wanted.strict),
            ("channels", !wanted.channels.is_empty()),
            ("engagement_events", !wanted.engagement_events.is_empty()),
            ("history_retention", wanted.history_retention.is_some()),
            ("evaluation_paused", wanted.evaluation_paused),
            ("enabled", wanted.enabled.is_some()),
        ],
    )?;
    let defaults = Settings::default();
    let new = Settings {
        time_zone: if wanted.time_zone.is_empty() {
            defaults.time_zone
        } else {
            Zone::named(&wanted.time_zone)?
        },
        strict: wanted.strict,
        channels: wanted
            .channels
            .into_iter()
            .map(|channel| Channel { name: channel.name, rule: channel.rule })
            .collect(),
        engagement_events: wanted.engagement_events,
        history_retention: duration("history_retention", wanted.history_retention)?
            .unwrap_or(defaults.history_retention),
        paused: wanted.evaluation_paused,
        enabled: wanted.enabled.unwrap_or(defaults.enabled),
    };
    Ok(move |settings: &mut Settings| {
        for path in paths {
            match path {
                "time_zone" => settings.time_zone = new.time_zone.clone(),
                "strict" => settings.strict = new.strict,
                "channels" => settings.channels = new.channels.clone(),
                "engagement_events" => settings.engagement_events = new.engagement_events.clone(),
                "history_retention" => settings.history_retention = new.history_retention,
                "enabled" => settings.enabled = new.enabled,
                _ => settings.paused = new.paused,
            }
        }
    })
}
