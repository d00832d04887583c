//! How refresh modes are spelled.

use anyhow::{Result, bail};

use crate::cli::time::{parse_duration, spell_duration};
use crate::proto::Refresh;
use crate::proto::refresh::Mode;

/// The service checks a cron expression, and the length of an interval.
pub fn parse(text: &str) -> Result<Refresh> {
    let text = text.trim();
    let (mode, argument) = text.split_once([':', '=', ' ']).unwrap_or((text, ""));
    let argument = argument.trim();
    let plain = |mode: Mode| Refresh { mode: mode.into(), ..Default::default() };
    let cron = |cron: &str| Refresh { cron: cron.to_owned(), ..plain(Mode::Scheduled) };
    let every = |mode| -> Result<Refresh> {
        let is_minutes = argument.bytes().all(|byte| byte.is_ascii_digit());
        let interval = parse_duration(&format!("{argument}{}", if is_minutes { "m" } else { "" }))?;
        Ok(Refresh { interval: Some(interval), ..plain(mode) })
    };
    Ok(match (mode.to_lowercase().replace('-', "_").as_str(), argument) {
        ("live", "") => plain(Mode::Live),
        ("manual", "") => plain(Mode::Manual),
        ("on_demand" | "ondemand", "") | ("on", "demand") => plain(Mode::OnDemand),
        ("scheduled" | "every" | "cron", "") => {
            bail!("say when, as in scheduled:15m or 'scheduled:0 6 * * *'")
        }
        ("lazy", "") => bail!("say how old the members may be, as in lazy:10m"),
        ("lazy", _) => every(Mode::Lazy)?,
        ("cron", _) => cron(argument),
        ("scheduled", _) if argument.starts_with("cron") || argument.starts_with("every") => {
            parse(argument)?
        }
        ("scheduled", _) if is_cron(argument) => cron(argument),
        ("scheduled" | "every", _) => every(Mode::Scheduled)?,
        _ if is_cron(text) => cron(text),
        _ => {
            bail!("write live, manual, on_demand, scheduled:15m, 'scheduled:0 6 * * *' or lazy:10m")
        }
    })
}

fn is_cron(text: &str) -> bool {
    text.contains(['*', '@']) || text.split_whitespace().count() >= 5
}

pub fn spell(refresh: &Refresh) -> String {
    match (refresh.mode(), refresh.interval.map(spell_duration)) {
        (Mode::Unspecified | Mode::Live, _) => "live".to_owned(),
        (Mode::Manual, _) => "manual".to_owned(),
        (Mode::OnDemand, _) => "on_demand".to_owned(),
        (Mode::Scheduled, interval) => {
            format!("scheduled:{}", interval.as_ref().unwrap_or(&refresh.cron))
        }
        (Mode::Lazy, interval) => format!("lazy:{}", interval.unwrap_or_default()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mode_has_several_spellings() {
        for spellings in [
            &["live", "LIVE"][..],
            &["manual"],
            &["on_demand", "on-demand", "on demand"],
            &[
                "scheduled:15m",
                "scheduled:15",
                "every 15min",
                "scheduled=900s",
                "scheduled:every:15m",
            ],
            &[
                "scheduled:0 6 * * MON",
                "cron:0 6 * * MON",
                "0 6 * * MON",
                "scheduled:cron:0 6 * * MON",
            ],
            &["lazy:1h", "lazy:60", "lazy 1h"],
        ] {
            for spelling in spellings {
                assert_eq!(spell(&parse(spelling).unwrap()), spellings[0], "{spelling}");
            }
        }
    }

    #[test]
    fn a_mode_needs_its_argument_and_no_other() {
        for text in ["", "scheduled", "lazy", "lazy:0", "lazy:soon", "live:5m", "scheduled:e"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
