//! Times and durations, as people type and read them.

use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use prost_types::{Duration, Timestamp};

use crate::client::Client;
use crate::model::{Time, Zone};
use crate::proto::{GetWorkspaceRequest, TimeRange};

const TIME_FORMS: &str = "write 2026-03-01T09:00:00Z, or 2026-03-01 or 2026-03-01T09:00 for the \
                          workspace's time zone";

/// A time from the command line. Without an offset, it is local to the workspace.
#[derive(Clone)]
pub struct TimeArg(String);

impl FromStr for TimeArg {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Time::parse_in(text, &Zone::UTC).map(|_| Self(text.to_owned())).ok_or(TIME_FORMS)
    }
}

pub async fn resolve(client: &Client, time: Option<TimeArg>) -> Result<Option<Timestamp>> {
    let Some(TimeArg(text)) = time else { return Ok(None) };
    let time = match Time::parse(&text) {
        Some(time) => time,
        None => Time::parse_in(&text, &workspace_zone(client).await?).context(TIME_FORMS)?,
    };
    Ok(Some(time.into()))
}

pub async fn resolve_range(
    client: &Client,
    start: Option<TimeArg>,
    end: Option<TimeArg>,
) -> Result<Option<TimeRange>> {
    let (start_time, end_time) = (resolve(client, start).await?, resolve(client, end).await?);
    Ok(Some(TimeRange { start_time, end_time }))
}

async fn workspace_zone(client: &Client) -> Result<Zone> {
    let request = GetWorkspaceRequest { workspace: client.workspace(), ..Default::default() };
    let response = client.workspaces().get_workspace(request).await?.into_inner();
    Ok(Zone::named(&response.workspace.unwrap_or_default().time_zone)?)
}

/// For JSON: RFC 3339 in UTC.
pub fn exact_time(time: Option<Timestamp>) -> Option<String> {
    time.map(|time| time.to_string())
}

/// For tables: RFC 3339 in UTC, to the second. Empty if there is no time.
pub fn short_time(time: Option<Timestamp>) -> String {
    exact_time(time.map(|time| Timestamp { nanos: 0, ..time })).unwrap_or_default()
}

pub fn parse_duration(text: &str) -> Result<Duration> {
    let duration = humantime::parse_duration(text)
        .ok()
        .context("write a number and a unit, as in 30s, 15m, 24h, 7d or 2w")?;
    ensure!(!duration.is_zero(), "it must be longer than zero");
    duration.try_into().ok().context("it is too long")
}

pub fn millis(duration: Duration) -> i64 {
    duration.seconds.saturating_mul(1_000).saturating_add(i64::from(duration.nanos / 1_000_000))
}

/// In the largest unit that fits exactly, so that it can be typed back.
pub fn spell_duration(duration: Duration) -> String {
    const UNITS: [(&str, i64); 4] =
        [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1_000)];
    let millis = millis(duration);
    let fitting = UNITS.into_iter().find(|(_, size)| millis != 0 && millis % size == 0);
    let (unit, size) = fitting.unwrap_or(("ms", 1));
    format!("{}{unit}", millis / size)
}
