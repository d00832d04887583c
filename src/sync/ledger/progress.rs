//! The ledger's one row about the destination as a whole.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::model::Time;
use crate::sync::profile::Profile;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    pub plan: Plan,
    pub phase: Phase,
    /// Counts snapshots. A member of an older generation was not in the latest.
    pub generation: u64,
    /// How far the stream has been read. The destination may not have all of it yet.
    pub position: Option<Position>,
    /// By segment id.
    pub tallies: BTreeMap<String, Tally>,
    /// As things stood when nothing was last left to send.
    pub synced: Synced,
    /// No uploaded identifier is older than this.
    pub oldest_upload: Option<Time>,
    /// What was declared about the members when they were uploaded, such as their consent.
    pub declarations: String,
    /// The identifiers that the platform has called invalid, ever.
    pub rejected: u64,
    /// Why the platform failed a request that it had accepted, until it completes another.
    pub processing_error: Option<String>,
    pub(super) requests_made: u64,
}

/// What is read. Another plan takes another snapshot.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub destination: String,
    pub segment_ids: BTreeSet<String>,
    pub recipe: Vec<u8>,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Phase {
    /// Nothing is sent during a snapshot: who has left is not known until its end.
    #[default]
    Snapshot,
    /// The members that the snapshot did not have are being dropped.
    Sweep,
    Live,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Position {
    pub token: String,
    /// Zero during a snapshot.
    pub revision: u64,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Synced {
    pub segment_ids: BTreeSet<String>,
    pub position: Option<Position>,
    pub tallies: BTreeMap<String, Tally>,
}

/// A segment's members, by what becomes of them.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    pub eligible: u64,
    pub without_consent: u64,
    pub without_identifier: u64,
    /// Values, not members.
    pub unusable: u64,
}

impl Progress {
    pub fn start_snapshot(&mut self, plan: Plan) {
        // With no segments there is no stream: the snapshot is empty, and already over.
        self.phase = if plan.segment_ids.is_empty() { Phase::Sweep } else { Phase::Snapshot };
        self.plan = plan;
        self.generation += 1;
        self.position = None;
    }

    pub fn advance(&mut self, token: String, revision: u64) {
        if self.phase == Phase::Snapshot && revision > 0 {
            self.phase = Phase::Sweep;
        }
        self.position = Some(Position { token, revision });
    }

    /// Counts a member in, with a `sign` of 1, or out, with -1.
    pub(super) fn count(&mut self, segment_id: &str, profile: &Profile, sign: i64) {
        let tally = self.tallies.entry(segment_id.to_owned()).or_default();
        tally.unusable = tally.unusable.saturating_add_signed(sign * i64::from(profile.unusable));
        let members = match profile {
            Profile { lacks_consent: true, .. } => &mut tally.without_consent,
            Profile { identifiers, .. } if identifiers.is_empty() => &mut tally.without_identifier,
            _ => &mut tally.eligible,
        };
        *members = members.saturating_add_signed(sign);
        if *tally == Tally::default() {
            self.tallies.remove(segment_id);
        }
    }
}
