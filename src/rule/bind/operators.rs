//! Which operators and values fit which types, and what they mean there.

use std::fmt::Display;
use std::ops::Bound::{Excluded, Included, Unbounded};

use crate::model::rule::{Arity, Literal, Operator, Test};
use crate::model::{Day, FieldType, Time, Zone};
use crate::rule::error::{Fault, Part};
use crate::rule::fold::fold;
use crate::rule::logic::Logic;
use crate::rule::predicate::{Check, ListTest, Number, NumberTest, Predicate, Set, TextTest};
use crate::rule::regex;
use crate::rule::syntax::operator_words;
use crate::rule::time::{Boundary, Calendar, DAY_SECONDS, Period, Span, TimeTest};

/// The type of what is being tested.
#[derive(Clone, Copy)]
pub enum Type {
    Known(FieldType),
    /// Properties have no registered type, so the operator and its values choose one.
    Property,
}

/// Binds a test of something that errors call `subject`.
pub fn checks(test: &Test, kind: Type, subject: &dyn Display) -> Result<Logic<Check>, Fault> {
    let operands = Operands::new(test, subject)?;
    let negated = test.operator.denies().is_some();
    let check = |predicate| Logic::Atom(Check { predicate, negated });
    let is_set = || Logic::Atom(Check::from(Predicate::IsSet));

    let bound = match (operands.operator, kind) {
        (Operator::IsEmpty, _) => !is_set(),
        (Operator::IsNotEmpty, _) => is_set(),
        (Operator::Contains, Type::Property) => {
            let as_text = Predicate::Text(operands.text_test()?);
            let as_list = Predicate::List(ListTest::HasAny(operands.texts(str::to_owned)?));
            let either = Logic::Any([as_text, as_list].map(|p| Logic::Atom(p.into())).into());
            if negated { Logic::All(vec![is_set(), !either]) } else { either }
        }
        (_, Type::Property) => match operands.implied_type() {
            FieldType::Timestamp => {
                let test = operands.time_test(FieldType::Timestamp)?;
                Logic::Any(vec![check(Predicate::Date(test)), check(Predicate::Timestamp(test))])
            }
            implied => return checks(test, Type::Known(implied), subject),
        },
        (_, Type::Known(kind)) => match kind {
            FieldType::Text => check(Predicate::Text(operands.text_test()?)),
            FieldType::Number => check(Predicate::Number(operands.number_test()?)),
            FieldType::Date => check(Predicate::Date(operands.time_test(kind)?)),
            FieldType::Timestamp => check(Predicate::Timestamp(operands.time_test(kind)?)),
            FieldType::Boolean => {
                Logic::Atom(Predicate::Boolean(operands.boolean()? != negated).into())
            }
            FieldType::List => check(Predicate::List(operands.list_test()?)),
            FieldType::Opaque => return Err(operands.misfit(kind)),
        },
    };
    Ok(bound)
}

/// Binds a test of a number that is never unset. The flag says that it is negated.
pub fn number_test(test: &Test, subject: &dyn Display) -> Result<(NumberTest, bool), Fault> {
    Ok((Operands::new(test, subject)?.number_test()?, test.operator.denies().is_some()))
}

pub fn window(test: Option<&Test>) -> Result<Span, Fault> {
    use Operator::{After, Before, Between, On, Within};
    let Some(test) = test else { return Ok(Span::default()) };
    if !matches!(test.operator, Within | On | Before | After | Between) {
        let message = "a window is `within`, `on`, `before`, `after` or `between`";
        return Err(Fault::new(Part::Window, message));
    }
    Operands::new(test, &"the event's time")
        .and_then(|operands| operands.span(FieldType::Timestamp))
        .map_err(|fault| fault.at(Part::Window))
}

pub fn positive_millis(seconds: i64, part: Part) -> Result<i64, Fault> {
    if seconds <= 0 {
        return Err(Fault::new(part, "the duration has to be longer than zero"));
    }
    Ok(seconds.saturating_mul(1000))
}

