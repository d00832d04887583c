//! Which members a watcher has to hear of again, because fields that it chose have changed.

use std::collections::{BTreeSet, VecDeque};

use roaring::MultiOps;

use super::Queued;
use crate::engine::{Result, Tenant};
use crate::model::{ContactSet, Field, LogPosition, Revision, SegmentId};

/// Returns the head, and for each segment the members there whose `fields` changed after `position`.
/// Those with an enter still to come are left out, since it brings their fields along.
pub(super) async fn until_head(
    tenant: &Tenant,
    chosen: Option<&BTreeSet<SegmentId>>,
    fields: &[Field],
    position: LogPosition,
) -> Result<(Revision, VecDeque<Queued>)> {
    let (head, members) = {
        let index = tenant.index.read();
        let head = index.revision;
        if fields.is_empty() || position.complete >= head {
            return Ok((head, VecDeque::new()));
        }
        let entries = index
            .entries()
            .filter(|entry| chosen.is_none_or(|chosen| chosen.contains(&entry.id())));
        let recent: Option<Vec<_>> = tenant
            .feed
            .lock()
            .between(position.complete, head)
            .map(|commits| commits.cloned().collect());
        if let Some(recent) = recent {
            let changes = recent.iter().flat_map(|commit| &commit.changed_fields);
            let changed = changes
                .filter(|(id, _)| fields.iter().any(|field| field.id == *id))
                .map(|(_, contacts)| contacts)
                .union();
            let updates = entries.filter(|_| !changed.is_empty()).map(|entry| {
                let to_come = recent
                    .iter()
                    .filter(|commit| commit.revision > position.reached())
                    .flat_map(|commit| &commit.changes);
                let entering = to_come
                    .filter(|change| change.segment == entry.id())
                    .map(|change| &change.entered)
                    .union();
                (entry.id(), entry.membership.restricted_to(&changed).members() - entering)
            });
            return Ok((head, queue(updates)));
        }
        (head, entries.map(|entry| (entry.id(), entry.membership.members())).collect::<Vec<_>>())
    };

    // ClickHouse knows that a contact was written, but not which fields: hence "at least once".
    tenant.flushed_to_head().await?;
    let written =
        tenant.clickhouse().contacts_written_after(&tenant.workspace(), position.complete).await?;
    let mut updates = Vec::new();
    for (segment, mut members) in members {
        members &= &written;
        if !members.is_empty() {
            let (entered, left) = tenant
                .clickhouse()
                .first_moves((tenant.id, segment), position.reached(), head)
                .await?;
            updates.push((segment, members - entered - left));
        }
    }
    Ok((head, queue(updates)))
}

fn queue(updates: impl IntoIterator<Item = (SegmentId, ContactSet)>) -> VecDeque<Queued> {
    updates
        .into_iter()
        .filter(|(_, members)| !members.is_empty())
        .map(|(segment, members)| (segment, Some(members)))
        .collect()
}
