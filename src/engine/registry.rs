//! The workspaces that this replica has loaded, and where a call about one has to go.

use std::sync::Arc;

use foldhash::HashMap;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::{Config, Error, Metrics, Result, Services, Tenant, TimeSource, Visit};
use crate::store::Stores;
use crate::store::redis::{Replica, Signal};

type Loading = Shared<BoxFuture<'static, Result<Arc<Tenant>>>>;

pub struct Engine {
    pub(super) services: Arc<Services>,
    open: RwLock<HashMap<String, Arc<Tenant>>>,
    loading: Mutex<HashMap<String, Loading>>,
    pub(super) stopping: CancellationToken,
    pub(super) patrols: TaskTracker,
}

/// What a call needs of the replica that answers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// Any index: this replica's, or the writer's while that is loading.
    Index,
    /// This replica's index.
    OwnIndex,
    Writer,
}

pub enum Destination {
    Here(Visit),
    Elsewhere(Replica),
}

impl Engine {
    /// Other replicas reach this one at `url`. Must run on a multi-threaded runtime.
    pub fn start(stores: Stores, config: Config, time: TimeSource, url: &str) -> Arc<Self> {
        let services = Services {
            rebuild_slots: Semaphore::new(config.rebuild_slots),
            cache_room: Arc::new(Semaphore::new(config.cache_mib)),
            replica: Replica::new(url),
            roster: RwLock::default(),
            leaving: CancellationToken::new(),
            metrics: Arc::default(),
            stores,
            config,
            time,
        };
        let engine = Arc::new(Self {
            services: Arc::new(services),
            open: RwLock::default(),
            loading: Mutex::default(),
            stopping: CancellationToken::new(),
            patrols: TaskTracker::new(),
        });
        engine.start_patrols();
        engine
    }

    pub fn metrics(&self) -> &Arc<Metrics> {
        &self.services.metrics
    }

    pub fn config(&self) -> &Config {
        &self.services.config
    }

    pub fn time(&self) -> &TimeSource {
        &self.services.time
    }

    /// [`Error::NotWriter`] means that the workspace is between writers; asking again will help.
    pub async fn route(self: &Arc<Self>, name: &str, need: Need) -> Result<Destination> {
        match self.loaded(name) {
            Some(tenant) if need != Need::Writer || tenant.is_writer() => {
                Ok(Destination::Here(Visit::to(tenant)))
            }
            loaded => Box::pin(self.route_slowly(name, need, loaded)).await,
        }
    }

    async fn route_slowly(
        self: &Arc<Self>,
        name: &str,
        need: Need,
        loaded: Option<Arc<Tenant>>,
    ) -> Result<Destination> {
        let tenant = match loaded {
            Some(tenant) => tenant,
            None => {
                let loading = self.load(name);
                if need != Need::OwnIndex
                    && let Some(writer) = self.writer_of(name).await?
                {
                    return Ok(Destination::Elsewhere(writer));
                }
                loading.await?
            }
        };
        let tenant = Visit::to(tenant);
        if need != Need::Writer {
            return Ok(Destination::Here(tenant));
        }
        let known = || match tenant.is_writer() {
            true => Some(None),
            false => tenant.other_writer().map(Some),
        };
        if known().is_none() {
            tenant.mongo().head(tenant.id).await?;
            tenant.renew_lease().await?;
        }
        match tokio::time::timeout(self.config().heartbeat(), tenant.until(known)).await {
            Ok(Ok(None)) => Ok(Destination::Here(tenant)),
            Ok(Ok(Some(writer))) => Ok(Destination::Elsewhere(writer)),
            _ => Err(Error::NotWriter),
        }
    }

    /// The other replica that holds the lease, if Redis knows of one.
    async fn writer_of(&self, name: &str) -> Result<Option<Replica>> {
        let id = self.find_workspace(name).await?.id;
        let holder = self.services.stores.redis.lease_holder(id).await.unwrap_or_default();
        Ok(holder.filter(|holder| self.services.is_other(holder)))
    }

    /// The replica that [`Engine::route`] named did not turn out to be the writer.
    pub fn doubt_route(&self, name: &str) {
        if let Some(tenant) = self.loaded(name) {
            tenant.hear(Signal::LookAgain);
        }
    }

    pub fn loaded(&self, name: &str) -> Option<Arc<Tenant>> {
        self.open.read().get(name).filter(|tenant| !tenant.is_closed()).cloned()
    }

    pub(super) fn tenants(&self) -> Vec<Arc<Tenant>> {
        self.open.read().values().filter(|tenant| !tenant.is_closed()).cloned().collect()
    }

    /// Starts at once, and goes on if the callers give up, so that they cannot keep restarting it.
    pub(super) fn load(self: &Arc<Self>, name: &str) -> Loading {
        let mut loading = self.loading.lock();
        let start = || {
            let (engine, name) = (self.clone(), name.to_owned());
            let task = tokio::spawn(async move {
                // In a task of its own again, so that the name is released even after a panic.
                let outcome = tokio::spawn(engine.clone().load_now(name.clone())).await;
                engine.loading.lock().remove(&name);
                outcome.map_err(|_| Error::Closed)?
            });
            task.map(|outcome| outcome.map_err(|_| Error::Closed)?).boxed().shared()
        };
        loading.entry(name.to_owned()).or_insert_with(start).clone()
    }

    async fn load_now(self: Arc<Self>, name: String) -> Result<Arc<Tenant>> {
        let previous = self.open.read().get(&name).cloned();
        match previous {
            Some(tenant) if !tenant.is_closed() => return Ok(tenant),
            // Or it could yet give up the lease that the next has taken.
            Some(tenant) => tenant.close().await,
            None => {}
        }
        let workspace = self.find_workspace(&name).await?;
        let opening = Tenant::open(self.services.clone(), workspace, self.stopping.child_token());
        let opened = self.stopping.run_until_cancelled(opening).await.ok_or(Error::Closed)?;
        self.metrics().count_load(&name, opened.is_err());
        let tenant = opened?;
        self.open.write().insert(name, tenant.clone());
        tokio::spawn(self.forget_once_closed(tenant.clone()));
        Ok(tenant)
    }

    async fn forget_once_closed(self: Arc<Self>, tenant: Arc<Tenant>) {
        tenant.tasks.ended.cancelled().await;
        tenant.close().await;
        self.open.write().retain(|_, open| !Arc::ptr_eq(open, &tenant));
    }

    /// Takes on no more workspaces, and has the other replicas ask for those that it writes.
    pub fn leave(&self) {
        self.services.leaving.cancel();
    }

    pub fn is_leaving(&self) -> bool {
        self.services.leaving.is_cancelled()
    }

    /// Flushes what it can, ends every stream and hands back the leases. Skipping this loses nothing.
    pub async fn stop(&self) {
        self.leave();
        let tenants = self.tenants();
        futures::future::join_all(tenants.iter().map(|tenant| tenant.drain())).await;
        self.stopping.cancel();
        self.patrols.close();
        self.patrols.wait().await;
        let sign_off = self.attend();
        let closing = futures::future::join_all(tenants.iter().map(|tenant| tenant.close()));
        let _ = tokio::join!(sign_off, closing);
    }
}
