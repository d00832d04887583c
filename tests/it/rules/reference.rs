//! The language's meaning, written the slow and obvious way. It shares no logic with the evaluators.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use jiff::ToSpan;
use jiff::civil::Date;
use segmentd::model::rule::{
    End, Function, Funnel, Literal, Operator, Selector, Subject, Summary, Test, Touch,
};
use segmentd::model::{ContactSet, Day, Event, Ordinal, Property, Rule, Time, Value};
use segmentd::rule::Moment;

use super::world::World;

pub struct Reference<'a> {
    pub world: &'a World,
    pub moment: Moment,
}

/// What a condition's subject comes to.
enum Actual<'a> {
    Unset,
    Value(Value),
    /// In units of 10^-12.
    Decimal(i128),
    Property(&'a Property),
}

impl<'a> Reference<'a> {
    pub fn members(&self, rule: &Rule) -> ContactSet {
        self.world.living.iter().filter(|ordinal| self.matches(rule, *ordinal)).collect()
    }

    pub fn matches(&self, rule: &Rule, ordinal: Ordinal) -> bool {
        let events = &self.world.people[ordinal as usize].events;
        logic(rule, &|rule| match rule {
            Rule::Condition(it) => self.passes(&self.actual(&it.subject, ordinal), &it.test),
            Rule::Did(selector) => !self.select(events, selector).is_empty(),
            Rule::Engaged(engagement) => events.iter().any(|event| {
                self.world.workspace.settings.engagement_events.contains(&event.name)
                    && self.counts(event, &engagement.window)
                    && property(event, "channel").and_then(Property::text)
                        == Some(&engagement.channel)
            }),
            Rule::InSegment(id) => self.world.segment(id.parse().unwrap()).contains(ordinal),
            _ => true,
        })
    }

