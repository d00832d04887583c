//! Removing rows for good. Each step looks for what is left to do, so any can be repeated.
//!
//! A mutation works through a table one part at a time. Deleting a key's newest version before
//! its older ones would bring those back, so the order of the statements here matters.

use super::contacts_schema::view_name;
use super::{Budget, ClickHouse, batches, in_workspace};
use crate::model::sql::Params;
use crate::model::{ContactSet, Revision, SegmentId, Time, Workspace, WorkspaceId};
use crate::store::StoreError;

/// True of a row of `segment_members` that is more than a tombstone.
const HAS_PARTS: &str = "(matched OR imported OR pinned_in OR pinned_out)";

impl ClickHouse {
    /// Erases the fields and events of deleted contacts, and the ids of those to be forgotten.
    pub async fn erase_deleted_contacts(&self, workspace: &Workspace) -> Result<(), StoreError> {
        let table = workspace.contacts_table();
        let deleted = self
            .ordinals("ordinal", &format!("{table} WHERE is_deleted"), Params::default())
            .await?;
        if deleted.is_empty() {
            return Ok(());
        }
        let with_fields = self
            .ordinals("ordinal", &format!("{table} WHERE NOT is_deleted"), Params::default())
            .await?;
        for batch in batches(&(with_fields & &deleted)) {
            let mut params = Params::default();
            let condition =
                format!("NOT is_deleted AND {}", params.among_contacts("ordinal", &batch));
            self.mutate(&table, "DELETE", &condition, params).await?;
        }
        self.mutate_contacts("events", "DELETE", "true", workspace.id, &deleted).await?;
        self.forget_ids(workspace).await
    }

    async fn forget_ids(&self, workspace: &Workspace) -> Result<(), StoreError> {
        let marked = format!("{} WHERE is_forgotten", workspace.contacts_table());
        let forgotten = self.ordinals("ordinal", &marked, Params::default()).await?;
        if forgotten.is_empty() {
            return Ok(());
        }
        self.mutate_contacts("segment_members", "DELETE", HAS_PARTS, workspace.id, &forgotten)
            .await?;
        self.mutate_contacts("segment_members", "DELETE", "true", workspace.id, &forgotten).await?;
        // The deltas stay, so that enters and leaves still alternate and sizes still add up.
        let (blank, named) = ("UPDATE contact_id = ''", "contact_id != ''");
        self.mutate_contacts("membership_changes", blank, named, workspace.id, &forgotten).await
    }

    /// Drops the deltas up to and including `revision`.
    pub async fn drop_history(
        &self,
        workspace: WorkspaceId,
        revision: Revision,
    ) -> Result<(), StoreError> {
        let (mut params, ours) = in_workspace(workspace);
        let condition = format!("{ours} AND revision <= {}", params.integer(revision));
        self.delete_if_any("membership_changes", &condition, params).await
    }

    /// Whether [`ClickHouse::reclaim_tombstones`] has anything to do.
    pub async fn has_tombstones_before(
        &self,
        workspace: WorkspaceId,
        time: Time,
    ) -> Result<bool, StoreError> {
        let (params, condition) = tombstones_before(workspace, time);
        self.has_rows("segment_members", &condition, params).await
    }

    /// Drops the keys of `segment_members` that have been dead since before `time`, and the
    /// checkpoints of segments that are not among `living`. The caller must first bring the other
    /// checkpoints past those tombstones, or the next start would not learn of them.
    pub async fn reclaim_tombstones(
        &self,
        workspace: WorkspaceId,
        time: Time,
        living: &[SegmentId],
    ) -> Result<(), StoreError> {
        // Merging leaves one version of each key, so that no older one can outlive its tombstone.
        let mut params = Params::default();
        let merge = params.text(workspace);
        let merge =
            params.statement(format!("OPTIMIZE TABLE segment_members PARTITION {merge} FINAL"));
        let merge = self.query(&merge, Budget::BULK).with_setting("optimize_throw_if_noop", "1");
        self.vitals.within(Budget::BULK.deadline(), async { Ok(merge.execute().await?) }).await?;
        let (params, condition) = tombstones_before(workspace, time);
        self.mutate("segment_members", "DELETE", &condition, params).await?;

        let (mut params, ours) = in_workspace(workspace);
        let living = params.among_texts("segment_id", living.iter().map(SegmentId::to_string));
        self.delete_if_any("membership_checkpoints", &format!("{ours} AND NOT {living}"), params)
            .await
    }

    /// Drops the analysts' view of a workspace, whose name another may take next.
    pub async fn drop_contacts_view(&self, workspace: &Workspace) -> Result<(), StoreError> {
        self.execute(format!("DROP VIEW IF EXISTS {}", view_name(workspace))).await
    }

    pub async fn purge_workspace(&self, workspace: &Workspace) -> Result<(), StoreError> {
        for table in [
            "workspace_rows",
            "segment_rows",
            "events",
            "segment_members",
            "membership_changes",
            "segment_size_rows",
            "flush_rows",
            "membership_checkpoints",
        ] {
            let (params, ours) = in_workspace(workspace.id);
            self.delete_if_any(table, &ours, params).await?;
        }
        self.execute(format!("DROP TABLE IF EXISTS {} SYNC", workspace.contacts_table())).await
    }

    /// Applies `action` to the rows of `contacts` that meet `condition`.
    async fn mutate_contacts(
        &self,
        table: &str,
        action: &str,
        condition: &str,
        workspace: WorkspaceId,
        contacts: &ContactSet,
    ) -> Result<(), StoreError> {
        let (params, ours) = in_workspace(workspace);
        let condition = format!("{ours} AND {condition}");
        let present = self
            .ordinals("contact_ordinal", &format!("{table} WHERE {condition}"), params.clone())
            .await?;
        for batch in batches(&(present & contacts)) {
            let mut params = params.clone();
            let condition =
                format!("{condition} AND {}", params.among_contacts("contact_ordinal", &batch));
            self.mutate(table, action, &condition, params).await?;
        }
        Ok(())
    }

    async fn delete_if_any(
        &self,
        table: &str,
        condition: &str,
        params: Params,
    ) -> Result<(), StoreError> {
        if self.has_rows(table, condition, params.clone()).await? {
            self.mutate(table, "DELETE", condition, params).await?;
        }
        Ok(())
    }

    async fn has_rows(
        &self,
        table: &str,
        condition: &str,
        params: Params,
    ) -> Result<bool, StoreError> {
        let probe = params.statement(format!("SELECT 1 FROM {table} WHERE {condition} LIMIT 1"));
        Ok(!self.bytes(&probe, Budget::BULK).await?.is_empty())
    }

    /// Returns once every part has been rewritten.
    async fn mutate(
        &self,
        table: &str,
        action: &str,
        condition: &str,
        params: Params,
    ) -> Result<(), StoreError> {
        let alter =
            format!("ALTER TABLE {table} {action} WHERE {condition} SETTINGS mutations_sync = 2");
        self.execute(params.statement(alter)).await
    }
}

fn tombstones_before(workspace: WorkspaceId, time: Time) -> (Params, String) {
    let (mut params, ours) = in_workspace(workspace);
    let condition = format!("{ours} AND NOT {HAS_PARTS} AND updated_at < {}", params.time(time));
    (params, condition)
}
