//! A large change, read back from the history as bitmaps, which is several times quicker than rows.

use foldhash::HashMap;

use crate::engine::index::ContactIds;
use crate::engine::{Result, Tenant};
use crate::model::{Change, ContactSet, Delta, Ordinal};
use crate::store::clickhouse::StoredChange;

/// The ids of deleted contacts that one watcher may hold. With more, it goes on reading rows.
const MOST_STRANGERS: u64 = 50_000;

/// The deltas that one commit has left for one segment.
pub struct Bulk {
    /// The last that was read as a row. The rest differ from it only in contact, change and cause.
    pattern: Delta,
    rest: StoredChange,
    /// Contacts that were deleted before the index was loaded.
    strangers: HashMap<Ordinal, String>,
}

impl Tenant {
    /// The deltas that follow `last` in its commit and segment.
    pub(super) async fn bulk_after(&self, last: &Delta) -> Result<Option<Bulk>> {
        let (clickhouse, before) = (self.clickhouse(), last.revision - 1);
        let rest = clickhouse.rest_of_change(self.id, last).await?;
        let unknown: ContactSet = {
            let contacts = &self.index.read().contacts;
            let deleted = &rest.moved - contacts.living();
            deleted.iter().filter(|contact| contacts.id(*contact).is_empty()).collect()
        };
        let strangers = match unknown.len() {
            0 => Vec::new(),
            1..=MOST_STRANGERS => {
                clickhouse.ids_in_history((self.id, last.segment), before, &unknown).await?
            }
            _ => return Ok(None),
        };
        self.check_history_covers(before)?;
        Ok(Some(Bulk { pattern: last.clone(), rest, strangers: strangers.into_iter().collect() }))
    }
}

impl Bulk {
    /// Empty once all have been taken.
    pub fn take(&mut self, count: usize, ids: &ContactIds) -> Vec<Delta> {
        let StoredChange { moved, left, causes } = &mut self.rest;
        let delta = |ordinal| {
            let cause = causes.iter().find(|(_, contacts)| contacts.contains(ordinal));
            let stranger = self.strangers.get(&ordinal);
            Delta {
                ordinal,
                contact_id: stranger.map_or_else(|| ids.id(ordinal), String::as_str).to_owned(),
                change: if left.contains(ordinal) { Change::Leave } else { Change::Enter },
                cause: cause.map_or(self.pattern.cause, |(cause, _)| *cause),
                ..self.pattern
            }
        };
        let deltas: Vec<_> = moved.iter().take(count).map(delta).collect();
        moved.remove_smallest(deltas.len() as u64);
        deltas
    }
}
