//! Things going wrong with real processes and real stores, under [`Traffic`].

mod backups;
mod traffic;

use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};
use segmentd::client::Client;
use segmentd::engine::Config;
use segmentd::local::LocalStack;
use segmentd::proto::*;
use segmentd::store::{StoreConfig, Stores};
use serde_json::json;
use tokio::sync::watch;
use tokio::task::block_in_place;
use tonic::Code;

use self::traffic::Traffic;
use crate::harness::*;
use crate::stores::stores;

/// Two `serve` processes.
struct Cluster {
    /// For calls, to whichever replica it is pointed at. It runs nothing itself.
    service: Service,
    replicas: Vec<(Background, String)>,
    arguments: &'static [&'static str],
}

impl Cluster {
    async fn start(stores: StoreConfig, arguments: &'static [&'static str]) -> (Self, Traffic) {
        let service = Service::stopped(stores, Config::default(), watch::Sender::default()).await;
        let mut cluster = Self { service, replicas: Vec::new(), arguments };
        cluster.add().await;
        cluster.add().await;
        let traffic = Traffic::start(&cluster.service, &cluster.urls()).await;
        (cluster, traffic)
    }

    async fn add(&mut self) {
        let process = self.service.serve(self.arguments).await;
        self.replicas.push((process, self.service.url.clone()));
    }

    fn urls(&self) -> Vec<&str> {
        self.replicas.iter().map(|(_, url)| url.as_str()).collect()
    }

    fn call(&mut self, replica: usize) -> &Service {
        self.service.client = Client::new(&self.replicas[replica].1, "default").unwrap();
        &self.service
    }

    /// The position of the replica that holds the lease, once one that `is_wanted` does.
    async fn writer(&self, is_wanted: impl Fn(usize) -> bool) -> usize {
        let stores = Stores::open(&self.service.stores).await.unwrap();
        let id = stores.mongo.workspace_named("default").await.unwrap().unwrap().id;
        eventually(async || {
            let holder = stores.redis.lease_holder(id).await.unwrap()?;
            self.urls()
                .iter()
                .position(|url| *url == holder.url())
                .filter(|found| is_wanted(*found))
        })
        .await
    }

    async fn assert_checks_are_answered(&mut self) {
        for replica in 0..self.replicas.len() {
            assert!(self.call(replica).check("Steady", "steady").await.unwrap());
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_writer_is_killed() {
    let (mut cluster, traffic) =
        Cluster::start(store_config(stores()), &["--lease-term", "2s"]).await;
    for _ in 0..2 {
        let writer = cluster.writer(|_| true).await;
        cluster.replicas.remove(writer).0.child.kill().await.unwrap();
        cluster.assert_checks_are_answered().await;
        traffic.flows().await;

        cluster.add().await;
        traffic.aim_at(&cluster.urls());
        traffic.flows().await;
    }
    traffic.finish(&cluster.service).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_writer_is_frozen_past_its_lease_and_wakes() {
    let (mut cluster, traffic) =
        Cluster::start(store_config(stores()), &["--lease-term", "2s"]).await;
    for _ in 0..2 {
        let frozen = cluster.writer(|_| true).await;
        cluster.replicas[frozen].0.signal(Signal::STOP);
        cluster.writer(|writer| writer != frozen).await;
        traffic.flows().await;

        // It wakes with calls in hand, believing itself the writer, and gets all the new ones too.
        cluster.replicas[frozen].0.signal(Signal::CONT);
        traffic.aim_at(&[&cluster.replicas[frozen].1]);
        traffic.flows().await;
        traffic.aim_at(&cluster.urls());
        cluster.call(frozen);
    }
    traffic.finish(&cluster.service).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn replicas_are_replaced_one_by_one() {
    let (mut cluster, traffic) =
        Cluster::start(store_config(stores()), &["--drain-delay", "1s"]).await;
    for _ in 0..2 {
        cluster.add().await;
        let (mut old, _) = cluster.replicas.remove(0);
        old.signal(Signal::TERM);
        assert!(old.child.wait().await.unwrap().success());
        traffic.aim_at(&cluster.urls());
        traffic.flows().await;
    }
    traffic.finish(&cluster.service).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn each_store_is_stopped_and_frozen_and_redis_is_wiped() {
    let dir = tempfile::tempdir().unwrap();
    let mut stack = block_in_place(|| LocalStack::start_isolated(dir.path(), &|_| {})).unwrap();
    let arguments = &["--store-patience", "3s", "--previews-per-minute", "1000"];
    let (mut cluster, traffic) = Cluster::start(store_config(stack.urls()), arguments).await;
    let redis = redis::Client::open(&*stack.urls().redis).unwrap();

    for store in ["ClickHouse", "MongoDB", "Redis"] {
        let assert_degraded = async |cluster: &mut Cluster| {
            cluster.assert_checks_are_answered().await;
            for replica in 0..2 {
                let service = cluster.call(replica);
                let refusal = match store {
                    "MongoDB" => service
                        .try_upsert(json!({"steady": {}}), Wait::Unspecified)
                        .await
                        .unwrap_err(),
                    _ => service.preview("lit = true").await.unwrap_err(),
                };
                assert_eq!(refusal.code(), Code::Unavailable, "{store}: {refusal}");
            }
            if store == "Redis" {
                traffic.flows().await;
            }
            cluster.assert_checks_are_answered().await;
        };
        block_in_place(|| stack.stop_store(store));
        assert_degraded(&mut cluster).await;
        block_in_place(|| stack.start_store(store)).unwrap();
        traffic.flows().await;

        let group = stack.process_groups().find(|(name, _)| *name == store).unwrap().1;
        let frozen = Frozen::new(Pid::from_raw(group as i32).unwrap());
        assert_degraded(&mut cluster).await;
        drop(frozen);
        traffic.flows().await;
    }
    for _ in 0..3 {
        redis::cmd("FLUSHALL").exec(&mut redis.get_connection().unwrap()).unwrap();
        traffic.flows().await;
    }
    traffic.finish(&cluster.service).await;
    drop(cluster);
    block_in_place(|| stack.stop());
}

/// Thaws even if the test fails, since a frozen store cannot be stopped.
struct Frozen(Pid);

impl Frozen {
    fn new(group: Pid) -> Self {
        kill_process_group(group, Signal::STOP).unwrap();
        Self(group)
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        kill_process_group(self.0, Signal::CONT).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn replies_are_lost_after_their_writes_took_effect() {
    let mut service = Service::start().await;
    let mongodb = Proxy::start(&service.stores.mongodb_url).await;
    service.stores.mongodb_url = mongodb.url.clone();
    service.restart().await;
    let traffic = Traffic::start(&service, &[&service.url]).await;

    for (store, request) in [
        (&mongodb, "commitTransaction"),
        (&mongodb, "receipts"),
        (&mongodb, "flush_marks"),
        (&service.clickhouse, "INTO+contact_rows"),
        (&service.clickhouse, "INTO+events"),
        (&service.clickhouse, "INTO+segment_members"),
        (&service.clickhouse, "INTO+membership_changes"),
    ] {
        let held = store.hold_next(request);
        held.reached().await;
        store.set_cut(true);
        // Long enough for every connection to be closed, with the reply still unsent.
        tokio::time::sleep(Duration::from_millis(100)).await;
        store.set_cut(false);
        drop(held);
        traffic.flows().await;
    }
    traffic.finish(&service).await;
}