    fn actual(&self, subject: &Subject, ordinal: Ordinal) -> Actual<'a> {
        let person = &self.world.people[ordinal as usize];
        match subject {
            Subject::Field(name) => {
                let field = self.world.workspace.fields.named(name).unwrap();
                person.contact.get(field.id).cloned().map_or(Actual::Unset, Actual::Value)
            }
            Subject::Bucket(salt) => {
                let key = format!("{salt}:{}", person.contact.id());
                whole((xxhash_rust::xxh64::xxh64(key.as_bytes(), 0) % 100) as usize)
            }
            Subject::Summary(summary) => self.summary(&person.events, summary),
            Subject::Funnel(funnel) => whole(self.steps_done(&person.events, funnel, &[])),
            Subject::Touch(touch) => self.touch(&person.events, touch),
        }
    }

    fn counts(&self, event: &Event, window: &Option<Test>) -> bool {
        let time = Actual::Value(Value::Timestamp(event.time));
        event.time <= self.moment.now && window.iter().all(|test| self.passes(&time, test))
    }

    /// Oldest first.
    fn select(&self, events: &'a [Event], selector: &Selector) -> Vec<&'a Event> {
        let filtered = |event: &Event, filter: &Rule| {
            logic(filter, &|rule| {
                let Rule::Condition(condition) = rule else { unreachable!() };
                let Subject::Field(name) = &condition.subject else { unreachable!() };
                self.passes(
                    &property(event, name).map_or(Actual::Unset, Actual::Property),
                    &condition.test,
                )
            })
        };
        let mut selected: Vec<_> = events
            .iter()
            .filter(|event| event.name == selector.event && self.counts(event, &selector.window))
            .filter(|event| selector.filter.iter().all(|filter| filtered(event, filter)))
            .collect();
        selected.sort_by_key(|event| (event.time, &event.id));
        selected
    }

    fn summary(&self, events: &'a [Event], summary: &Summary) -> Actual<'a> {
        let events = self.select(events, &summary.events);
        let value = |event: &'a Event| property(event, summary.property.as_ref()?);
        let numbers: Vec<f64> = events.iter().filter_map(|event| number(value(event)?)).collect();
        let sum: i128 = numbers.iter().copied().map(decimal).sum();
        let extreme =
            |pick: fn(f64, f64) -> f64| numbers.iter().copied().reduce(pick).map(Value::Number);
        let of = |event: &&'a Event| match summary.property {
            Some(_) => value(event).map(Actual::Property),
            None => Some(Actual::Value(Value::Timestamp(event.time))),
        };
        let actual = match summary.function {
            Function::Count => Some(whole(events.len())),
            Function::Days => Some(whole(
                events.iter().map(|event| self.date(event.time)).collect::<BTreeSet<_>>().len(),
            )),
            Function::Sum => Some(Actual::Decimal(sum)),
            Function::Avg => sum.checked_div(numbers.len() as i128).map(Actual::Decimal),
            Function::Min => extreme(f64::min).map(Actual::Value),
            Function::Max => extreme(f64::max).map(Actual::Value),
            Function::First => events.first().and_then(of),
            Function::Last => events.last().and_then(of),
        };
        actual.unwrap_or(Actual::Unset)
    }

    /// Tries every way to carry on from the steps in `done`.
    fn steps_done(&self, events: &'a [Event], funnel: &Funnel, done: &[&'a Event]) -> usize {
        let Some(step) = funnel.steps.get(done.len()) else { return done.len() };
        let repeats = done.iter().any(|event| event.name == step.event);
        self.select(events, step)
            .into_iter()
            .filter(|next| self.counts(next, &funnel.window))
            .filter(|next| {
                done.last().is_none_or(|last| {
                    next.time > last.time || (next.time == last.time && !repeats)
                })
            })
            .filter(|next| {
                done.first()
                    .is_none_or(|first| next.time.0 - first.time.0 <= funnel.over_seconds * 1000)
            })
            .map(|next| self.steps_done(events, funnel, &[done, &[next]].concat()))
            .fold(done.len(), usize::max)
    }

    fn touch(&self, events: &'a [Event], touch: &Touch) -> Actual<'a> {
        let Some(conversion) = self.select(events, &touch.conversion).pop() else {
            return Actual::Unset;
        };
        let mut touches: Vec<_> = events
            .iter()
            .filter(|event| {
                (0..touch.over_seconds * 1000).contains(&(conversion.time.0 - event.time.0))
            })
            .collect();
        touches.sort_by_key(|event| (event.time, &event.name, &event.id));
        if touch.end == End::Last {
            touches.reverse();
        }
        let found = touches.into_iter().find_map(|event| property(event, &touch.property));
        found.map_or(Actual::Unset, Actual::Property)
    }

    fn passes(&self, actual: &Actual<'_>, test: &Test) -> bool {
        use Operator::*;
        match (test.operator, actual) {
            (IsEmpty, _) => matches!(actual, Actual::Unset),
            (_, Actual::Unset) => false,
            (IsNotEmpty, _) => true,
            (_, Actual::Property(property)) => as_type_of(test, property)
                .is_some_and(|value| self.passes(&Actual::Value(value), test)),
            (operator @ (NotEqual | NotIn | NotOn | NotContains), _) => {
                let operator = if operator == NotContains { Contains } else { In };
                !self.passes(actual, &Test { operator, ..test.clone() })
            }
            (_, Actual::Value(value)) if let Some(verdict) = self.unordered(value, test) => verdict,
            (operator, _) => {
                let order: Vec<_> = test
                    .values
                    .iter()
                    .map(|literal| self.compare(actual, literal, test.ignoring_case))
                    .collect();
                match operator {
                    Equal | On | In => order.contains(&Ordering::Equal),
                    Less | Before => order[0].is_lt(),
                    LessOrEqual => order[0].is_le(),
                    Greater | After => order[0].is_gt(),
                    GreaterOrEqual => order[0].is_ge(),
                    Between => order[0].is_ge() && order[1].is_le(),
                    _ => panic!("{test:?} does not fit"),
                }
            }
        }
    }

    /// The operators that are not comparisons.
    fn unordered(&self, value: &Value, test: &Test) -> Option<bool> {
        use Operator::*;
        let has = |items: &[String], literal: &Literal| {
            items.iter().any(|item| Literal::Text(item.clone()) == *literal)
        };
        let age = || self.moment.now.0 - self.instant(value).0;
        Some(match (test.operator, value, &test.values[0]) {
            (Contains, Value::Text(text), Literal::Text(part)) => {
                upper(text).contains(&upper(part))
            }
            (StartsWith, Value::Text(text), Literal::Text(part)) => {
                upper(text).starts_with(&upper(part))
            }
            (EndsWith, Value::Text(text), Literal::Text(part)) => {
                upper(text).ends_with(&upper(part))
            }
            (Matches, Value::Text(text), Literal::Text(pattern)) => {
                regex_lite::Regex::new(pattern).unwrap().is_match(text)
            }
            (Contains | ContainsAny, Value::List(items), _) => {
                test.values.iter().any(|it| has(items, it))
            }
            (ContainsAll, Value::List(items), _) => test.values.iter().all(|it| has(items, it)),
            (Within, _, Literal::Seconds(seconds)) => 0 <= age() && age() < seconds * 1000,
            (WithinNext, _, Literal::Seconds(seconds)) => -seconds * 1000 <= age() && age() < 0,
            (OlderThan, _, Literal::Seconds(seconds)) => age() >= seconds * 1000,
            (AnniversaryOn, _, day) => self.is_anniversary(value, self.day_named(day)?),
            (AnniversaryWithinNext, _, Literal::Seconds(seconds)) => (0..=seconds / 86_400)
                .any(|days| self.is_anniversary(value, self.date(self.moment.now) + days.days())),
            _ => return None,
        })
    }

    fn compare(&self, actual: &Actual<'_>, literal: &Literal, ignoring_case: bool) -> Ordering {
        let value = match (actual, literal) {
            (Actual::Decimal(sum), Literal::Number(number)) => return sum.cmp(&decimal(*number)),
            (Actual::Value(value), _) => value,
            _ => unreachable!(),
        };
        match (value, literal) {
            (Value::Text(a), Literal::Text(b)) if ignoring_case => upper(a).cmp(&upper(b)),
            (Value::Text(a), Literal::Text(b)) => a.cmp(b),
            (Value::Number(a), Literal::Number(b)) => a.partial_cmp(b).unwrap(),
            (Value::Boolean(a), Literal::Boolean(b)) => a.cmp(b),
            _ if let Some(day) = self.day_named(literal) => {
                self.date(self.instant(value)).cmp(&day)
            }
            (_, Literal::SecondsFromNow(seconds)) => {
                self.instant(value).0.cmp(&(self.moment.now.0 + seconds * 1000))
            }
            (_, Literal::Text(time)) => {
                self.instant(value).cmp(&Time::parse_in(time, &self.moment.zone).unwrap())
            }
            _ => panic!("{value:?} cannot be compared with {literal:?}"),
        }
    }

    fn is_anniversary(&self, value: &Value, day: Date) -> bool {
        let original = self.date(self.instant(value));
        // Adding years moves 29 February to the 28th where it must.
        original + (day.year() - original.year()).years() == day
    }

    fn day_named(&self, literal: &Literal) -> Option<Date> {
        match literal {
            Literal::DaysFromToday(days) => Some(self.date(self.moment.now) + days.days()),
            Literal::Text(text) => Day::parse(text).map(Day::date),
            _ => None,
        }
    }

    fn instant(&self, value: &Value) -> Time {
        match value {
            Value::Timestamp(time) => *time,
            Value::Date(day) => self.moment.zone.start_of(*day),
            _ => panic!("{value:?} is not a time"),
        }
    }

    fn date(&self, time: Time) -> Date {
        self.moment.zone.day_of(time).date()
    }
}