/// A test with the right number of values.
struct Operands<'a> {
    test: &'a Test,
    /// The positive form of the test's operator.
    operator: Operator,
    subject: &'a dyn Display,
}

impl<'a> Operands<'a> {
    fn new(test: &'a Test, subject: &'a dyn Display) -> Result<Self, Fault> {
        let operator = test.operator.denies().unwrap_or(test.operator);
        let words = operator_words(test.operator);
        let problem = match (operator.arity(), test.values.as_slice()) {
            (Arity::None, [_, ..]) => format!("`{words}` takes no value"),
            (Arity::One, [] | [_, _, ..]) => format!("`{words}` takes one value"),
            (Arity::Two, [] | [_] | [_, _, _, ..]) => format!("`{words}` takes two values"),
            (Arity::List, []) => format!("the list after `{words}` is empty"),
            _ if test.ignoring_case && !matches!(operator, Operator::Equal | Operator::In) => {
                "`ignoring case` only follows `=`, `!=`, `in` and `not in`".to_owned()
            }
            _ => return Ok(Self { test, operator, subject }),
        };
        Err(Fault::new(Part::Operator, problem))
    }

    /// Dates and timestamps are both reported as timestamps.
    fn implied_type(&self) -> FieldType {
        use Operator::*;
        match (self.operator, self.test.values.first()) {
            (Contains | StartsWith | EndsWith | Matches, _) => FieldType::Text,
            (ContainsAny | ContainsAll, _) => FieldType::List,
            (On | Before | After | Within | WithinNext | OlderThan, _)
            | (AnniversaryOn | AnniversaryWithinNext, _) => FieldType::Timestamp,
            (_, Some(Literal::Number(_))) => FieldType::Number,
            (_, Some(Literal::Boolean(_))) => FieldType::Boolean,
            (_, Some(Literal::Text(text)))
                if self.operator == In
                    || self.test.ignoring_case
                    || fixed_period(text).is_none() =>
            {
                FieldType::Text
            }
            _ => FieldType::Timestamp,
        }
    }

    fn text_test(&self) -> Result<TextTest, Fault> {
        Ok(match self.operator {
            Operator::Equal | Operator::In if self.test.ignoring_case => {
                TextTest::AmongFolded(self.texts(fold)?)
            }
            Operator::Equal | Operator::In => TextTest::Among(self.texts(str::to_owned)?),
            Operator::Contains => TextTest::Contains(fold(self.text(0)?)),
            Operator::StartsWith => TextTest::StartsWith(fold(self.text(0)?)),
            Operator::EndsWith => TextTest::EndsWith(fold(self.text(0)?)),
            Operator::Matches => {
                let pattern = self.text(0)?;
                regex::check(pattern).map_err(|problem| Fault::new(Part::Value(0), problem))?;
                TextTest::Matches(pattern.to_owned())
            }
            _ => return Err(self.misfit(FieldType::Text)),
        })
    }

    fn list_test(&self) -> Result<ListTest, Fault> {
        match self.test.operator {
            Operator::Contains | Operator::ContainsAny => {
                self.texts(str::to_owned).map(ListTest::HasAny)
            }
            Operator::ContainsAll => self.texts(str::to_owned).map(ListTest::HasAll),
            _ => Err(self.misfit(FieldType::List)),
        }
    }

    fn number_test(&self) -> Result<NumberTest, Fault> {
        self.refuse_ignoring_case(FieldType::Number)?;
        Ok(match self.operator {
            Operator::Equal | Operator::In => {
                let numbers = (0..self.test.values.len()).map(|position| self.number(position));
                NumberTest::Among(numbers.collect::<Result<_, _>>()?)
            }
            Operator::Less => NumberTest::Range(Unbounded, Excluded(self.number(0)?)),
            Operator::LessOrEqual => NumberTest::Range(Unbounded, Included(self.number(0)?)),
            Operator::Greater => NumberTest::Range(Excluded(self.number(0)?), Unbounded),
            Operator::GreaterOrEqual => NumberTest::Range(Included(self.number(0)?), Unbounded),
            Operator::Between => {
                let (low, high) = (self.number(0)?, self.number(1)?);
                refuse_backwards(low.get() > high.get())?;
                NumberTest::Range(Included(low), Included(high))
            }
            _ => return Err(self.misfit(FieldType::Number)),
        })
    }

