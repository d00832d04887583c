//! A tenant: its settings and the shape of its data.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Fields, Invalid, Time, WorkspaceId, Zone, limits};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Workspace {
    pub id: WorkspaceId,
    pub name: String,
    pub created_at: Time,
    pub settings: Settings,
    pub fields: Fields,
    /// Every event name seen so far.
    pub event_names: BTreeSet<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    /// Where calendar days begin and end.
    pub time_zone: Zone,
    /// Whether a write to an unknown field is refused, rather than adding the field.
    pub strict: bool,
    /// The events that `engaged(…)` counts.
    pub engagement_events: Vec<String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            time_zone: Zone::UTC,
            strict: false,
            engagement_events: ["open", "click", "reply"].map(String::from).into(),
        }
    }
}

impl Workspace {
    pub fn new(name: &str, settings: Settings, now: Time) -> Result<Self, Invalid> {
        // The name goes into the name of a ClickHouse view, so it is kept plain.
        let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
        if !name.starts_with(plain) || !name.chars().all(|c| plain(c) || c == '-' || c == '_') {
            let problem = "takes a-z, 0-9, '-' and '_', and starts with a letter or digit";
            return Err(Invalid::new("workspace name", problem));
        }
        Invalid::check_limit(
            "workspace name",
            name.len(),
            limits::WORKSPACE_NAME_BYTES,
            "characters",
        )?;
        Ok(Self {
            id: WorkspaceId::generate(),
            name: name.to_owned(),
            created_at: now,
            settings,
            fields: Fields::standard(),
            event_names: BTreeSet::new(),
        })
    }

    /// The ClickHouse table that holds this workspace's contacts.
    pub fn contacts_table(&self) -> String {
        format!("contact_rows_{}", self.id)
    }
}
