//! Building the index from ClickHouse and the tail of the log.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};

use super::{ContactIds, Entry, Index};
use crate::engine::flusher::Backlog;
use crate::engine::{Error, Result};
use crate::model::{Commit, RunState, Workspace};
use crate::store::mongo::{Claim, Head, RunFilter};
use crate::store::{StoreError, Stores};

const CONCURRENT_READS: usize = 4;

pub struct Loaded {
    pub claim: Claim,
    pub head: Head,
    pub index: Index,
    /// The commits that ClickHouse may lack.
    pub backlog: Backlog,
}

/// ClickHouse may be anywhere between the flush marks and the head, and differently so for each
/// table. Replaying from the marks makes that not matter, since commits state results.
pub async fn load(stores: &Stores, known: &Workspace) -> Result<Loaded> {
    let (mongo, clickhouse, id) = (&stores.mongo, &stores.clickhouse, known.id);
    // Claiming first stops the head, so everything read below belongs to one revision.
    let (claim, head) = mongo.claim(id).await?;
    let marks = mongo.flush_marks(id).await?;
    let workspace = mongo.workspace_named(&known.name).await?.filter(|found| found.id == id);
    let workspace = Arc::new(workspace.ok_or(Error::Closed)?);
    clickhouse.sync_contacts_table(&workspace).await?;
    clickhouse.insert_workspace(&workspace, head.revision).await?;

    let mut contacts = ContactIds::default();
    clickhouse.contact_ids(&workspace, |ordinal, id| contacts.insert(ordinal, id)).await?;
    let mut backlog = Backlog::new(marks, workspace.clone());
    let entries: Vec<_> = futures::stream::iter(mongo.segments(id).await?)
        .map(|segment| async move {
            let (membership, rows) = clickhouse.membership((id, segment.id)).await?;
            Ok::<_, Error>((Entry { membership, ..Entry::new(Arc::new(segment)) }, rows))
        })
        .buffer_unordered(CONCURRENT_READS)
        .try_collect()
        .await?;
    for (entry, rows) in &entries {
        backlog.count_since_checkpoint(entry.id(), *rows);
    }

    let mut index = Index {
        revision: head.revision,
        time: head.time,
        next_ordinal: head.next_ordinal,
        workspace,
        contacts,
        segments: entries.into_iter().map(|(entry, _)| (entry.id(), entry)).collect(),
        names: Default::default(),
        order: Vec::new(),
        edges: Default::default(),
    };
    let replay = |commit: Commit| {
        index.apply_data(&commit);
        backlog.push(commit);
    };
    mongo.replay(id, marks.both(), head.revision, replay).await?;

    for run in
        mongo.runs(id, RunFilter { state: Some(RunState::Open), ..Default::default() }, 0).await?
    {
        index.segments.entry(run.segment).and_modify(|entry| entry.run = Some(run));
    }
    for entry in index.segments.values_mut() {
        // A checkpoint can still hold a deleted contact whose row has gone to its id's next owner.
        let deleted = entry.membership.everyone() - index.contacts.living();
        entry.membership.overwrite(&deleted, &Default::default());
        entry.size = entry.membership.members().len();
    }
    index.relink();

    let found = index.contacts.living().len();
    if found != head.contact_count {
        return Err(Error::Store(StoreError::Unreadable(format!(
            "the log counts {} contacts but ClickHouse has {found}; are both stores of the same installation and backup?",
            head.contact_count
        ))));
    }
    Ok(Loaded { claim, head, index, backlog })
}
