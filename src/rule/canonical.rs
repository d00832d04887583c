//! Brings a tree to its one stored form and holds it to the limits of size.
//!
//! This is the first walk over a tree that a caller built, and the only one that has to beware of
//! its depth.

use std::mem;

use super::error::{Fault, Part};
use super::syntax::quoted;
use super::time::DAY_SECONDS;
use super::{SegmentDirectory, limits};
use crate::model::limits::NAME_CHARS;
use crate::model::rule::{Arity, Literal, Selector, Subject, Test};
use crate::model::{Input, Invalid, Rule, text};

/// The first place where a rule names an event.
pub struct Mention {
    pub event: String,
    pub condition: usize,
    pub step: usize,
}

/// Normalises texts and names, replaces segments' names with ids, and unwraps groups of one.
pub fn canonicalize(
    rule: &mut Rule,
    segments: &dyn SegmentDirectory,
) -> Result<Vec<Mention>, Fault> {
    let mut walk = Walk { segments, conditions: 0, list_values: 0, mentions: Vec::new() };
    walk.rule(rule, 0)?;
    Ok(walk.mentions)
}

struct Walk<'a> {
    segments: &'a dyn SegmentDirectory,
    conditions: usize,
    list_values: usize,
    mentions: Vec<Mention>,
}

/// Where a walk is within a condition.
#[derive(Clone, Copy)]
struct Position {
    condition: usize,
    level: usize,
}

impl Walk<'_> {
    fn rule(&mut self, rule: &mut Rule, level: usize) -> Result<(), Fault> {
        let condition = self.conditions;
        if level > limits::LEVELS {
            let message = format!("the rule is nested more than {} levels deep", limits::LEVELS);
            return Err(Fault::new(Part::Whole, message).within(condition));
        }
        match rule {
            Rule::And(parts) | Rule::Or(parts) => {
                parts.iter_mut().try_for_each(|part| self.rule(part, level + 1))?;
                match parts.as_mut_slice() {
                    [] => return Err(Fault::new(Part::Whole, "an `and` or `or` has no parts")),
                    [only] => *rule = mem::replace(only, Rule::Everyone),
                    _ => {}
                }
                Ok(())
            }
            Rule::Not(inner) => self.rule(inner, level + 1),
            _ => {
                self.conditions += 1;
                self.condition(rule, Position { condition, level }).map_err(|f| f.within(condition))
            }
        }
    }

    fn condition(&mut self, rule: &mut Rule, at: Position) -> Result<(), Fault> {
        if self.conditions > limits::CONDITIONS {
            let message = format!("the rule has more than {} conditions", limits::CONDITIONS);
            return Err(Fault::new(Part::Whole, message));
        }
        match rule {
            Rule::Condition(condition) => {
                self.subject(&mut condition.subject, at)?;
                self.test(&mut condition.test)
            }
            Rule::Did(events) => self.selector(events, 0, at),
            Rule::Engaged(engagement) => {
                label("channel", &mut engagement.channel)?;
                self.window(&mut engagement.window)
            }
            Rule::InSegment(segment) => self.segment(segment),
            Rule::Everyone | Rule::And(_) | Rule::Or(_) | Rule::Not(_) => Ok(()),
        }
    }

    fn segment(&self, segment: &mut String) -> Result<(), Fault> {
        let Some(id) = self.segments.find(&text::nfc(segment)) else {
            let message = format!("there is no segment {}", quoted(&text::excerpt(segment)));
            let nearest = text::nearest(segment, self.segments.names());
            return Err(Fault::new(Part::Name, message)
                .suggesting(nearest.map(|name| quoted(name).to_string())));
        };
        *segment = id.to_string();
        self.segments.refusal(id).map_or(Ok(()), |reason| Err(Fault::new(Part::Name, reason)))
    }

    fn subject(&mut self, subject: &mut Subject, at: Position) -> Result<(), Fault> {
        match subject {
            Subject::Field(name) => folded_name("name", name).map_err(|fault| fault.at(Part::Name)),
            Subject::Bucket(salt) => label("salt", salt),
            Subject::Summary(summary) => {
                summary
                    .property
                    .iter_mut()
                    .try_for_each(|name| folded_name("property name", name))?;
                self.selector(&mut summary.events, 0, at)
            }
            Subject::Funnel(funnel) => {
                if !(2..=limits::FUNNEL_STEPS).contains(&funnel.steps.len()) {
                    let message = format!("a funnel has 2 to {} steps", limits::FUNNEL_STEPS);
                    return Err(Fault::new(Part::Whole, message));
                }
                for (step, events) in funnel.steps.iter_mut().enumerate() {
                    self.selector(events, step, at)?;
                }
                within_reach(funnel.over_seconds)?;
                self.window(&mut funnel.window)
            }
            Subject::Touch(touch) => {
                folded_name("property name", &mut touch.property)?;
                within_reach(touch.over_seconds)?;
                self.selector(&mut touch.conversion, 0, at)
            }
        }
    }

    fn selector(&mut self, events: &mut Selector, step: usize, at: Position) -> Result<(), Fault> {
        label("event name", &mut events.event).map_err(|fault| fault.at(Part::Event(step)))?;
        if !self.mentions.iter().any(|mention| mention.event == events.event) {
            self.mentions.push(Mention {
                event: events.event.clone(),
                condition: at.condition,
                step,
            });
        }
        self.window(&mut events.window)?;
        events.filter.iter_mut().try_for_each(|filter| self.rule(filter, at.level + 1))
    }

    fn window(&mut self, window: &mut Option<Test>) -> Result<(), Fault> {
        window.iter_mut().try_for_each(|test| self.test(test)).map_err(|f| f.at(Part::Window))
    }

    fn test(&mut self, test: &mut Test) -> Result<(), Fault> {
        if test.operator.arity() == Arity::List {
            self.list_values += test.values.len();
            Invalid::check_limit("rule", self.list_values, limits::LIST_VALUES, "list values")?;
        }
        let mut values = test.values.iter_mut().enumerate();
        values.try_for_each(|(at, value)| literal(value).map_err(|f| f.at(Part::Value(at))))
    }
}

fn literal(literal: &mut Literal) -> Result<(), Fault> {
    match literal {
        Literal::Text(value) => {
            *value = text::into_nfc(mem::take(value));
            Ok(Invalid::check_limit("text", value.len(), limits::LITERAL_BYTES, "bytes")?)
        }
        Literal::Number(number) => {
            *number = Input::Number(*number)
                .as_number()
                .ok_or_else(|| Fault::new(Part::Whole, "a number has to be within 2^53 of zero"))?;
            Ok(())
        }
        Literal::Boolean(_) => Ok(()),
        Literal::Seconds(seconds) | Literal::SecondsFromNow(seconds) => within_reach(*seconds),
        Literal::DaysFromToday(days) => within_reach(i64::from(*days) * DAY_SECONDS),
    }
}

fn within_reach(seconds: i64) -> Result<(), Fault> {
    if seconds.saturating_abs() <= limits::DURATION_DAYS * DAY_SECONDS {
        return Ok(());
    }
    Err(Fault::new(Part::Whole, format!("a duration is at most {}d", limits::DURATION_DAYS)))
}

fn label(subject: &str, label: &mut String) -> Result<(), Fault> {
    *label = text::into_nfc(mem::take(label));
    Ok(text::check_name(subject, label, NAME_CHARS)?)
}

fn folded_name(subject: &str, name: &mut String) -> Result<(), Fault> {
    *name = text::fold_name(name);
    label(subject, name)
}
