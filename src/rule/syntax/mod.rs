//! A rule's text: reading it, and writing it so that it reads back the same.

mod grammar;
mod print;
mod tokens;
mod words;

pub(super) use grammar::Parsed;
pub use print::print;
pub(super) use print::{event_name, name, quoted};
pub(super) use words::{function_word, operator_words};

use super::RuleError;
use crate::model::Rule;

/// Reads a rule without checking it against a workspace.
pub fn parse(text: &str) -> Result<Rule, RuleError> {
    Parsed::new(text).map(|parsed| parsed.rule)
}
