//! Workspaces, segments, their versions and their runs.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use mongodb::ClientSession;
use mongodb::bson::{self, DateTime, Document, doc};

use super::collections::{self, RUNS, SEGMENT_VERSIONS, SEGMENTS, WORKSPACES};
use super::{Mongo, is_duplicate_key, to_bson};
use crate::model::{
    Commit, Revision, Run, RunId, RunState, Segment, SegmentId, Workspace, WorkspaceId, text,
};
use crate::store::{Store, StoreError};

/// A command holds 16 MiB, which leaves room after this for one more of the largest segments.
const COMMAND_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, Default)]
pub struct RunFilter {
    pub segments: Option<Vec<SegmentId>>,
    pub state: Option<RunState>,
    pub before: Option<RunId>,
}

impl Mongo {
    /// `None` if the name is taken, unless that was by an earlier try of the same request.
    pub async fn create_workspace(
        &self,
        workspace: Workspace,
        request_id: Option<&str>,
    ) -> Result<Option<Workspace>, StoreError> {
        let key = doc! { "name": &workspace.name, "request_id": request_id };
        let mut document = doc! { "_id": workspace.id.to_string(), "state": to_bson(&workspace)? };
        document.extend(key.clone());
        let insert = async {
            match self.collection(WORKSPACES).insert_one(document).await {
                Err(error) if is_duplicate_key(&error) => Ok(false),
                inserted => inserted.map(|_| true),
            }
        };
        match (self.timely(insert).await?, request_id) {
            (true, _) => Ok(Some(workspace)),
            (false, Some(_)) => self.state(WORKSPACES, key).await,
            (false, None) => Ok(None),
        }
    }

    pub async fn workspace_named(&self, name: &str) -> Result<Option<Workspace>, StoreError> {
        self.state(WORKSPACES, doc! { "name": name }).await
    }

    /// `None` once it is deleted.
    pub async fn workspace_name(
        &self,
        workspace: WorkspaceId,
    ) -> Result<Option<String>, StoreError> {
        let workspaces = self.collection(WORKSPACES);
        let find = workspaces.find_one(doc! { "_id": workspace.to_string() });
        let found = self.timely(find.projection(doc! { "name": 1 })).await?;
        Ok(found.and_then(|found| found.get_str("name").ok().map(str::to_owned)))
    }

    /// How many there are on each shard that has any.
    pub async fn workspaces_by_shard(&self) -> Result<BTreeMap<String, i32>, StoreError> {
        let group = doc! { "$group": { "_id": "$state.shard", "count": { "$sum": 1 } } };
        let groups: Vec<Document> = self
            .timely(async {
                self.collection(WORKSPACES).aggregate([group]).await?.try_collect().await
            })
            .await?;
        let read = |group: &Document| {
            Some((group.get_str("_id").ok()?.to_owned(), group.get_i32("count").ok()?))
        };
        Ok(groups.iter().filter_map(read).collect())
    }

    /// In the order of their names; with `among`, only those named there.
    pub async fn workspaces(
        &self,
        among: Option<&[&str]>,
        after_name: &str,
        limit: usize,
    ) -> Result<Vec<Workspace>, StoreError> {
        let mut name = doc! { "$gt": after_name };
        if let Some(names) = among {
            name.insert("$in", names);
        }
        self.states(WORKSPACES, doc! { "name": name }, doc! { "name": 1 }, limit).await
    }

    /// Frees the name and leaves the workspace to be purged.
    pub async fn retire_workspace(&self, workspace: WorkspaceId) -> Result<(), StoreError> {
        let retire = doc! { "$unset": { "name": "" }, "$set": { "retired": true } };
        self.timely(
            self.collection(WORKSPACES).update_one(doc! { "_id": workspace.to_string() }, retire),
        )
        .await?;
        Ok(())
    }

    pub async fn retired_workspaces(&self) -> Result<Vec<Workspace>, StoreError> {
        self.states(WORKSPACES, doc! { "retired": true }, doc! {}, 0).await
    }

    pub async fn purge_workspace(&self, workspace: WorkspaceId) -> Result<(), StoreError> {
        for (name, _) in collections::KEYS {
            self.timely(
                self.collection(name).delete_many(doc! { "workspace": workspace.to_string() }),
            )
            .await?;
        }
        self.timely(self.collection(WORKSPACES).delete_one(doc! { "_id": workspace.to_string() }))
            .await?;
        Ok(())
    }

    pub async fn segments(&self, workspace: WorkspaceId) -> Result<Vec<Segment>, StoreError> {
        let living =
            doc! { "workspace": workspace.to_string(), "deleted_revision": { "$exists": false } };
        self.states(SEGMENTS, living, doc! {}, 0).await
    }

    /// The segment with this id or name that was the first to be deleted after `revision`. A
    /// watcher that was away at the time is still owed its leaves.
    pub async fn segment_deleted_after(
        &self,
        workspace: WorkspaceId,
        id_or_name: &str,
        revision: Revision,
    ) -> Result<Option<Segment>, StoreError> {
        let filter = doc! {
            "workspace": workspace.to_string(),
            "deleted_revision": { "$gt": revision as i64 },
            "$or": [{ "segment": id_or_name.to_ascii_uppercase() }, { "folded_name": text::fold_name(id_or_name) }],
        };
        Ok(self.states(SEGMENTS, filter, doc! { "deleted_revision": 1 }, 1).await?.pop())
    }

