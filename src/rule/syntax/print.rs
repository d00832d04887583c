//! The canonical text of a tree.

use std::fmt::{self, Display, Formatter, Write};

use super::words::{
    UNITS, continues_word, function_word, is_reserved, operator_words, starts_word,
};
use crate::model::Rule;
use crate::model::rule::{Arity, End, Literal, Selector, Subject, Test};
use crate::rule::SegmentDirectory;
use crate::rule::time::DAY_SECONDS;

/// The text that parses back to `rule`, with segments under their current names.
pub fn print(rule: &Rule, segments: &dyn SegmentDirectory) -> String {
    fmt::from_fn(|out| Printer { out, segments }.rule(rule)).to_string()
}

/// A field or property as a rule has to write it.
pub fn name(name: &str) -> impl Display {
    fmt::from_fn(move |out| {
        let mut parts = name.split('.');
        if parts.next().is_some_and(is_bare) && parts.all(is_word_tail) {
            out.write_str(name)
        } else {
            write_quoted(out, name, '`')
        }
    })
}

pub fn event_name(name: &str) -> impl Display {
    fmt::from_fn(
        move |out| if is_bare(name) { out.write_str(name) } else { write_quoted(out, name, '`') },
    )
}

pub fn quoted(text: &str) -> impl Display {
    fmt::from_fn(move |out| write_quoted(out, text, '"'))
}

struct Printer<'a, 'f> {
    out: &'a mut Formatter<'f>,
    segments: &'a dyn SegmentDirectory,
}

impl Printer<'_, '_> {
    fn rule(&mut self, rule: &Rule) -> fmt::Result {
        match rule {
            Rule::Everyone => self.out.write_str("everyone"),
            Rule::And(parts) => self.joined(parts, " and "),
            Rule::Or(parts) => self.joined(parts, " or "),
            Rule::Not(inner) => {
                self.out.write_str("not ")?;
                self.term(inner)
            }
            Rule::Condition(condition) => {
                self.subject(&condition.subject)?;
                self.test(Some(&condition.test))
            }
            Rule::Did(events) => {
                self.out.write_str("did(")?;
                self.selector(events, None)?;
                self.out.write_char(')')
            }
            Rule::Engaged(engagement) => {
                write!(self.out, "engaged({}", quoted(&engagement.channel))?;
                self.test(engagement.window.as_ref())?;
                self.out.write_char(')')
            }
            Rule::InSegment(segment) => {
                let name = segment.parse().ok().and_then(|id| self.segments.name_of(id));
                write!(self.out, "in segment {}", quoted(name.unwrap_or(segment)))
            }
        }
    }

    fn joined(&mut self, parts: &[Rule], separator: &str) -> fmt::Result {
        for (position, part) in parts.iter().enumerate() {
            self.out.write_str(if position == 0 { "" } else { separator })?;
            self.term(part)?;
        }
        Ok(())
    }

    /// Every group gets brackets, even where precedence would do: they keep the tree's shape.
    fn term(&mut self, rule: &Rule) -> fmt::Result {
        if !matches!(rule, Rule::And(_) | Rule::Or(_)) {
            return self.rule(rule);
        }
        self.out.write_char('(')?;
        self.rule(rule)?;
        self.out.write_char(')')
    }

    fn subject(&mut self, subject: &Subject) -> fmt::Result {
        match subject {
            Subject::Field(field) => return name(field).fmt(self.out),
            Subject::Bucket(salt) => write!(self.out, "bucket({}", quoted(salt))?,
            Subject::Summary(summary) => {
                write!(self.out, "{}(", function_word(summary.function))?;
                self.selector(&summary.events, summary.property.as_deref())?;
            }
            Subject::Funnel(funnel) => {
                for (position, step) in funnel.steps.iter().enumerate() {
                    self.out.write_str(if position == 0 { "funnel(" } else { " then " })?;
                    self.selector(step, None)?;
                }
                write!(self.out, " over {}", duration(funnel.over_seconds.unsigned_abs()))?;
                self.test(funnel.window.as_ref())?;
            }
            Subject::Touch(touch) => {
                let end = if touch.end == End::First { "first" } else { "last" };
                write!(self.out, "{end}_touch({}, ", name(&touch.property))?;
                self.selector(&touch.conversion, None)?;
                write!(self.out, " over {}", duration(touch.over_seconds.unsigned_abs()))?;
            }
        }
        self.out.write_char(')')
    }