fn logic(rule: &Rule, condition: &dyn Fn(&Rule) -> bool) -> bool {
    match rule {
        Rule::And(parts) => parts.iter().all(|part| logic(part, condition)),
        Rule::Or(parts) => parts.iter().any(|part| logic(part, condition)),
        Rule::Not(inner) => !logic(inner, condition),
        _ => condition(rule),
    }
}

/// The property in the type that the test asks for, if it has that type.
fn as_type_of(test: &Test, property: &Property) -> Option<Value> {
    use Operator::*;
    let text = property.text().map(String::from);
    match (test.operator, &test.values[0], property) {
        (Contains | NotContains | ContainsAny | ContainsAll, _, Property::List(items)) => {
            Some(Value::List(items.clone()))
        }
        (ContainsAny | ContainsAll, ..) => Some(Value::List(vec![text?])),
        (_, Literal::Number(_), _) => number(property).map(Value::Number),
        (_, Literal::Boolean(_), _) => match (text?.to_lowercase().as_str(), number(property)) {
            ("true", _) | (_, Some(1.0)) => Some(Value::Boolean(true)),
            ("false", _) | (_, Some(0.0)) => Some(Value::Boolean(false)),
            _ => None,
        },
        (_, Literal::Text(literal), _)
            if literal.parse::<Date>().is_err() && Time::parse(literal).is_none() =>
        {
            text.map(Value::Text)
        }
        (.., Property::Date(_, day)) => Some(Value::Date(*day)),
        (.., Property::Timestamp(_, time)) => Some(Value::Timestamp(*time)),
        _ => None,
    }
}

fn property<'a>(event: &'a Event, name: &str) -> Option<&'a Property> {
    event.properties.iter().find(|(known, _)| known == name).map(|(_, property)| property)
}

fn number(property: &Property) -> Option<f64> {
    if let Property::Number(_, number) = property { Some(*number) } else { None }
}

fn whole<'a>(number: usize) -> Actual<'a> {
    Actual::Value(Value::Number(number as f64))
}

/// The digits as written, rounded to twelve places.
fn decimal(number: f64) -> i128 {
    let digits = number.abs().to_string();
    let (whole, fraction) = digits.split_once('.').unwrap_or((&digits, ""));
    let thirteen_places: i128 = format!("{whole}{fraction:0<13.13}").parse().unwrap();
    (thirteen_places + 5) / 10 * number.signum() as i128
}

fn upper(text: &str) -> String {
    text.replace('İ', "i").to_lowercase().to_uppercase()
}
