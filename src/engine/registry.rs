//! Which workspaces exist, and keeping each of them open.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::RwLock;
use tokio::sync::{Mutex, Semaphore};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::{Config, Error, Metrics, Result, Services, Tenant, TimeSource, settings};
use crate::model::{Settings, Workspace};
use crate::store::Stores;

/// How soon a workspace that closed, or that another replica made, is opened without being asked for.
const PATROL_INTERVAL: Duration = Duration::from_secs(5);

pub struct Engine {
    services: Arc<Services>,
    open: RwLock<HashMap<String, Arc<Tenant>>>,
    /// One lock for each name being opened, so that a large workspace holds up no other.
    opening: parking_lot::Mutex<HashMap<String, std::sync::Weak<Mutex<()>>>>,
    stopping: CancellationToken,
}

impl Engine {
    /// Must run on a multi-threaded runtime.
    pub fn start(stores: Stores, config: Config, time: TimeSource) -> Arc<Self> {
        let services = Services {
            rebuild_slots: Semaphore::new(config.rebuild_slots),
            replica: ulid::Ulid::generate().to_string(),
            metrics: Arc::default(),
            stores,
            config,
            time,
        };
        let engine = Arc::new(Self {
            services: Arc::new(services),
            open: RwLock::default(),
            opening: Default::default(),
            stopping: CancellationToken::new(),
        });
        tokio::spawn(engine.stopping.clone().run_until_cancelled_owned(engine.clone().patrol()));
        engine
    }

    pub async fn workspace(self: &Arc<Self>, name: &str) -> Result<Arc<Tenant>> {
        if let Some(tenant) = self.already_open(name) {
            return Ok(tenant);
        }
        // In a task of its own, so that callers who give up do not keep restarting a long load.
        let (engine, name) = (self.clone(), name.to_owned());
        tokio::spawn(async move { engine.open(&name).await }).await.map_err(|_| Error::Closed)?
    }

    fn already_open(&self, name: &str) -> Option<Arc<Tenant>> {
        self.open.read().get(name).filter(|tenant| !tenant.is_closed()).cloned()
    }

    async fn lock_name(&self, name: &str) -> tokio::sync::OwnedMutexGuard<()> {
        let lock = {
            let mut opening = self.opening.lock();
            opening.retain(|_, lock| lock.strong_count() > 0);
            let lock = opening.get(name).and_then(std::sync::Weak::upgrade).unwrap_or_default();
            opening.insert(name.to_owned(), Arc::downgrade(&lock));
            lock
        };
        lock.lock_owned().await
    }

    async fn open(&self, name: &str) -> Result<Arc<Tenant>> {
        let _name = self.lock_name(name).await;
        if let Some(tenant) = self.already_open(name) {
            return Ok(tenant);
        }
        self.open.write().remove(name);
        let found = self.services.stores.mongo.workspace_named(name).await?;
        let workspace = found.ok_or_else(|| Error::not_found("workspace", name))?;
        let opening = Tenant::open(self.services.clone(), workspace, self.stopping.child_token());
        let tenant = self.stopping.run_until_cancelled(opening).await.ok_or(Error::Closed)??;
        self.open.write().insert(name.to_owned(), tenant.clone());
        Ok(tenant)
    }

    pub async fn create_workspace(
        self: &Arc<Self>,
        name: &str,
        settings: Settings,
    ) -> Result<Arc<Tenant>> {
        let workspace = Workspace::new(name, settings.check()?, self.services.time.now())?;
        settings::check_channels(&workspace)?;
        if !self.services.stores.mongo.create_workspace(&workspace).await? {
            return Err(Error::AlreadyExists { kind: "workspace", name: workspace.name });
        }
        self.workspace(name).await
    }

    /// In the order of their names.
    pub async fn workspaces(&self, after_name: &str, limit: usize) -> Result<Vec<Workspace>> {
        Ok(self.services.stores.mongo.workspaces(after_name, limit).await?)
    }

    /// Frees the name at once. The data is purged in the background, by this replica or the next.
    pub async fn delete_workspace(self: &Arc<Self>, name: &str) -> Result<()> {
        let tenant = self.workspace(name).await?;
        let _name = self.lock_name(name).await;
        let (workspace, stores) = (tenant.workspace(), &self.services.stores);
        tenant.close().await;
        self.open.write().remove(name);
        stores.clickhouse.drop_contacts_view(&workspace).await?;
        Ok(stores.mongo.retire_workspace(workspace.id).await?)
    }

    /// Gauges that are worked out on demand are brought up to date first.
    pub async fn metrics(&self) -> Arc<Metrics> {
        let mut lags = Vec::new();
        for tenant in self.tenants() {
            let consumers = tenant.consumers().await.unwrap_or_default();
            lags.extend(
                consumers
                    .into_iter()
                    .map(|status| (tenant.name.clone(), status.consumer.name, status.lag)),
            );
        }
        self.services.metrics.set_consumer_lags(lags);
        self.services.metrics.clone()
    }

    fn tenants(&self) -> Vec<Arc<Tenant>> {
        self.open.read().values().cloned().collect()
    }

    /// Flushes what it can, ends every stream and hands back the leases. Skipping this loses nothing.
    pub async fn stop(&self) {
        futures::future::join_all(self.tenants().iter().map(|tenant| tenant.drain())).await;
        self.stopping.cancel();
        let tenants = std::mem::take(&mut *self.open.write());
        futures::future::join_all(tenants.values().map(|tenant| tenant.close())).await;
    }

    /// A workspace has to be open for its clock and schedules to run.
    async fn patrol(self: Arc<Self>) {
        let mut errands: HashMap<_, AbortOnDropHandle<()>> = HashMap::default();
        let mongo = &self.services.stores.mongo;
        loop {
            errands.retain(|_, errand| !errand.is_finished());
            let living = mongo.workspaces("", 0).await.unwrap_or_default();
            let closed =
                living.into_iter().filter(|workspace| self.already_open(&workspace.name).is_none());
            let retired = mongo.retired_workspaces().await.unwrap_or_default();
            for (workspace, is_retired) in
                closed.map(|w| (w, false)).chain(retired.into_iter().map(|w| (w, true)))
            {
                errands.entry(workspace.id).or_insert_with(|| {
                    AbortOnDropHandle::new(tokio::spawn(self.clone().attend(workspace, is_retired)))
                });
            }
            tokio::time::sleep(PATROL_INTERVAL).await;
        }
    }

    async fn attend(self: Arc<Self>, workspace: Workspace, is_retired: bool) {
        let outcome = if is_retired {
            self.purge(&workspace).await
        } else {
            self.open(&workspace.name).await.map(drop)
        };
        match outcome {
            Ok(()) | Err(Error::HeldElsewhere | Error::Closed | Error::NotFound { .. }) => {}
            Err(error) => {
                tracing::warn!(workspace = workspace.name, is_retired, %error, "cannot attend to a workspace")
            }
        }
    }

    async fn purge(&self, workspace: &Workspace) -> Result<()> {
        self.services.stores.clickhouse.purge_workspace(workspace).await?;
        Ok(self.services.stores.mongo.purge_workspace(workspace.id).await?)
    }
}