    fn selector(&mut self, selector: &Selector, property: Option<&str>) -> fmt::Result {
        event_name(&selector.event).fmt(self.out)?;
        if let Some(property) = property {
            write!(self.out, ".{}", name(property))?;
        }
        self.test(selector.window.as_ref())?;
        if let Some(filter) = &selector.filter {
            self.out.write_str(" where ")?;
            self.rule(filter)?;
        }
        Ok(())
    }

    fn test(&mut self, test: Option<&Test>) -> fmt::Result {
        let Some(Test { operator, values, ignoring_case }) = test else { return Ok(()) };
        let (open, separator, close) = match operator.arity() {
            Arity::None => ("", "", ""),
            Arity::One | Arity::Two => (" ", " and ", ""),
            Arity::List => (" [", ", ", "]"),
        };
        write!(self.out, " {}{open}", operator_words(*operator))?;
        for (position, value) in values.iter().enumerate() {
            self.out.write_str(if position == 0 { "" } else { separator })?;
            self.literal(value)?;
        }
        write!(self.out, "{close}{}", if *ignoring_case { " ignoring case" } else { "" })
    }

    fn literal(&mut self, literal: &Literal) -> fmt::Result {
        let (base, seconds) = match literal {
            Literal::Text(text) => return quoted(text).fmt(self.out),
            Literal::Number(tiny) if *tiny != 0.0 && tiny.abs() < 1e-9 => {
                return write!(self.out, "{tiny:e}");
            }
            Literal::Number(number) => return number.fmt(self.out),
            Literal::Boolean(flag) => return flag.fmt(self.out),
            Literal::Seconds(seconds) => return duration(seconds.unsigned_abs()).fmt(self.out),
            Literal::SecondsFromNow(seconds) => ("now", *seconds),
            Literal::DaysFromToday(-1) => ("yesterday", 0),
            Literal::DaysFromToday(days) => ("today", i64::from(*days) * DAY_SECONDS),
        };
        match seconds {
            0 => self.out.write_str(base),
            ..0 => write!(self.out, "{base} - {}", duration(seconds.unsigned_abs())),
            _ => write!(self.out, "{base} + {}", duration(seconds.unsigned_abs())),
        }
    }
}

/// In the longest unit that divides it, but not in weeks: people think of `7d` and `14d` as days.
fn duration(seconds: u64) -> impl Display {
    let mut units = UNITS.into_iter().skip(1).map(|(letter, unit)| (letter, unit.unsigned_abs()));
    let (letter, unit) = units.find(|(_, unit)| seconds.is_multiple_of(*unit)).unwrap_or(('s', 1));
    fmt::from_fn(move |out| write!(out, "{}{letter}", seconds / unit))
}

fn is_bare(word: &str) -> bool {
    word.starts_with(starts_word) && is_word_tail(word) && !is_reserved(word)
}

fn is_word_tail(word: &str) -> bool {
    !word.is_empty() && word.chars().all(continues_word)
}

fn write_quoted(out: &mut Formatter<'_>, text: &str, quote: char) -> fmt::Result {
    out.write_char(quote)?;
    for c in text.chars() {
        match c {
            '\n' => out.write_str(r"\n"),
            '\r' => out.write_str(r"\r"),
            '\t' => out.write_str(r"\t"),
            _ if c == quote || c == '\\' => write!(out, "\\{c}"),
            _ if c.is_control() => write!(out, "\\u{:04x}", u32::from(c)),
            _ => out.write_char(c),
        }?;
    }
    out.write_char(quote)
}
