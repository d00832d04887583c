//! Why a piece of input was refused.

use serde::{Deserialize, Serialize};

/// Input that cannot be accepted. It names the place and the cause but never repeats a contact's
/// value, because it is kept in receipts and may be logged by callers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{subject}: {problem}")]
pub struct Invalid {
    /// The field or argument at fault.
    pub subject: String,
    pub problem: String,
}

impl Invalid {
    pub fn new(subject: impl AsRef<str>, problem: impl Into<String>) -> Self {
        Self { subject: super::text::excerpt(subject.as_ref()), problem: problem.into() }
    }

    /// Refuses `size` when it is over `limit`.
    pub fn check_limit(subject: &str, size: usize, limit: usize, unit: &str) -> Result<(), Self> {
        if size <= limit {
            return Ok(());
        }
        Err(Self::new(subject, format!("has {size} {unit}; the limit is {limit}")))
    }
}
