//! When a segment is evaluated.

use std::time::Duration;

use croner::Cron;
use croner::parser::{CronParser, Seconds, Year};
use serde::{Deserialize, Serialize};

use super::{Invalid, Time, Zone, limits};

const SHORTEST_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Refresh {
    /// Follows every write and the clock.
    #[default]
    Live,
    Every(Duration),
    /// Five fields, read in the workspace's time zone.
    Cron(String),
    /// Rebuilt on creation, on an edit and on request.
    Manual,
    /// Rebuilt by a read that finds it older than this.
    Lazy(Duration),
    /// Not stored; each read evaluates it.
    OnDemand,
}

impl Refresh {
    pub fn mode(&self) -> &'static str {
        match self {
            Refresh::Live => "live",
            Refresh::Every(_) | Refresh::Cron(_) => "scheduled",
            Refresh::Manual => "manual",
            Refresh::Lazy(_) => "lazy",
            Refresh::OnDemand => "on_demand",
        }
    }

    pub(super) fn check(&self) -> Result<(), Invalid> {
        match self {
            Refresh::Every(interval) | Refresh::Lazy(interval) => {
                Invalid::check_duration("refresh interval", *interval, SHORTEST_INTERVAL)
            }
            Refresh::Cron(expression) => {
                parse_cron(expression)?;
                match self.next_after(Time(0), &Zone::UTC) {
                    Some(_) => Ok(()),
                    None => Err(Invalid::new("cron", "names a day that never comes")),
                }
            }
            Refresh::Live | Refresh::Manual | Refresh::OnDemand => Ok(()),
        }
    }

    /// When the schedule, if this is one, next calls for a rebuild.
    pub fn next_after(&self, last: Time, zone: &Zone) -> Option<Time> {
        match self {
            Refresh::Every(interval) => Some(last + *interval),
            Refresh::Cron(expression) => {
                let whole_second = Time(last.0 - last.0.rem_euclid(1000));
                let last = whole_second.timestamp().to_zoned_datetime(zone.rules().clone());
                let next = parse_cron(expression).ok()?.find_next_occurrence(&last, false).ok()?;
                Some(next.timestamp().into())
            }
            _ => None,
        }
    }
}

fn parse_cron(expression: &str) -> Result<Cron, Invalid> {
    Invalid::check_limit("cron", expression.len(), limits::NAME_CHARS, "bytes")?;
    let parser = CronParser::builder().seconds(Seconds::Disallowed).year(Year::Disallowed).build();
    parser.parse(expression).map_err(|error| {
        Invalid::new("cron", format!("needs five fields, like \"0 6 * * MON-FRI\": {error}"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cron_runs_by_the_local_clock_across_a_clock_change() {
        let zone = Zone::named("America/New_York").unwrap();
        let last = Time::parse("2026-03-07T11:00:00.250Z").unwrap();
        let next = Refresh::Cron("0 6 * * *".into()).next_after(last, &zone);
        assert_eq!(next, Time::parse("2026-03-08T10:00:00Z"));
    }

    #[test]
    fn impossible_schedules_are_refused() {
        for expression in ["", "* * *", "61 * * * *", "0 0 30 2 *", "* * * * * *", "é * * * *"] {
            assert_eq!(Refresh::Cron(expression.into()).check().unwrap_err().subject, "cron");
        }
    }
}
