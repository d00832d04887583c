//! The grammar, by recursive descent. It notes where each part of each condition is, so that a
//! fault found later in the tree can be shown in the text.

use std::ops::Range;

use winnow::Parser;
use winnow::combinator::{alt, opt, terminated};
use winnow::error::ErrMode;
use winnow::stream::Location;

use super::tokens::{
    Outcome, SyntaxError, Text, accept, after_dot, dotted_name, duration, expect, literal, name,
    phrase, refuse, require, skip_space, string, unexpected, word,
};
use super::words::{FUNCTIONS, OPERATORS, function_word, is_reserved, operator_words};
use crate::model::rule::{
    Arity, End, Engagement, Function, Funnel, Literal, Operator, Selector, Subject, Summary, Test,
    Touch,
};
use crate::model::{Invalid, Rule, text};
use crate::rule::error::{Fault, Part};
use crate::rule::{Place, RuleError, limits};

/// Guards the stack. Spare brackets add no level to the tree, whose depth is checked later.
const NESTING: usize = 2 * limits::LEVELS + 20;

const OTHER_FUNCTIONS: [&str; 6] =
    ["did", "engaged", "bucket", "funnel", "first_touch", "last_touch"];

pub struct Parsed {
    pub rule: Rule,
    pub marks: Marks,
}

/// For each condition, the bytes of its parts.
#[derive(Default)]
pub struct Marks(Vec<Vec<(Part, Range<usize>)>>);

impl Parsed {
    pub fn new(text: &str) -> Result<Self, RuleError> {
        Invalid::check_limit("rule", text.len(), limits::TEXT_BYTES, "bytes")
            .map_err(Fault::from)?;
        let mut grammar = Grammar::default();
        match grammar.whole(&mut Text::new(text)) {
            Ok(rule) => Ok(Self { rule, marks: grammar.marks }),
            Err(error) => {
                let SyntaxError { bytes, message, suggestion } =
                    error.into_inner().unwrap_or_default();
                Err(RuleError { message, place: Some(Place::of(&bytes, text)), suggestion })
            }
        }
    }
}

impl Marks {
    pub fn place(&self, fault: &Fault, text: &str) -> Option<Place> {
        let parts = self.0.get(fault.condition?)?;
        let find = |wanted| parts.iter().find(|(part, _)| *part == wanted);
        find(fault.part).or_else(|| find(Part::Whole)).map(|(_, bytes)| Place::of(bytes, text))
    }
}

#[derive(Default)]
struct Grammar {
    marks: Marks,
    /// The number of the innermost condition being read.
    current: usize,
    nesting: usize,
    list_values: usize,
}

impl Grammar {
    fn whole(&mut self, input: &mut Text<'_>) -> Outcome<Rule> {
        let rule = self.disjunction(input)?;
        skip_space(input);
        if input.is_empty() { Ok(rule) } else { unexpected(input, "`and`, `or` or the end") }
    }

    fn disjunction(&mut self, input: &mut Text<'_>) -> Outcome<Rule> {
        self.joined(input, "or", Rule::Or, Self::conjunction)
    }

    fn conjunction(&mut self, input: &mut Text<'_>) -> Outcome<Rule> {
        self.joined(input, "and", Rule::And, Self::term)
    }

