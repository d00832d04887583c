//! Rules, their warnings and their explanations.
//!
//! These functions recurse. That is safe because protobuf decoding stops at 100 nested messages.

use prost_types::Duration;

use crate::model::rule::{
    End, Engagement, Function, Funnel, Literal, Operator, Selector, Subject, Summary, Test, Touch,
};
use crate::model::{Invalid, Rule};
use crate::proto::rule::condition::Subject as SubjectKind;
use crate::proto::rule::literal::Kind as LiteralKind;
use crate::proto::rule::{self as wire, Kind};
use crate::proto::{self, rule_source::Form};
use crate::rule::explain::Explanation;
use crate::rule::{Place, Source, Warning};

/// Converts both ways between enums whose variants have the same names.
macro_rules! same_variants {
    ($name:ident, $what:literal: $($variant:ident)*) => {
        impl From<$name> for wire::$name {
            fn from(value: $name) -> Self {
                match value {
                    $($name::$variant => Self::$variant,)*
                }
            }
        }

        impl TryFrom<wire::$name> for $name {
            type Error = Invalid;

            fn try_from(value: wire::$name) -> Result<Self, Invalid> {
                match value {
                    $(wire::$name::$variant => Ok(Self::$variant),)*
                    wire::$name::Unspecified => Err(missing($what)),
                }
            }
        }
    };
}

same_variants!(End, "a touch's end": First Last);
same_variants!(Function, "a summary's function": Count Days Sum Avg Min Max First Last);
same_variants!(Operator, "a test's operator":
    IsEmpty IsNotEmpty Equal NotEqual Less LessOrEqual Greater GreaterOrEqual Between In NotIn
    Contains NotContains ContainsAny ContainsAll StartsWith EndsWith Matches On NotOn Before After
    Within WithinNext OlderThan AnniversaryOn AnniversaryWithinNext
);

pub fn source_from_proto(source: proto::RuleSource) -> Result<Source, Invalid> {
    match required(source.form, "a text or a tree")? {
        Form::Text(text) => Ok(Source::Text(text)),
        Form::Tree(tree) => rule_from_proto(tree).map(Source::Tree),
    }
}

pub fn rule_from_proto(rule: proto::Rule) -> Result<Rule, Invalid> {
    let parts = |group: wire::Group| -> Result<Vec<_>, _> {
        group.rules.into_iter().map(rule_from_proto).collect()
    };
    match required(rule.kind, "a node's kind")? {
        Kind::Everyone(_) => Ok(Rule::Everyone),
        Kind::AllOf(group) => parts(group).map(Rule::And),
        Kind::AnyOf(group) => parts(group).map(Rule::Or),
        Kind::Negation(inner) => Ok(!rule_from_proto(*inner)?),
        Kind::Condition(condition) => condition_from_proto(*condition),
        Kind::Did(events) => Ok(Rule::Did(Box::new(selector_from_proto(*events)?))),
        Kind::Engaged(wire::Engagement { channel, window }) => {
            Ok(Rule::Engaged(Box::new(Engagement { channel, window: window_from_proto(window)? })))
        }
        Kind::InSegment(segment) => Ok(Rule::InSegment(segment)),
    }
}

fn condition_from_proto(condition: wire::Condition) -> Result<Rule, Invalid> {
    let subject = match required(condition.subject, "a condition's subject")? {
        SubjectKind::Field(name) => Subject::Field(name),
        SubjectKind::Bucket(salt) => Subject::Bucket(salt),
        SubjectKind::Summary(summary) => Subject::Summary(Summary {
            function: summary.function().try_into()?,
            events: selector_from_proto(*required(summary.events, "a summary's events")?)?,
            property: Some(summary.property).filter(|name| !name.is_empty()),
        }),
        SubjectKind::Funnel(funnel) => Subject::Funnel(Funnel {
            steps: funnel.steps.into_iter().map(selector_from_proto).collect::<Result<_, _>>()?,
            over_seconds: seconds(required(funnel.over, "a funnel's duration")?)?,
            window: window_from_proto(funnel.window)?,
        }),
        SubjectKind::Touch(touch) => Subject::Touch(Touch {
            end: touch.end().try_into()?,
            property: touch.property,
            conversion: selector_from_proto(*required(touch.conversion, "a touch's conversion")?)?,
            over_seconds: seconds(required(touch.over, "a touch's duration")?)?,
        }),
    };
    Ok(Rule::condition(subject, test_from_proto(required(condition.test, "a condition's test")?)?))
}

fn selector_from_proto(selector: wire::Selector) -> Result<Selector, Invalid> {
    Ok(Selector {
        event: selector.event,
        window: window_from_proto(selector.window)?,
        filter: selector.filter.map(|filter| rule_from_proto(*filter)).transpose()?,
    })
}

fn window_from_proto(window: Option<wire::Test>) -> Result<Option<Test>, Invalid> {
    window.map(test_from_proto).transpose()
}

fn test_from_proto(test: wire::Test) -> Result<Test, Invalid> {
    Ok(Test {
        operator: test.operator().try_into()?,
        values: test.values.into_iter().map(literal_from_proto).collect::<Result<_, _>>()?,
        ignoring_case: test.ignoring_case,
    })
}

