//! Segments that may have been deleted, whose deltas and history can still be asked for.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;

use super::index::Entry;
use super::{Result, Tenant};
use crate::model::{Caller, Revision, Segment, SegmentId};

impl Tenant {
    pub(super) async fn segment_even_if_deleted(
        &self,
        segment: &str,
        caller: &Caller,
    ) -> Result<SegmentId> {
        let missing = match self.segment_id(segment, caller) {
            Ok(id) => return Ok(id),
            Err(missing) => missing,
        };
        let deleted = self.mongo().segment_deleted_after(self.id, segment, 0).await?;
        deleted.filter(|segment| caller.sees(segment)).map(|segment| segment.id).ok_or(missing)
    }

    /// Whether the caller sees the segment, which may have been deleted.
    pub async fn shows_segment(&self, id: SegmentId, caller: &Caller) -> Result<bool> {
        Ok(caller.sees_all
            || self.segment_or_tombstone(id).await?.is_some_and(|segment| caller.sees(&segment)))
    }

    async fn segment_or_tombstone(&self, id: SegmentId) -> Result<Option<Arc<Segment>>> {
        if let Some(entry) = self.index.read().entry(id) {
            return Ok(Some(entry.segment.clone()));
        }
        Ok(self.mongo().segment_deleted_after(self.id, &id.to_string(), 0).await?.map(Arc::new))
    }

    /// Every segment that the caller sees and that has existed at any time after `revision`.
    pub(super) async fn segments_since(
        &self,
        revision: Revision,
        caller: &Caller,
    ) -> Result<BTreeSet<SegmentId>> {
        let living: Vec<_> = self.index.read().seen_by(caller).map(Entry::id).collect();
        let deleted = self.mongo().segments_deleted_after(self.id, revision).await?;
        Ok(deleted
            .iter()
            .filter(|segment| caller.sees(segment))
            .map(|segment| segment.id)
            .chain(living)
            .collect())
    }

    /// The names of `ids`, those of deleted segments included.
    pub async fn segment_names(
        &self,
        ids: BTreeSet<SegmentId>,
    ) -> Result<HashMap<SegmentId, String>> {
        let mut names = HashMap::default();
        for id in ids {
            let segment = self.segment_or_tombstone(id).await?;
            names.extend(segment.map(|segment| (id, segment.definition.name.clone())));
        }
        Ok(names)
    }
}