    fn joined(
        &mut self,
        input: &mut Text<'_>,
        keyword: &'static str,
        join: fn(Vec<Rule>) -> Rule,
        part: fn(&mut Self, &mut Text<'_>) -> Outcome<Rule>,
    ) -> Outcome<Rule> {
        let mut parts = vec![part(self, input)?];
        while accept(input, keyword)? {
            parts.push(part(self, input)?);
        }
        Ok(<[Rule; 1]>::try_from(parts).map_or_else(join, |[only]| only))
    }

    fn term(&mut self, input: &mut Text<'_>) -> Outcome<Rule> {
        let start = skip_space(input);
        if self.nesting >= NESTING {
            let message = format!("the rule is nested more than {} levels deep", limits::LEVELS);
            return refuse(start..start, message);
        }
        self.nesting += 1;
        let rule = if accept(input, "not")? {
            !self.term(input)?
        } else if accept(input, "(")? {
            let inner = self.disjunction(input)?;
            expect(input, "`and`, `or` or `)`", phrase(")"))?;
            inner
        } else {
            self.numbered_condition(input)?
        };
        self.nesting -= 1;
        Ok(rule)
    }

    fn numbered_condition(&mut self, input: &mut Text<'_>) -> Outcome<Rule> {
        if self.marks.0.len() >= limits::CONDITIONS {
            let start = skip_space(input);
            let message = format!("the rule has more than {} conditions", limits::CONDITIONS);
            return refuse(start..start, message);
        }
        let outer = std::mem::replace(&mut self.current, self.marks.0.len());
        self.marks.0.push(Vec::new());
        let rule = self.marked(input, Part::Whole, Self::condition);
        self.current = outer;
        rule
    }

    fn marked<'a, T>(
        &mut self,
        input: &mut Text<'a>,
        part: Part,
        read: impl FnOnce(&mut Self, &mut Text<'a>) -> Outcome<T>,
    ) -> Outcome<T> {
        let start = skip_space(input);
        let value = read(self, input)?;
        if let Some(parts) = self.marks.0.get_mut(self.current) {
            parts.push((part, start..input.current_token_start()));
        }
        Ok(value)
    }

    fn condition(&mut self, input: &mut Text<'_>) -> Outcome<Rule> {
        if accept(input, "everyone")? {
            return Ok(Rule::Everyone);
        }
        if accept(input, "in segment")? {
            let name = |_: &mut Self, input: &mut Text<'_>| {
                expect(input, "the segment's name in quotes", string)
            };
            return self.marked(input, Part::Name, name).map(Rule::InSegment);
        }
        let function = word.verify(|word: &str| !is_reserved(word)).with_span();
        let subject =
            match opt(terminated(function, phrase("("))).parse_next(input)? {
                Some((function, _)) if function.eq_ignore_ascii_case("did") => {
                    let events = self.selector(input)?;
                    return require(input, ")").map(|()| Rule::Did(Box::new(events)));
                }
                Some((function, _)) if function.eq_ignore_ascii_case("engaged") => {
                    let channel = expect(input, "a channel in quotes", string)?;
                    let engagement = Engagement { channel, window: self.window(input)? };
                    return require(input, ")").map(|()| Rule::Engaged(Box::new(engagement)));
                }
                Some((function, bytes)) => {
                    let subject = self.arguments(input, function, bytes)?;
                    require(input, ")")?;
                    subject
                }
                None => Subject::Field(self.marked(input, Part::Name, |_, input| {
                    expect(input, "a condition", dotted_name)
                })?),
            };
        let operator = self.marked(input, Part::Operator, |_, input| {
            expect(input, "an operator such as `=`, `contains` or `within`", operator)
        })?;
        Ok(Rule::condition(subject, self.operands(input, operator)?))
    }

    fn arguments(
        &mut self,
        input: &mut Text<'_>,
        function: &str,
        bytes: Range<usize>,
    ) -> Outcome<Subject> {
        let lower = function.to_ascii_lowercase();
        if let Some(function) = FUNCTIONS.into_iter().find(|f| function_word(*f) == lower) {
            return self.summary(input, function).map(Subject::Summary);
        }
        match lower.as_str() {
            "bucket" => expect(input, "a salt in quotes", string).map(Subject::Bucket),
            "funnel" => self.funnel(input).map(Subject::Funnel),
            "first_touch" => self.touch(input, End::First).map(Subject::Touch),
            "last_touch" => self.touch(input, End::Last).map(Subject::Touch),
            _ => {
                let known = FUNCTIONS.map(function_word).into_iter().chain(OTHER_FUNCTIONS);
                Err(ErrMode::Cut(SyntaxError {
                    bytes,
                    message: format!("{} is not a function", text::excerpt(function)),
                    suggestion: text::nearest(function, known).map(String::from),
                }))
            }
        }
    }

    fn summary(&mut self, input: &mut Text<'_>, function: Function) -> Outcome<Summary> {
        let event = self.event(input, 0)?;
        let property = after_dot(input)?;
        let events = Selector { event, window: self.window(input)?, filter: self.filter(input)? };
        Ok(Summary { function, events, property })
    }