fn literal_from_proto(literal: wire::Literal) -> Result<Literal, Invalid> {
    Ok(match required(literal.kind, "a literal's value")? {
        LiteralKind::Text(text) => Literal::Text(text),
        LiteralKind::Number(number) => Literal::Number(number),
        LiteralKind::Boolean(flag) => Literal::Boolean(flag),
        LiteralKind::Duration(duration) => Literal::Seconds(seconds(duration)?),
        LiteralKind::FromNow(duration) => Literal::SecondsFromNow(seconds(duration)?),
        LiteralKind::DaysFromToday(days) => Literal::DaysFromToday(days),
    })
}

fn seconds(duration: Duration) -> Result<i64, Invalid> {
    match duration.nanos {
        0 => Ok(duration.seconds),
        _ => Err(Invalid::new("rule", "has a duration that is not whole seconds")),
    }
}

fn required<T>(value: Option<T>, what: &str) -> Result<T, Invalid> {
    value.ok_or_else(|| missing(what))
}

fn missing(what: &str) -> Invalid {
    Invalid::new("rule", format!("lacks {what}"))
}

pub fn rule_to_proto(rule: &Rule) -> proto::Rule {
    let group = |parts: &[Rule]| wire::Group { rules: parts.iter().map(rule_to_proto).collect() };
    let kind = match rule {
        Rule::Everyone => Kind::Everyone(wire::Everyone {}),
        Rule::And(parts) => Kind::AllOf(group(parts)),
        Rule::Or(parts) => Kind::AnyOf(group(parts)),
        Rule::Not(inner) => Kind::Negation(Box::new(rule_to_proto(inner))),
        Rule::Condition(condition) => Kind::Condition(Box::new(wire::Condition {
            subject: Some(subject_to_proto(&condition.subject)),
            test: Some(test_to_proto(&condition.test)),
        })),
        Rule::Did(events) => Kind::Did(Box::new(selector_to_proto(events))),
        Rule::Engaged(engagement) => Kind::Engaged(wire::Engagement {
            channel: engagement.channel.clone(),
            window: engagement.window.as_ref().map(test_to_proto),
        }),
        Rule::InSegment(segment) => Kind::InSegment(segment.clone()),
    };
    proto::Rule { kind: Some(kind) }
}

fn subject_to_proto(subject: &Subject) -> SubjectKind {
    match subject {
        Subject::Field(name) => SubjectKind::Field(name.clone()),
        Subject::Bucket(salt) => SubjectKind::Bucket(salt.clone()),
        Subject::Summary(summary) => SubjectKind::Summary(Box::new(wire::Summary {
            function: wire::Function::from(summary.function).into(),
            events: Some(Box::new(selector_to_proto(&summary.events))),
            property: summary.property.clone().unwrap_or_default(),
        })),
        Subject::Funnel(funnel) => SubjectKind::Funnel(wire::Funnel {
            steps: funnel.steps.iter().map(selector_to_proto).collect(),
            over: Some(duration(funnel.over_seconds)),
            window: funnel.window.as_ref().map(test_to_proto),
        }),
        Subject::Touch(touch) => SubjectKind::Touch(Box::new(wire::Touch {
            end: wire::End::from(touch.end).into(),
            property: touch.property.clone(),
            conversion: Some(Box::new(selector_to_proto(&touch.conversion))),
            over: Some(duration(touch.over_seconds)),
        })),
    }
}

fn selector_to_proto(selector: &Selector) -> wire::Selector {
    wire::Selector {
        event: selector.event.clone(),
        window: selector.window.as_ref().map(test_to_proto),
        filter: selector.filter.as_ref().map(rule_to_proto).map(Box::new),
    }
}

fn test_to_proto(test: &Test) -> wire::Test {
    let values = test.values.iter().map(|literal| match literal {
        Literal::Text(text) => LiteralKind::Text(text.clone()),
        Literal::Number(number) => LiteralKind::Number(*number),
        Literal::Boolean(flag) => LiteralKind::Boolean(*flag),
        Literal::Seconds(seconds) => LiteralKind::Duration(duration(*seconds)),
        Literal::SecondsFromNow(seconds) => LiteralKind::FromNow(duration(*seconds)),
        Literal::DaysFromToday(days) => LiteralKind::DaysFromToday(*days),
    });
    wire::Test {
        operator: wire::Operator::from(test.operator).into(),
        values: values.map(|kind| wire::Literal { kind: Some(kind) }).collect(),
        ignoring_case: test.ignoring_case,
    }
}

fn duration(seconds: i64) -> Duration {
    Duration { seconds, nanos: 0 }
}

pub fn place_to_proto(place: Place) -> proto::RulePlace {
    let [start, end, line, column] = [place.start, place.end, place.line, place.column]
        .map(|number| number.try_into().unwrap_or(u32::MAX));
    proto::RulePlace { start, end, line, column }
}

pub fn warning_to_proto(warning: Warning) -> proto::RuleWarning {
    proto::RuleWarning {
        message: warning.message,
        place: warning.place.map(place_to_proto),
        suggestion: warning.suggestion.unwrap_or_default(),
        contact_count: warning.contacts,
    }
}

pub fn explanation_to_proto(explanation: Explanation) -> proto::RuleExplanation {
    proto::RuleExplanation {
        condition: explanation.condition,
        actual: explanation.actual.map(super::contact::value),
        verdict: explanation.verdict,
        children: explanation.children.into_iter().map(explanation_to_proto).collect(),
    }
}
