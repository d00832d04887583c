//! Spreading workspaces over replicas. Each has a preferred replica, which loads it whenever its
//! clock needs to run, and asks for its lease.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use tokio_util::task::AbortOnDropHandle;
use xxhash_rust::xxh3::xxh3_64;

use super::{Engine, Error, Result};
use crate::model::WorkspaceId;
use crate::store::redis::Replica;

/// Between attempts at a workspace that will not load or be purged.
const FAILURE_PAUSE: Duration = Duration::from_secs(5);
const LISTEN_PAUSE: Duration = Duration::from_millis(250);
const PATROLS: usize = 3;

/// The replicas that are alive.
#[derive(Default)]
pub struct Roster(Vec<Replica>);

impl Roster {
    /// Rendezvous hashing: when a replica comes or goes, only its own share of workspaces moves.
    pub fn prefers(&self, replica: &Replica, workspace: WorkspaceId) -> bool {
        let weight = |url: &str| xxh3_64(&[url.as_bytes(), &workspace.to_bytes()].concat());
        // Of two with one URL, the later has replaced the earlier.
        self.0.iter().max_by_key(|other| (weight(other.url()), *other)) == Some(replica)
    }
}

impl Engine {
    pub(super) fn start_patrols(self: &Arc<Self>) {
        let until_stopped = || self.stopping.clone();
        self.patrols
            .spawn(until_stopped().run_until_cancelled_owned(self.clone().keep_attending()));
        self.patrols
            .spawn(until_stopped().run_until_cancelled_owned(self.clone().keep_listening()));
        self.patrols.spawn(until_stopped().run_until_cancelled_owned(self.clone().patrol()));
    }

    /// False if a part that only a restart brings back has ended.
    pub fn is_alive(&self) -> bool {
        self.stopping.is_cancelled() || self.patrols.len() == PATROLS
    }

    async fn keep_attending(self: Arc<Self>) {
        loop {
            let was_leaving = self.services.leaving.is_cancelled();
            // The last roster stands while Redis is down.
            let _ = self.attend().await;
            tokio::select! {
                () = tokio::time::sleep(self.config().heartbeat()) => {}
                () = self.services.leaving.cancelled(), if !was_leaving => {}
            }
        }
    }

    pub(super) async fn attend(&self) -> Result<()> {
        let (services, term) = (&self.services, self.config().lease_term);
        let is_fit = !services.leaving.is_cancelled() && services.stores.mongo.vitals.is_up();
        let replicas = services.stores.redis.attend(&services.replica, term, is_fit).await?;
        *services.roster.write() = Roster(replicas);
        Ok(())
    }

    async fn keep_listening(self: Arc<Self>) {
        let mut tenants = HashMap::default();
        loop {
            let hear = |workspace, signal| {
                let known = tenants.get(&workspace).and_then(|name: &String| self.loaded(name));
                if known.is_none_or(|tenant| tenant.id != workspace) {
                    tenants =
                        self.tenants().iter().map(|open| (open.id, open.name.clone())).collect();
                }
                if let Some(tenant) = tenants.get(&workspace).and_then(|name| self.loaded(name)) {
                    tenant.hear(signal);
                }
            };
            let _ = self.services.stores.redis.listen(&self.services.replica, hear).await;
            tokio::time::sleep(LISTEN_PAUSE).await;
        }
    }

    async fn patrol(self: Arc<Self>) {
        let mut errands: HashMap<WorkspaceId, AbortOnDropHandle<()>> = HashMap::default();
        let (services, mongo) = (&self.services, &self.services.stores.mongo);
        let _ = self.attend().await;
        loop {
            errands.retain(|_, errand| !errand.is_finished());
            let is_ours = |id| services.roster.read().prefers(&services.replica, id);
            for workspace in mongo.retired_workspaces().await.unwrap_or_default() {
                let (engine, id) = (self.clone(), workspace.id);
                if is_ours(id) {
                    let purge = async move { engine.purge(&workspace).await };
                    errands.entry(id).or_insert_with(|| errand("purge", id, purge));
                }
            }
            let awake = mongo.awake_workspaces(services.time.now()).await.unwrap_or_default();
            let open: HashSet<_> = self.tenants().iter().map(|tenant| tenant.id).collect();
            for id in awake.into_iter().filter(|id| !open.contains(id) && is_ours(*id)) {
                errands.entry(id).or_insert_with(|| errand("load", id, self.clone().wake(id)));
            }
            tokio::time::sleep(self.config().heartbeat()).await;
        }
    }

    async fn wake(self: Arc<Self>, id: WorkspaceId) -> Result<()> {
        let mongo = &self.services.stores.mongo;
        match mongo.workspace_name(id).await? {
            // It may have gone to sleep since the list was read.
            Some(name) if mongo.is_awake(id, self.services.time.now()).await? => {
                self.load(&name).await.map(drop)
            }
            _ => Ok(()),
        }
    }
}

fn errand(
    what: &'static str,
    workspace: WorkspaceId,
    work: impl Future<Output = Result<()>> + Send + 'static,
) -> AbortOnDropHandle<()> {
    AbortOnDropHandle::new(tokio::spawn(async move {
        match work.await {
            Ok(()) | Err(Error::Closed | Error::NotFound { .. }) => {}
            Err(error) => {
                tracing::warn!(%workspace, %error, "cannot {what} a workspace");
                tokio::time::sleep(FAILURE_PAUSE).await;
            }
        }
    }))
}