    fn boolean(&self) -> Result<bool, Fault> {
        self.refuse_ignoring_case(FieldType::Boolean)?;
        match (self.operator, self.test.values.first()) {
            (Operator::Equal, Some(Literal::Boolean(flag))) => Ok(*flag),
            (Operator::Equal, _) => Err(self.wrong_value(0, "`true` or `false`")),
            _ => Err(self.misfit(FieldType::Boolean)),
        }
    }

    fn time_test(&self, kind: FieldType) -> Result<TimeTest, Fault> {
        match (self.operator, self.test.values.first()) {
            (Operator::AnniversaryOn, _) => match self.period(0) {
                Ok(Period::Day(first)) => Ok(TimeTest::Anniversary { first, more: 0 }),
                _ => Err(self.wrong_value(0, "a day such as `today` or \"2026-03-01\"")),
            },
            (Operator::AnniversaryWithinNext, Some(Literal::Seconds(seconds @ 0..)))
                if seconds % DAY_SECONDS == 0 =>
            {
                let more = (seconds / DAY_SECONDS).try_into().unwrap_or(i32::MAX);
                Ok(TimeTest::Anniversary { first: Calendar::FromToday(0), more })
            }
            (Operator::AnniversaryWithinNext, _) => {
                Err(self.wrong_value(0, "whole days, such as 7d"))
            }
            _ => self.span(kind).map(TimeTest::During),
        }
    }

    fn span(&self, kind: FieldType) -> Result<Span, Fault> {
        use Boundary::{End, Start};
        self.refuse_ignoring_case(kind)?;
        let after_now = |millis| Some(End(Period::MillisFromNow(millis)));
        let (from, until) = match self.operator {
            Operator::Equal | Operator::On => {
                (Some(Start(self.period(0)?)), Some(End(self.period(0)?)))
            }
            Operator::Less | Operator::Before => (None, Some(Start(self.period(0)?))),
            Operator::LessOrEqual => (None, Some(End(self.period(0)?))),
            Operator::Greater | Operator::After => (Some(End(self.period(0)?)), None),
            Operator::GreaterOrEqual => (Some(Start(self.period(0)?)), None),
            Operator::Between => {
                let (first, last) = (self.period(0)?, self.period(1)?);
                refuse_backwards(is_always_later(first, last))?;
                (Some(Start(first)), Some(End(last)))
            }
            Operator::Within => (after_now(-self.millis()?), after_now(0)),
            Operator::WithinNext => (after_now(0), after_now(self.millis()?)),
            Operator::OlderThan => (None, after_now(-self.millis()?)),
            _ => return Err(self.misfit(kind)),
        };
        Ok(Span { from, until })
    }

