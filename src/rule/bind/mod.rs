//! Resolves a tree's names in a workspace and gives its conditions their types.

mod operators;

use std::collections::BTreeSet;

use self::operators::{Type, checks, number_test, positive_millis, window};
use super::error::{Fault, Part};
use super::leaf::{Attribute, Events, LeafKind, Measure, ROUNDS_TO_ZERO_BELOW, Statistic};
use super::logic::Logic;
use super::predicate::{Check, Predicate, TextTest};
use super::syntax::{self, function_word};
use crate::model::rule::{
    Condition, End, Engagement, Function, Funnel, Literal, Selector, Subject, Summary, Test,
};
use crate::model::{FieldType, Rule, SegmentId, Workspace, text};

/// One condition, bound.
pub enum Atom {
    Attribute(Attribute),
    Events(LeafKind),
    Segment(SegmentId),
}

/// The rule has to be canonical, or built from parts of one that is.
pub fn bind(rule: &Rule, workspace: &Workspace) -> Result<Logic<Atom>, Fault> {
    Binder { workspace, conditions: 0 }.logic(rule, Binder::on_contact)
}

struct Binder<'a> {
    workspace: &'a Workspace,
    conditions: usize,
}

type Bound<T> = Result<Logic<T>, Fault>;

impl Binder<'_> {
    fn logic<T>(&mut self, rule: &Rule, condition: fn(&mut Self, &Rule) -> Bound<T>) -> Bound<T> {
        let mut each = |parts: &[Rule]| -> Result<Vec<_>, Fault> {
            parts.iter().map(|part| self.logic(part, condition)).collect()
        };
        match rule {
            Rule::And(parts) => each(parts).map(Logic::All),
            Rule::Or(parts) => each(parts).map(Logic::Any),
            Rule::Not(inner) => Ok(!self.logic(inner, condition)?),
            _ => {
                let number = self.conditions;
                self.conditions += 1;
                condition(self, rule).map_err(|fault| fault.within(number))
            }
        }
    }

    fn on_contact(&mut self, rule: &Rule) -> Bound<Atom> {
        let atom = match rule {
            Rule::Condition(condition) => return self.condition(condition),
            Rule::Did(selector) => Atom::Events(LeafKind::Did(self.events(selector)?)),
            Rule::Engaged(engagement) => Atom::Events(LeafKind::Did(self.engagement(engagement)?)),
            Rule::InSegment(id) => Atom::Segment(
                id.parse().map_err(|_| Fault::new(Part::Name, "the segment is not named by id"))?,
            ),
            Rule::Everyone | Rule::And(_) | Rule::Or(_) | Rule::Not(_) => return Ok(Logic::TRUE),
        };
        Ok(Logic::Atom(atom))
    }

    fn on_event(&mut self, rule: &Rule) -> Bound<(String, Check)> {
        if let Rule::Condition(condition) = rule
            && let Subject::Field(property) = &condition.subject
        {
            let checks = checks(&condition.test, Type::Property, &syntax::name(property))?;
            return Ok(checks.map(&mut |check| (property.clone(), check)));
        }
        Err(Fault::new(Part::Whole, "a `where` can only test the event's properties"))
    }

    fn condition(&mut self, Condition { subject, test }: &Condition) -> Bound<Atom> {
        let (measure, name) = match subject {
            Subject::Field(name) => return self.field(name, test),
            Subject::Bucket(salt) => {
                let (test, negated) = number_test(test, &"bucket(…)")?;
                let bucket = Attribute::Bucket { salt: salt.clone(), test, negated };
                return Ok(Logic::Atom(Atom::Attribute(bucket)));
            }
            Subject::Summary(summary) => (self.summary(summary)?, function_word(summary.function)),
            Subject::Funnel(funnel) => (self.funnel(funnel)?, "funnel"),
            Subject::Touch(touch) => {
                let measure = Measure::Touch {
                    end: touch.end,
                    property: touch.property.clone(),
                    conversion: self.events(&touch.conversion)?,
                    over_ms: positive_millis(touch.over_seconds, Part::Whole)?,
                };
                (measure, if touch.end == End::First { "first_touch" } else { "last_touch" })
            }
        };
        let kind = match measure {
            Measure::Time(..) => Type::Known(FieldType::Timestamp),
            Measure::Property(..) | Measure::Touch { .. } => Type::Property,
            _ => Type::Known(FieldType::Number),
        };
        let test = match measure {
            Measure::Statistic(Statistic::Sum | Statistic::Avg, ..) => &without_dust(test),
            _ => test,
        };
        Ok(measured(measure, checks(test, kind, &format_args!("{name}(…)"))?))
    }

    fn field(&self, name: &str, test: &Test) -> Bound<Atom> {
        let fields = &self.workspace.fields;
        let Some(field) = fields.named(name) else {
            let nearest = text::nearest(name, fields.iter().map(|field| field.name.as_str()));
            return Err(Fault::new(Part::Name, format!("{} is not a field", syntax::name(name)))
                .suggesting(nearest.map(|nearest| syntax::name(nearest).to_string())));
        };
        let checks = checks(test, Type::Known(field.kind), &syntax::name(name))?;
        Ok(checks.map(&mut |check| Atom::Attribute(Attribute::Field(field.clone(), check))))
    }

    fn summary(&mut self, summary: &Summary) -> Result<Measure, Fault> {
        let events = self.events(&summary.events)?;
        let word = function_word(summary.function);
        Ok(match (summary.function, summary.property.clone()) {
            (Function::Count, None) => Measure::Count(events),
            (Function::Days, None) => Measure::Days(events),
            (Function::First, None) => Measure::Time(End::First, events),
            (Function::Last, None) => Measure::Time(End::Last, events),
            (Function::First, Some(name)) => Measure::Property(End::First, name, events),
            (Function::Last, Some(name)) => Measure::Property(End::Last, name, events),
            (Function::Sum, Some(name)) => Measure::Statistic(Statistic::Sum, name, events),
            (Function::Avg, Some(name)) => Measure::Statistic(Statistic::Avg, name, events),
            (Function::Min, Some(name)) => Measure::Statistic(Statistic::Min, name, events),
            (Function::Max, Some(name)) => Measure::Statistic(Statistic::Max, name, events),
            (_, None) => {
                let message = format!("{word} needs a property, as in {word}(purchase.amount)");
                return Err(Fault::new(Part::Event(0), message));
            }
            (_, Some(_)) => {
                let message = format!(
                    "{word} takes no property; an event name with a dot in it goes in backticks"
                );
                return Err(Fault::new(Part::Event(0), message));
            }
        })
    }

    fn funnel(&mut self, funnel: &Funnel) -> Result<Measure, Fault> {
        if funnel.steps.iter().any(|step| step.window.is_some()) {
            return Err(Fault::new(Part::Whole, "the window goes on the funnel, not on its steps"));
        }
        let window = window(funnel.window.as_ref())?;
        let steps = funnel.steps.iter().map(|step| Ok(Events { window, ..self.events(step)? }));
        Ok(Measure::Funnel {
            steps: steps.collect::<Result<_, Fault>>()?,
            over_ms: positive_millis(funnel.over_seconds, Part::Whole)?,
        })
    }

    fn events(&mut self, selector: &Selector) -> Result<Events, Fault> {
        Ok(Events {
            names: BTreeSet::from([selector.event.clone()]),
            window: window(selector.window.as_ref())?,
            filter: match &selector.filter {
                Some(filter) => self.logic(filter, Self::on_event)?,
                None => Logic::TRUE,
            },
        })
    }

    fn engagement(&self, engagement: &Engagement) -> Result<Events, Fault> {
        let channel = TextTest::Among([engagement.channel.clone()].into_iter().collect());
        Ok(Events {
            names: self.workspace.settings.engagement_events.iter().cloned().collect(),
            window: window(engagement.window.as_ref())?,
            filter: Logic::Atom(("channel".to_owned(), Predicate::Text(channel).into())),
        })
    }
}

/// Replaces the numbers that are zero as decimals, so that a contact without events gets the same
/// verdict as one whose events add up to nothing.
fn without_dust(test: &Test) -> Test {
    let values = test.values.iter().map(|value| match value {
        Literal::Number(number) if number.abs() < ROUNDS_TO_ZERO_BELOW => Literal::Number(0.0),
        other => other.clone(),
    });
    Test { values: values.collect(), ..*test }
}

/// A scan of events cannot see contacts who have none. If the test is true of those, the leaf finds
/// the contacts who fail it instead, and the plan takes the complement.
fn measured(measure: Measure, test: Logic<Check>) -> Logic<Atom> {
    let holds_without_events = test.holds(&|check| match &check.predicate {
        _ if !measure.starts_at_zero() => false,
        Predicate::Number(test) => test.holds(0.0) != check.negated,
        _ => true,
    });
    let leaf = |test| Logic::Atom(Atom::Events(LeafKind::Measured(measure, test)));
    if holds_without_events { !leaf(!test) } else { leaf(test) }
}