    fn funnel(&mut self, input: &mut Text<'_>) -> Outcome<Funnel> {
        let mut steps = Vec::new();
        while steps.is_empty() || accept(input, "then")? {
            if steps.len() >= limits::FUNNEL_STEPS {
                let start = skip_space(input);
                let message = format!("a funnel has at most {} steps", limits::FUNNEL_STEPS);
                return refuse(start..start, message);
            }
            let event = self.event(input, steps.len())?;
            steps.push(Selector { event, window: None, filter: self.filter(input)? });
        }
        expect(input, "`then`, or `over` and a duration", phrase("over"))?;
        let over_seconds = expect(input, "a duration such as 7d", duration)?;
        Ok(Funnel { steps, over_seconds, window: self.window(input)? })
    }

    fn touch(&mut self, input: &mut Text<'_>, end: End) -> Outcome<Touch> {
        let property = expect(input, "a property", dotted_name)?;
        require(input, ",")?;
        let conversion = self.selector(input)?;
        require(input, "over")?;
        let over_seconds = expect(input, "a duration such as 30d", duration)?;
        Ok(Touch { end, property, conversion, over_seconds })
    }

    fn selector(&mut self, input: &mut Text<'_>) -> Outcome<Selector> {
        let event = self.event(input, 0)?;
        let dot = input.current_token_start();
        if input.starts_with('.') {
            return refuse(dot..dot + 1, "an event name with a dot in it goes in backticks");
        }
        Ok(Selector { event, window: self.window(input)?, filter: self.filter(input)? })
    }

    fn event(&mut self, input: &mut Text<'_>, step: usize) -> Outcome<String> {
        self.marked(input, Part::Event(step), |_, input| {
            expect(input, "an event name", alt((name, string)))
        })
    }

    fn window(&mut self, input: &mut Text<'_>) -> Outcome<Option<Test>> {
        if opt(operator).parse_next(&mut input.clone())?.is_none() {
            return Ok(None);
        }
        self.marked(input, Part::Window, |grammar, input| {
            // The marks of values are for the condition's own test.
            let current = std::mem::replace(&mut grammar.current, usize::MAX);
            let window = operator(input).and_then(|operator| grammar.operands(input, operator));
            grammar.current = current;
            window.map(Some)
        })
    }

    fn filter(&mut self, input: &mut Text<'_>) -> Outcome<Option<Rule>> {
        accept(input, "where")?.then(|| self.disjunction(input)).transpose()
    }

    fn operands(&mut self, input: &mut Text<'_>, operator: Operator) -> Outcome<Test> {
        let values = match operator.arity() {
            Arity::None => Vec::new(),
            Arity::One => vec![self.value(input, 0)?],
            Arity::Two => {
                let low = self.value(input, 0)?;
                require(input, "and")?;
                vec![low, self.value(input, 1)?]
            }
            Arity::List => self.list(input)?,
        };
        Ok(Test { operator, values, ignoring_case: accept(input, "ignoring case")? })
    }

    fn list(&mut self, input: &mut Text<'_>) -> Outcome<Vec<Literal>> {
        expect(input, "a list in square brackets", phrase("["))?;
        let mut values = Vec::new();
        while !accept(input, "]")? {
            self.list_values += 1;
            if self.list_values > limits::LIST_VALUES {
                let start = skip_space(input);
                let message = format!("the rule has more than {} list values", limits::LIST_VALUES);
                return refuse(start..start, message);
            }
            values.push(self.value(input, values.len())?);
            if !accept(input, ",")? {
                expect(input, "`,` or `]`", phrase("]"))?;
                break;
            }
        }
        Ok(values)
    }

    fn value(&mut self, input: &mut Text<'_>, position: usize) -> Outcome<Literal> {
        self.marked(input, Part::Value(position), |_, input| {
            expect(input, "a value (text goes in quotes)", literal)
        })
    }
}

fn operator(input: &mut Text<'_>) -> Outcome<Operator> {
    alt(OPERATORS.map(|operator| phrase(operator_words(operator)).value(operator)))
        .parse_next(input)
}