    fn text(&self, position: usize) -> Result<&'a str, Fault> {
        match self.test.values.get(position) {
            Some(Literal::Text(text)) if text.is_empty() => {
                Err(Fault::new(Part::Value(position), "empty text is the same as no value")
                    .suggesting(Some(format!("{} is empty", self.subject))))
            }
            Some(Literal::Text(text)) => Ok(text),
            _ => Err(self.wrong_value(position, "text in quotes")),
        }
    }

    fn texts(&self, prepare: fn(&str) -> String) -> Result<Set<String>, Fault> {
        (0..self.test.values.len()).map(|position| self.text(position).map(prepare)).collect()
    }

    fn number(&self, position: usize) -> Result<Number, Fault> {
        match self.test.values.get(position) {
            Some(Literal::Number(number)) => Ok(Number::new(*number)),
            _ => Err(self.wrong_value(position, "a number")),
        }
    }

    fn millis(&self) -> Result<i64, Fault> {
        match self.test.values.first() {
            Some(Literal::Seconds(seconds)) => positive_millis(*seconds, Part::Value(0)),
            _ => Err(self.wrong_value(0, "a duration such as 30d")),
        }
    }

    fn period(&self, position: usize) -> Result<Period, Fault> {
        let period = match self.test.values.get(position) {
            Some(Literal::Text(text)) => fixed_period(text),
            Some(Literal::DaysFromToday(days)) => Some(Period::Day(Calendar::FromToday(*days))),
            Some(Literal::SecondsFromNow(seconds)) => {
                Some(Period::MillisFromNow(seconds.saturating_mul(1000)))
            }
            _ => None,
        };
        let wanted = "`now`, `today`, a day such as \"2026-03-01\" or a time such as \
                      \"2026-03-01T09:00:00Z\", in the years 1900 to 2299";
        period.ok_or_else(|| self.wrong_value(position, wanted))
    }

    fn refuse_ignoring_case(&self, kind: FieldType) -> Result<(), Fault> {
        if !self.test.ignoring_case {
            return Ok(());
        }
        let message = format!("`ignoring case` is for text, and {} is {}", self.subject, a(kind));
        Err(Fault::new(Part::Whole, message))
    }

    fn wrong_value(&self, position: usize, wanted: &str) -> Fault {
        let words = operator_words(self.test.operator);
        Fault::new(Part::Value(position), format!("`{words}` on {} needs {wanted}", self.subject))
    }

    fn misfit(&self, kind: FieldType) -> Fault {
        let fitting = match kind {
            FieldType::Text => {
                "=, !=, in, not in, contains, not contains, starts with, ends with, matches"
            }
            FieldType::Number => "=, !=, <, <=, >, >=, between, in, not in",
            FieldType::Boolean => "=, !=",
            FieldType::List => "contains, contains any, contains all",
            FieldType::Opaque => "is empty, is not empty",
            FieldType::Date | FieldType::Timestamp => {
                "on, not on, before, after, between, within, within next, older than, anniversary"
            }
        };
        let (words, subject) = (operator_words(self.test.operator), self.subject);
        let message = format!("`{words}` does not fit {subject}: {} takes {fitting}", a(kind));
        Fault::new(Part::Operator, message)
    }
}

fn a(kind: FieldType) -> String {
    match kind {
        FieldType::Text => "text".to_owned(),
        FieldType::Opaque => "an opaque field".to_owned(),
        _ => format!("a {kind}"),
    }
}

fn fixed_period(text: &str) -> Option<Period> {
    let in_utc = Time::parse_in(text, &Zone::UTC).filter(|time| Time::STORABLE.contains(time))?;
    Some(match (Day::parse(text), Time::parse(text)) {
        (Some(day), _) => Period::Day(Calendar::Fixed(day)),
        (_, Some(time)) => Period::Instant(time),
        _ => Period::Local(Zone::UTC.rules().to_datetime(in_utc.timestamp())),
    })
}

fn is_always_later(first: Period, last: Period) -> bool {
    use Calendar::{Fixed, FromToday};
    match (first, last) {
        (Period::Day(Fixed(first)), Period::Day(Fixed(last))) => first > last,
        (Period::Day(FromToday(first)), Period::Day(FromToday(last))) => first > last,
        (Period::Instant(first), Period::Instant(last)) => first > last,
        (Period::Local(first), Period::Local(last)) => first > last,
        (Period::MillisFromNow(first), Period::MillisFromNow(last)) => first > last,
        _ => false,
    }
}

fn refuse_backwards(backwards: bool) -> Result<(), Fault> {
    if backwards {
        return Err(Fault::new(Part::Operator, "`between` takes the lower or earlier value first"));
    }
    Ok(())
}
