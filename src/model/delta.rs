//! One enter or leave, and its place among all the others.

use serde::{Deserialize, Serialize};

use super::{Cause, Ordinal, Revision, RunId, SegmentId, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Enter,
    Leave,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Delta {
    pub revision: Revision,
    pub segment: SegmentId,
    pub ordinal: Ordinal,
    /// Empty once a deleted contact has been forgotten.
    pub contact_id: String,
    pub change: Change,
    pub cause: Cause,
    pub time: Time,
    pub rule_version: u32,
    pub run: Option<RunId>,
}

/// A place between two deltas. Deltas are ordered by revision, then segment, then ordinal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogPosition {
    /// Every delta up to and including this revision lies behind.
    pub complete: Revision,
    /// So do those of the next revision, up to and including this one.
    pub partial: Option<(SegmentId, Ordinal)>,
}

impl LogPosition {
    pub fn after(revision: Revision) -> Self {
        Self { complete: revision, partial: None }
    }

    /// The newest revision of which anything lies behind.
    pub fn reached(&self) -> Revision {
        self.complete.saturating_add(self.partial.is_some().into())
    }
}

impl Delta {
    /// The position just behind this delta.
    pub fn position(&self) -> LogPosition {
        LogPosition {
            complete: self.revision.saturating_sub(1),
            partial: Some((self.segment, self.ordinal)),
        }
    }
}
