//! From what a caller sent to the tree that is stored.

use super::bind::bind;
use super::canonical::canonicalize;
use super::error::{Fault, Part};
use super::syntax::{Parsed, event_name, quoted};
use super::{Place, Plan, RuleError, Warning, limits, print, sql};
use crate::model::{Invalid, Rule, SegmentId, Workspace, text};

/// Finding a warning's place and nearest name takes time, and nobody reads hundreds.
const WARNINGS: usize = 20;

/// A rule as a caller sends it. Either form may name segments by id or by name.
#[derive(Clone, Debug)]
pub enum Source {
    Text(String),
    Tree(Rule),
}

/// The segments that a rule may name.
pub trait SegmentDirectory {
    /// Names ignore case.
    fn find(&self, id_or_name: &str) -> Option<SegmentId>;
    fn name_of(&self, id: SegmentId) -> Option<&str>;
    fn names(&self) -> Vec<&str>;
    /// Why the rule being checked may not name this segment, such as the cycle that it would close.
    fn refusal(&self, id: SegmentId) -> Option<String>;
}

#[derive(Clone, Debug)]
pub struct Checked {
    /// Canonical, with segments named by id. It compiles in the workspace that it was checked in.
    pub rule: Rule,
    pub warnings: Vec<Warning>,
}

pub fn check(
    source: Source,
    workspace: &Workspace,
    segments: &dyn SegmentDirectory,
) -> Result<Checked, RuleError> {
    let (mut rule, origin) = match source {
        Source::Text(text) => {
            let Parsed { rule, marks } = Parsed::new(&text)?;
            (rule, Some((marks, text)))
        }
        Source::Tree(rule) => (rule, None),
    };
    let place = |fault: &Fault| -> Option<Place> {
        origin.as_ref().and_then(|(marks, text)| marks.place(fault, text))
    };
    match check_tree(&mut rule, workspace, segments) {
        Ok(doubts) => {
            let warnings = doubts.into_iter().map(|doubt| Warning {
                place: place(&doubt),
                message: doubt.message,
                suggestion: doubt.suggestion,
                contacts: None,
            });
            Ok(Checked { rule, warnings: warnings.collect() })
        }
        Err(fault) => Err(match place(&fault) {
            None => fault.into(),
            place => RuleError { message: fault.message, place, suggestion: fault.suggestion },
        }),
    }
}

/// Returns what is worth a warning.
fn check_tree(
    rule: &mut Rule,
    workspace: &Workspace,
    segments: &dyn SegmentDirectory,
) -> Result<Vec<Fault>, Fault> {
    let mentions = canonicalize(rule, segments)?;
    let plan = Plan::new(bind(rule, workspace)?);
    Invalid::check_limit("printed rule", print(rule, segments).len(), limits::TEXT_BYTES, "bytes")?;
    if !plan.leaves().iter().all(|leaf| sql::fits_one_statement(leaf, workspace)) {
        let message = "an event condition is too large for one query; shorten its `where`";
        return Err(Fault::new(Part::Whole, message));
    }
    let unseen = mentions.into_iter().filter(|m| !workspace.event_names.contains(&m.event));
    let doubts = unseen.take(WARNINGS).map(|mention| {
        let seen = workspace.event_names.iter().map(String::as_str);
        let nearest = text::nearest(&mention.event, seen);
        let message = format!("no event named {} has been seen", quoted(&mention.event));
        Fault::new(Part::Event(mention.step), message)
            .suggesting(nearest.map(|name| event_name(name).to_string()))
            .within(mention.condition)
    });
    Ok(doubts.collect())
}
