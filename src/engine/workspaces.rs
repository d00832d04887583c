//! Creating, finding and deleting workspaces.

use std::sync::Arc;

use super::{Engine, Error, Result, Tenant, settings};
use crate::model::{Invalid, Revision, Settings, Workspace, limits};
use crate::store::FIRST_SHARD;
use crate::store::redis::Signal;

impl Engine {
    /// Without a `shard`, it goes on the one that has the fewest workspaces.
    pub async fn create_workspace(
        self: &Arc<Self>,
        name: &str,
        shard: Option<&str>,
        settings: Settings,
        request_id: Option<&str>,
    ) -> Result<(Workspace, Revision)> {
        let id_bytes = request_id.map_or(0, str::len);
        Invalid::check_limit("request_id", id_bytes, limits::REQUEST_ID_BYTES, "bytes")?;
        let stores = &self.services.stores;
        let counts = stores.mongo.workspaces_by_shard().await?;
        let emptiest =
            stores.shards.keys().min_by_key(|shard| (counts.get(*shard), *shard != FIRST_SHARD));
        let shard = shard.or(emptiest.map(String::as_str)).unwrap_or(FIRST_SHARD);
        stores.shard(shard)?.ping().await?;

        let workspace = Workspace::new(name, shard, settings.check()?, self.services.time.now())?;
        settings::check_channels(&workspace)?;
        let id = workspace.id;
        let Some(workspace) = stores.mongo.create_workspace(workspace, request_id).await? else {
            return Err(Error::AlreadyExists { kind: "workspace", name: name.to_owned() });
        };
        if workspace.id == id {
            // Again, for any key that was being made while a namesake was being deleted.
            stores.mongo.withdraw_keys_from(name).await?;
        }
        if let Some(deleted) = self.loaded(name).filter(|tenant| tenant.id != workspace.id) {
            deleted.close().await;
        }
        // Loading makes its tables.
        Ok((workspace, self.load(name).await?.revision()))
    }

    pub(super) async fn find_workspace(&self, name: &str) -> Result<Workspace> {
        let found = self.services.stores.mongo.workspace_named(name).await?;
        found.ok_or_else(|| Error::not_found("workspace", name))
    }

    /// In the order of their names; with `among`, only those named there.
    pub async fn workspaces(
        &self,
        among: Option<&[&str]>,
        after_name: &str,
        limit: usize,
    ) -> Result<Vec<Workspace>> {
        Ok(self.services.stores.mongo.workspaces(among, after_name, limit).await?)
    }

    pub(super) async fn purge(&self, workspace: &Workspace) -> Result<()> {
        let stores = &self.services.stores;
        stores.shard(&workspace.shard)?.purge_workspace(workspace).await?;
        Ok(stores.mongo.purge_workspace(workspace.id).await?)
    }
}

impl Tenant {
    /// Frees the name at once. The data is purged in the background, by any replica.
    pub async fn delete(self: &Arc<Self>) -> Result<()> {
        let (term, followers) = (self.term()?, self.followers());
        self.clickhouse().ping().await?;
        // Once begun, it goes through even if the caller goes away.
        let tenant = self.clone();
        let deleting = tokio::spawn(async move {
            // The turn keeps this replica from taking over again, and flushing, in the meantime.
            let turn = tenant.take_turn().await?;
            term.cancel();
            tenant.clickhouse().drop_contacts_view(&tenant.workspace()).await?;
            tenant.mongo().retire_workspace(tenant.id).await?;
            tenant.tasks.ended.cancel();
            drop(turn);
            let _ =
                tenant.services.stores.redis.signal(&followers, tenant.id, Signal::LookAgain).await;
            Ok(tenant.mongo().withdraw_keys_from(&tenant.name).await?)
        });
        deleting.await.map_err(|_| Error::Closed)?
    }
}
