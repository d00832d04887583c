//! Copies of names and progress, kept only so that analysts' views can show them.

use super::{ClickHouse, Rows, in_workspace};
use crate::model::{Commit, Revision, Time, Workspace, WorkspaceId};
use crate::store::StoreError;

/// The flusher copies contacts and events apart from memberships, so that a large rebuild does
/// not hold evaluation up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Contacts = 1,
    Memberships = 2,
}

impl ClickHouse {
    pub async fn insert_workspace(
        &self,
        workspace: &Workspace,
        revision: Revision,
    ) -> Result<(), StoreError> {
        let mut rows = Rows::default();
        rows.string(workspace.id.to_string())
            .string(&workspace.name)
            .string(workspace.settings.time_zone.name());
        let start = workspace.history_start;
        rows.optional_time((start.revision > 0).then_some(start.time)).uint64(revision);
        self.insert("workspace_rows (workspace_id, name, time_zone, history_start, revision)", rows)
            .await
    }

    /// The revision up to which the lane is said to be here.
    pub async fn flush_mark(
        &self,
        workspace: WorkspaceId,
        lane: Lane,
    ) -> Result<Revision, StoreError> {
        let (mut params, ours) = in_workspace(workspace);
        let select = format!(
            "SELECT max(revision) FROM flush_rows WHERE {ours} AND toInt8(lane) = {}",
            params.integer(lane as i8)
        );
        Ok(self.all(&params.statement(select)).await?.pop().unwrap_or(0))
    }

    /// The newest revision after `after` that any of the workspace's rows have, or 0.
    pub async fn newest_revision(
        &self,
        workspace: &Workspace,
        after: Revision,
    ) -> Result<Revision, StoreError> {
        let (mut params, ours) = in_workspace(workspace.id);
        let after = params.integer(after);
        let tables =
            ["flush_rows", "segment_rows", "segment_size_rows", "workspace_rows", "events"];
        let newest: Vec<_> = tables
            .map(|table| format!("{table} WHERE {ours} AND"))
            .into_iter()
            .chain([format!("{} WHERE", workspace.contacts_table())])
            .map(|rows| format!("SELECT max(revision) FROM {rows} revision > {after}"))
            .collect();
        let found: Vec<Revision> = self.all(&params.statement(newest.join(" UNION ALL "))).await?;
        Ok(found.into_iter().max().unwrap_or(0))
    }

    pub async fn insert_segments(
        &self,
        workspace: WorkspaceId,
        commits: &[&Commit],
    ) -> Result<(), StoreError> {
        let mut rows = Rows::default();
        for commit in commits {
            let saved = commit.segments.iter().map(|segment| (segment, false));
            for (segment, is_deleted) in
                saved.chain(commit.deleted_segments.iter().map(|segment| (segment, true)))
            {
                let definition = &segment.definition;
                rows.string(workspace.to_string()).string(segment.id.to_string());
                rows.string(&definition.name)
                    .string(&definition.description)
                    .string(definition.status.name());
                rows.string(segment.build.readiness().name())
                    .string(definition.refresh.mode())
                    .uint32(segment.version);
                rows.time(segment.created_at)
                    .time(segment.updated_at)
                    .uint64(commit.revision)
                    .flag(is_deleted);
            }
        }
        let into = "segment_rows (workspace_id, segment_id, name, description, status, readiness, refresh, version, \
            created_at, updated_at, revision, is_deleted)";
        self.insert(into, rows).await
    }

    /// Each of `marks` is a lane, with the revision and the time up to which it is complete.
    pub async fn insert_flush_marks(
        &self,
        workspace: WorkspaceId,
        marks: [(Lane, Revision, Time); 2],
    ) -> Result<(), StoreError> {
        let mut rows = Rows::default();
        for (lane, revision, time) in marks {
            rows.string(workspace.to_string()).int8(lane as i8).uint64(revision).time(time);
        }
        self.insert("flush_rows (workspace_id, lane, revision, complete_until)", rows).await
    }
}
