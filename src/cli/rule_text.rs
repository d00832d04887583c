//! A rule as the user wrote it: reading it, and pointing at places in it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use tonic::Status;
use tonic_types::StatusExt;
use unicode_width::UnicodeWidthStr;

use super::output::{is_unprintable, printable, warn};
use crate::proto::{RulePlace, RuleSource, RuleWarning, rule_source, validate_response};

/// How much of a long line shows on either side of a place's start.
const CONTEXT_CHARS: usize = 60;

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct RuleArg {
    /// The rule, or - to read it from standard input
    #[arg(allow_hyphen_values = true)]
    rule: Option<String>,
    /// Read the rule from a file
    #[arg(long, value_name = "FILE")]
    rule_file: Option<PathBuf>,
}

impl RuleArg {
    pub fn read(self) -> Result<RuleText> {
        RuleText::read(self.rule, self.rule_file.as_deref())?.context("give a rule")
    }
}

pub struct RuleText(pub String);

impl RuleText {
    pub fn read(argument: Option<String>, file: Option<&Path>) -> Result<Option<Self>> {
        let from_stdin = || {
            std::io::read_to_string(std::io::stdin())
                .context("cannot read the rule from standard input")
        };
        let text = match (argument, file) {
            (Some(dash), _) if dash == "-" => from_stdin()?,
            (Some(text), _) => text,
            (None, Some(dash)) if dash == Path::new("-") => from_stdin()?,
            (None, Some(file)) => std::fs::read_to_string(file)
                .with_context(|| format!("cannot read {}", file.display()))?,
            (None, None) => return Ok(None),
        };
        let text = text.trim_start_matches('\u{feff}').trim_end();
        // The API would take it for "no rule", which an unset shell variable should not bring about.
        ensure!(!text.is_empty(), "the rule is empty");
        Ok(Some(Self(text.to_owned())))
    }

    pub fn source(&self) -> Option<RuleSource> {
        Some(RuleSource { form: Some(rule_source::Form::Text(self.0.clone())) })
    }

    /// The error of a call that carried this rule, with the place if the rule is at fault.
    pub fn blame(&self, status: Status) -> anyhow::Error {
        let place = || {
            let metadata = status.get_details_error_info()?.metadata;
            let number = |key: &str| metadata.get(key)?.parse().ok();
            let (start, end) = (number("start")?, number("end")?);
            Some(RulePlace { start, end, line: number("line")?, column: number("column")? })
        };
        match place() {
            Some(place) => anyhow!("{}\n{}", printable(status.message()), self.underline(place)),
            None => status.into(),
        }
    }

    pub fn describe(&self, problem: &validate_response::Problem) -> String {
        self.annotate(&problem.message, &problem.suggestion, problem.place)
    }

    pub fn warn_of(&self, warnings: &[RuleWarning]) {
        for warning in warnings {
            // A warning that counts contacts has its suggestion in its message.
            let suggestion = if warning.contact_count.is_some() { "" } else { &warning.suggestion };
            warn(self.annotate(&warning.message, suggestion, warning.place));
        }
    }

    fn annotate(&self, message: &str, suggestion: &str, place: Option<RulePlace>) -> String {
        let mut message = printable(message).into_owned();
        if !suggestion.is_empty() {
            message += &format!("; did you mean {}?", printable(suggestion));
        }
        match place {
            Some(at) => format!("{}:{}: {message}\n{}", at.line, at.column, self.underline(at)),
            None => message,
        }
    }

    /// The place's line, and under it a line of carets.
    fn underline(&self, place: RulePlace) -> String {
        let line = self.0.lines().nth(place.line.saturating_sub(1) as usize).unwrap_or_default();
        let length = line.chars().count();
        let start = length.min(place.column.saturating_sub(1) as usize);
        let (from, to) = (start.saturating_sub(CONTEXT_CHARS), length.min(start + CONTEXT_CHARS));
        let end = to.min(start + place.end.saturating_sub(place.start) as usize);
        let part = |from, to| -> String {
            let chars = line.chars().take(to).skip(from);
            chars.map(|c| if is_unprintable(c) { ' ' } else { c }).collect()
        };
        let ellipsis = |is_cut| if is_cut { "…" } else { "" };
        let before = format!("  {}{}", ellipsis(from > 0), part(from, start));
        format!(
            "{before}{}{}\n{}{}",
            part(start, to),
            ellipsis(to < length),
            " ".repeat(before.width()),
            "^".repeat(part(start, end).width().max(1)),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn underline(text: &str, line: u32, column: u32, length: u32) -> String {
        RuleText(text.to_owned()).underline(RulePlace { start: 0, end: length, line, column })
    }

    #[test]
    fn carets_line_up_behind_wide_characters_and_tabs() {
        assert_eq!(
            underline("a = 1\r\n\tor b = \"東京\" or cc", 2, 17, 2),
            "   or b = \"東京\" or cc\n                    ^^"
        );
    }

    #[test]
    fn a_long_line_is_cut_around_the_place() {
        let (left, right) = ("a".repeat(CONTEXT_CHARS), "b".repeat(CONTEXT_CHARS - 1));
        let indent = " ".repeat(CONTEXT_CHARS + 3);
        assert_eq!(
            underline(&format!("{}X{}", "a".repeat(500), "b".repeat(500)), 1, 501, 1),
            format!("  …{left}X{right}…\n{indent}^")
        );
    }

    #[test]
    fn a_place_past_the_end_gets_one_caret() {
        assert_eq!(underline("a =", 1, 99, 0), "  a =\n     ^");
    }
}
