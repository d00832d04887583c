//! Building the index from ClickHouse and the tail of the log, while a writer may be adding to both.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};

use super::{ContactIds, Entry, Index, Owners};
use crate::engine::flusher::Backlog;
use crate::engine::{Error, Result};
use crate::model::{Commit, Revision, RunState, Workspace, WorkspaceId};
use crate::store::StoreError;
use crate::store::clickhouse::{ClickHouse, Lane};
use crate::store::mongo::{Head, Mongo, RunFilter};

const CONCURRENT_READS: usize = 4;
/// Well within the time for which flushed commits stay in the log.
const TAIL_INTERVAL: Duration = Duration::from_secs(1);

/// Each table and each definition is read at a moment of its own, somewhere between the flush
/// marks and the head. Replaying from the one to the other makes that not matter, since commits
/// state results. Returns the index, and the commits that ClickHouse may lack.
pub async fn load(
    mongo: &Mongo,
    clickhouse: &ClickHouse,
    known: &Workspace,
    backlog_bytes: usize,
) -> Result<(Index, Backlog)> {
    let marks = mongo.flush_marks(known.id).await?;
    for (lane, expected) in
        [(Lane::Contacts, marks.contacts), (Lane::Memberships, marks.memberships)]
    {
        let found = clickhouse.flush_mark(known.id, lane).await?;
        if found < expected {
            return Err(misfit(format!(
                "revision {expected} was flushed but ClickHouse ends at {found}"
            )));
        }
    }
    let mut backlog = Backlog::new(marks, backlog_bytes);
    let mut tail = Tail { workspace: known.id, start: marks.both(), commits: Vec::new() };
    let mut index = tokio::select! {
        index = read_stores(mongo, clickhouse, known, &mut backlog) => index?,
        error = tail.keep_up(mongo) => return Err(error),
    };
    let flushed = clickhouse.newest_revision(&index.workspace, marks.both()).await?;
    let head = tail.extend(mongo).await?;
    for commit in tail.commits {
        index.absorb(&commit);
        backlog.push(commit);
    }
    (index.revision, index.time, index.next_ordinal) =
        (head.revision, head.time, head.next_ordinal);
    for entry in index.segments.values_mut() {
        // A checkpoint can still hold a deleted contact whose row has gone to its id's next owner.
        let deleted = entry.membership.everyone() - index.contacts.living();
        entry.membership.overwrite(&deleted, &Default::default());
        entry.size = entry.membership.members().len();
    }
    index.relink();

    let found = index.contacts.living().len();
    if flushed > head.revision {
        Err(misfit(format!(
            "the log ends at revision {} but ClickHouse has {flushed}",
            head.revision
        )))
    } else if found != head.contact_count {
        Err(misfit(format!(
            "the log counts {} contacts but ClickHouse has {found}",
            head.contact_count
        )))
    } else {
        Ok((index, backlog))
    }
}

fn misfit(how: String) -> Error {
    StoreError::Unreadable(format!("{how}; are both stores of the same installation and backup?"))
        .into()
}

async fn read_stores(
    mongo: &Mongo,
    clickhouse: &ClickHouse,
    known: &Workspace,
    backlog: &mut Backlog,
) -> Result<Index> {
    let id = known.id;
    let workspace = mongo.workspace_named(&known.name).await?.filter(|found| found.id == id);
    let workspace = Arc::new(workspace.ok_or(Error::Closed)?);
    if clickhouse.create_contacts_table(&workspace).await? {
        clickhouse.insert_workspace(&workspace, 0).await?;
    }
    let (mut contacts, mut owners) = (ContactIds::default(), Owners::default());
    let keep = |ordinal, id: Option<&str>, owner: &str| {
        id.into_iter().for_each(|id| contacts.insert(ordinal, id));
        owners.set(ordinal, owner);
    };
    clickhouse.contact_ids(&workspace, keep).await?;
    let mut index = Index::new(workspace, contacts, owners);

    let mut entries = futures::stream::iter(mongo.segments(id).await?)
        .map(|segment| async move {
            let (membership, rows) = clickhouse.membership((id, segment.id)).await?;
            Ok::<_, Error>((Entry { membership, ..Entry::new(Arc::new(segment)) }, rows))
        })
        .buffer_unordered(CONCURRENT_READS);
    while let Some((entry, rows)) = entries.try_next().await? {
        backlog.count_since_checkpoint(entry.id(), rows);
        index.segments.insert(entry.id(), entry);
    }
    let open = RunFilter { state: Some(RunState::Open), ..Default::default() };
    for run in mongo.runs(id, open, 0).await? {
        index.segments.entry(run.segment).and_modify(|entry| entry.run = Some(run));
    }
    Ok(index)
}

/// The commits after `start`, fetched during the load so that none is trimmed before it is read.
struct Tail {
    workspace: WorkspaceId,
    start: Revision,
    commits: Vec<Commit>,
}

impl Tail {
    async fn extend(&mut self, mongo: &Mongo) -> Result<Head> {
        let head = mongo.head(self.workspace).await?;
        let reached = self.commits.last().map_or(self.start, |commit| commit.revision);
        mongo
            .replay(self.workspace, reached, head.revision, |commit| self.commits.push(commit))
            .await?;
        Ok(head)
    }

    async fn keep_up(&mut self, mongo: &Mongo) -> Error {
        loop {
            if let Err(error) = self.extend(mongo).await {
                return error;
            }
            tokio::time::sleep(TAIL_INTERVAL).await;
        }
    }
}
