//! One segment in the index.

use std::sync::Arc;

use super::Tier;
use crate::engine::{Error, Result};
use crate::model::{
    Caller, Definition, Freshness, Membership, Refresh, Run, Segment, SegmentId, Status, Time,
};
use crate::rule::Plan;

pub struct Entry {
    pub segment: Arc<Segment>,
    pub plan: Option<Arc<Plan>>,
    pub membership: Membership,
    /// The number of members as committed.
    pub size: u64,
    /// The rebuild that is waiting or under way.
    pub run: Option<Run>,
    /// When its schedule next calls for a rebuild.
    pub scheduled_at: Option<Time>,
    pub tier: Tier,
    /// The segments whose rules name this one.
    pub dependents: Vec<SegmentId>,
}

impl Entry {
    pub(super) fn new(segment: Arc<Segment>) -> Self {
        Self {
            segment,
            plan: None,
            membership: Membership::default(),
            size: 0,
            run: None,
            scheduled_at: None,
            tier: Tier::None,
            dependents: Vec::new(),
        }
    }

    pub fn id(&self) -> SegmentId {
        self.segment.id
    }

    pub fn definition(&self) -> &Definition {
        &self.segment.definition
    }

    pub fn name(&self) -> &str {
        &self.segment.definition.name
    }

    pub fn is_following(&self) -> bool {
        self.segment.is_following()
    }

    pub fn is_pending(&self) -> bool {
        self.segment.build.freshness == Freshness::Pending
    }

    /// The number of members as a reader sees it.
    pub fn count_at(&self, now: Time) -> u64 {
        match self.membership.next_expiry() {
            Some(due) if due <= now => self.membership.members_at(now).len(),
            _ => self.size,
        }
    }

    pub fn require_right(&self, caller: &Caller) -> Result<&Self> {
        if caller.may_act_on(&self.segment) {
            return Ok(self);
        }
        let (name, creator) = (self.name(), &self.segment.created_by);
        Err(Error::Denied(format!(
            "segment {name:?} belongs to {creator:?}, and the credential allows this only on your own"
        )))
    }

    /// Fails if there are no members to read, which is not the same as there being none.
    pub fn require_readable(&self) -> Result<&Self> {
        let (name, build) = (self.name(), &self.segment.build);
        if self.definition().status == Status::Draft {
            return Err(Error::precondition(
                "SEGMENT_DRAFT",
                format!("segment {name:?} is a draft, so it is not evaluated"),
            ));
        }
        if self.is_pending() {
            let why = build
                .last_error
                .iter()
                .map(|error| format!("; its last rebuild failed: {error}"))
                .collect::<String>();
            return Err(Error::precondition(
                "SEGMENT_PENDING",
                format!("segment {name:?} is pending: it has not been built yet{why}"),
            ));
        }
        if self.definition().status == Status::Archived && !self.definition().is_stored() {
            return Err(Error::precondition(
                "SEGMENT_ARCHIVED",
                format!("segment {name:?} is archived, and has no stored members"),
            ));
        }
        Ok(self)
    }

    pub fn require_stored(&self) -> Result<&Self> {
        if self.definition().status == Status::Draft {
            return self.require_readable();
        }
        self.require_deltas()
    }

    /// A draft passes: it will have deltas once it is active.
    pub fn require_deltas(&self) -> Result<&Self> {
        if self.definition().refresh == Refresh::OnDemand {
            let message = format!(
                "segment {:?} is on_demand, so it stores no members and has no deltas",
                self.name()
            );
            return Err(Error::precondition("SEGMENT_ON_DEMAND", message));
        }
        Ok(self)
    }

    /// The segments that its rule names.
    pub fn dependencies(&self) -> impl Iterator<Item = SegmentId> {
        self.plan.iter().flat_map(|plan| plan.triggers().segments.iter().copied())
    }
}
