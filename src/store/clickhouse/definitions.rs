//! Copies of names and progress, kept only so that analysts' views can show them.

use super::{ClickHouse, Rows};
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
