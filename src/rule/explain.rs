//! Why one contact does or does not match a rule.
//!
//! Make an [`Explainer`], run its statements, and hand it their results. The verdicts come from the
//! same SQL expressions as a rebuild's.

use std::sync::Arc;

use foldhash::HashMap;

use super::leaf::{Leaf, LeafKind, Measure, bucket};
use super::plan::{Operand, at_location};
use super::{Moment, Plan, RuleError, Scan, SegmentDirectory, print, sql};
use crate::model::rule::Subject;
use crate::model::sql::Statement;
use crate::model::{Contact, FieldId, Input, Ordinal, Rule, SegmentId, Time, Workspace};

/// A rule's tree, with each node's verdict on one contact.
#[derive(Clone, Debug, PartialEq)]
pub struct Explanation {
    /// The condition's text, or `and`, `or` or `not` for a node with children.
    pub condition: String,
    /// What was tested: `Null` if it is unset, and the number of events for `did` and `engaged`.
    pub actual: Option<Input>,
    pub verdict: bool,
    pub children: Vec<Explanation>,
}

pub struct Explainer {
    root: Node,
    scans: Vec<Scan>,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the results do not answer the explanation's statements")]
pub struct UnexpectedResults;

enum Node {
    And(Vec<Node>),
    Or(Vec<Node>),
    Not(Box<Node>),
    Condition { text: String, plan: Box<Plan>, shows: Shows },
}

/// Where a condition's actual value comes from.
enum Shows {
    Field(FieldId),
    Bucket(String),
    /// The plan's leaf, if it has one.
    Leaf,
}

/// For each leaf, its verdict and its value as JSON, which is empty if there is none.
type Answers<'a> = HashMap<&'a Leaf, (bool, String)>;

impl Explainer {
    pub fn new(
        rule: &Rule,
        location_id: Option<&str>,
        workspace: &Workspace,
        segments: &dyn SegmentDirectory,
        moment: &Moment,
        contact: Ordinal,
    ) -> Result<Self, RuleError> {
        let mut leaves = Vec::new();
        let mut node = |rule: &Rule| Node::new(rule, workspace, segments, &mut leaves);
        let root = match location_id {
            Some(location_id) => Node::And(vec![node(&at_location(location_id))?, node(rule)?]),
            None => node(rule)?,
        };
        Ok(Self { root, scans: sql::explaining_scans(&leaves, workspace, moment, contact) })
    }

    /// Each returns one row of one `String`. ClickHouse must have the contact's latest writes.
    pub fn statements(&self) -> impl ExactSizeIterator<Item = &Statement> {
        self.scans.iter().map(|scan| &scan.statement)
    }

    /// `results` holds what each statement returned, in order.
    pub fn finish(
        &self,
        contact: &Contact,
        results: &[String],
        in_segment: &dyn Fn(SegmentId) -> bool,
    ) -> Result<Explanation, UnexpectedResults> {
        let mut answers = Answers::default();
        for (position, scan) in self.scans.iter().enumerate() {
            let result = results.get(position).ok_or(UnexpectedResults)?;
            let row: Vec<(String, String)> =
                serde_json::from_str(result).map_err(|_| UnexpectedResults)?;
            if row.len() != scan.leaves.len() {
                return Err(UnexpectedResults);
            }
            let row = row.into_iter().map(|(matches, value)| (matches != "0", value));
            answers.extend(scan.leaves.iter().map(Arc::as_ref).zip(row));
        }
        Ok(self.root.explain(contact, &answers, in_segment))
    }
}

impl Node {
    fn new(
        rule: &Rule,
        workspace: &Workspace,
        segments: &dyn SegmentDirectory,
        leaves: &mut Vec<Arc<Leaf>>,
    ) -> Result<Self, RuleError> {
        let mut node = |rule| Node::new(rule, workspace, segments, leaves);
        let shows = match rule {
            Rule::And(parts) => {
                return parts.iter().map(node).collect::<Result<_, _>>().map(Node::And);
            }
            Rule::Or(parts) => {
                return parts.iter().map(node).collect::<Result<_, _>>().map(Node::Or);
            }
            Rule::Not(inner) => return node(inner).map(Box::new).map(Node::Not),
            Rule::Condition(condition) => match &condition.subject {
                Subject::Field(name) => {
                    workspace.fields.named(name).map_or(Shows::Leaf, |field| Shows::Field(field.id))
                }
                Subject::Bucket(salt) => Shows::Bucket(salt.clone()),
                _ => Shows::Leaf,
            },
            _ => Shows::Leaf,
        };
        let plan = Box::new(Plan::compile(rule, None, workspace)?);
        leaves.extend_from_slice(plan.leaves());
        Ok(Node::Condition { text: print(rule, segments), plan, shows })
    }

    fn explain(
        &self,
        contact: &Contact,
        answers: &Answers<'_>,
        in_segment: &dyn Fn(SegmentId) -> bool,
    ) -> Explanation {
        let group = |word: &str, parts: &[Node], verdict: fn(&[Explanation]) -> bool| {
            let children: Vec<_> =
                parts.iter().map(|part| part.explain(contact, answers, in_segment)).collect();
            Explanation {
                condition: word.into(),
                actual: None,
                verdict: verdict(&children),
                children,
            }
        };
        match self {
            Node::And(parts) => group("and", parts, |parts| parts.iter().all(|part| part.verdict)),
            Node::Or(parts) => group("or", parts, |parts| parts.iter().any(|part| part.verdict)),
            Node::Not(inner) => {
                group("not", std::slice::from_ref(inner), |parts| !parts.iter().any(|p| p.verdict))
            }
            Node::Condition { text, plan, shows } => Explanation {
                condition: text.clone(),
                actual: match shows {
                    Shows::Field(id) => {
                        Some(contact.get(*id).cloned().map_or(Input::Null, Input::from))
                    }
                    Shows::Bucket(salt) => Some(Input::Number(bucket(salt, contact.id()))),
                    Shows::Leaf => plan.leaves().first().and_then(|leaf| {
                        answers.get(leaf.as_ref()).map(|(_, json)| measured_value(leaf, json))
                    }),
                },
                verdict: plan.root.holds(&|operand| match operand {
                    Operand::Leaf(leaf) => {
                        answers.get(leaf.as_ref()).is_some_and(|(holds, _)| *holds)
                    }
                    Operand::Segment(id) => in_segment(*id),
                }),
                children: Vec::new(),
            },
        }
    }
}

fn measured_value(leaf: &Leaf, json: &str) -> Input {
    match (&leaf.kind, serde_json::from_str(json)) {
        (LeafKind::Measured(Measure::Time(..), _), Ok(Input::Number(millis))) => {
            Input::Text(Time(millis as i64).to_string())
        }
        (_, Ok(value)) => value,
        (LeafKind::Measured(measure, _), Err(_)) if measure.starts_at_zero() => Input::Number(0.0),
        _ => Input::Null,
    }
}