    /// Every segment that was deleted after `revision`.
    pub async fn segments_deleted_after(
        &self,
        workspace: WorkspaceId,
        revision: Revision,
    ) -> Result<Vec<Segment>, StoreError> {
        let filter = doc! { "workspace": workspace.to_string(), "deleted_revision": { "$gt": revision as i64 } };
        self.states(SEGMENTS, filter, doc! {}, 0).await
    }

    /// Newest first.
    pub async fn segment_versions(
        &self,
        workspace: WorkspaceId,
        segment: SegmentId,
        before: u32,
        limit: usize,
    ) -> Result<Vec<Segment>, StoreError> {
        let mut filter = segment_key(workspace, segment);
        filter.insert("version", doc! { "$lt": i64::from(before) });
        self.states(SEGMENT_VERSIONS, filter, doc! { "version": -1 }, limit).await
    }

    pub async fn run(&self, workspace: WorkspaceId, run: RunId) -> Result<Option<Run>, StoreError> {
        self.state(RUNS, doc! { "workspace": workspace.to_string(), "run": run.to_string() }).await
    }

    /// Newest first. A `limit` of 0 is none.
    pub async fn runs(
        &self,
        workspace: WorkspaceId,
        only: RunFilter,
        limit: usize,
    ) -> Result<Vec<Run>, StoreError> {
        let mut filter = doc! { "workspace": workspace.to_string() };
        if let Some(segments) = only.segments {
            let ids: Vec<_> = segments.iter().map(SegmentId::to_string).collect();
            filter.insert("state.segment", doc! { "$in": ids });
        }
        if let Some(state) = only.state {
            filter.insert("state.state", to_bson(&state)?);
        }
        if let Some(before) = only.before {
            filter.insert("run", doc! { "$lt": before.to_string() });
        }
        self.states(RUNS, filter, doc! { "run": -1 }, limit).await
    }

    /// The definitions that a commit changes are saved in its transaction, so they outlive it.
    pub(super) async fn save_definitions(
        &self,
        workspace: WorkspaceId,
        commit: &Commit,
        session: &mut ClientSession,
    ) -> Result<(), StoreError> {
        let mut saves = Vec::new();
        if let Some(state) = &commit.workspace {
            saves.push((
                WORKSPACES,
                doc! { "_id": workspace.to_string() },
                doc! { "state": to_bson(state)? },
            ));
        }
        for segment in &commit.segments {
            let mut key = segment_key(workspace, segment.id);
            let state = doc! { "state": to_bson(segment)? };
            saves.push((SEGMENTS, key.clone(), state.clone()));
            if segment.updated_revision == commit.revision {
                key.insert("version", i64::from(segment.version));
                saves.push((SEGMENT_VERSIONS, key, state));
            }
        }
        for segment in &commit.deleted_segments {
            let key = segment_key(workspace, segment.id);
            for name in [SEGMENT_VERSIONS, collections::SYNC_REPORTS] {
                self.collection(name).delete_many(key.clone()).session(&mut *session).await?;
            }
            let tombstone = doc! {
                "state": to_bson(segment)?,
                "folded_name": text::fold_name(&segment.definition.name),
                "deleted_revision": commit.revision as i64,
            };
            saves.push((SEGMENTS, key, tombstone));
        }
        for run in &commit.runs {
            let mut fields = doc! { "state": to_bson(run)? };
            if run.state != RunState::Open {
                fields.insert("closed_at", DateTime::now());
            }
            saves.push((
                RUNS,
                doc! { "workspace": workspace.to_string(), "run": run.id.to_string() },
                fields,
            ));
        }
        // A few round trips however many there are, since the writer's turn is held throughout.
        saves.sort_by_key(|(name, ..)| *name);
        let mut saves = saves.into_iter().peekable();
        while let Some(&(name, ..)) = saves.peek() {
            let (mut updates, mut bytes) = (Vec::new(), 0);
            while let Some((_, key, fields)) =
                saves.next_if(|(next, ..)| *next == name && bytes < COMMAND_BYTES)
            {
                bytes += bson::to_vec(&fields).map_or(0, |encoded| encoded.len());
                updates.push(doc! { "q": key, "u": { "$set": fields }, "upsert": true });
            }
            let reply = self
                .database
                .run_command(doc! { "update": name, "updates": updates })
                .session(&mut *session)
                .await?;
            if reply.contains_key("writeErrors") {
                return Err(StoreError::Refused(
                    Store::MongoDB,
                    format!("an update of {name} failed"),
                ));
            }
        }
        Ok(())
    }
}

pub(super) fn segment_key(workspace: WorkspaceId, segment: SegmentId) -> Document {
    doc! { "workspace": workspace.to_string(), "segment": segment.to_string() }
}
