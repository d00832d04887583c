//! The figures that are worked out at each scrape, so that none outlives what it describes.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use foldhash::HashMap;
use prometheus_client::encoding::text::{encode_eof, encode_registry};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::{Text, register};
use crate::engine::{Engine, Tenant, writer};
use crate::model::{Readiness, Status};
use crate::store::clickhouse::Lane;

/// A scrape must get through when MongoDB does not answer: that is when it is needed.
const CONSUMERS_PATIENCE: Duration = Duration::from_secs(2);

const GAUGES: [(&str, &str); 14] = [
    ("store_up", "Whether the store answered when it was last needed"),
    ("writer", "1 on the workspace's writer, 0 on a follower"),
    ("follower_lag_seconds", "Time since a follower last knew that it was up to date"),
    ("contacts", "Living contacts"),
    ("cached_contacts", "Contacts that an update need not read from ClickHouse"),
    ("segments", "Active segments"),
    ("queue_depth", "What is waiting for the writer and the evaluator"),
    ("evaluation_lag_seconds", "Age of the oldest change that segments do not reflect"),
    ("flush_lag_seconds", "Age of the oldest commit that ClickHouse lacks"),
    (
        "unmarked_revisions",
        "Commits that MongoDB has to keep, since they are not marked as flushed",
    ),
    ("backlog_bytes", "Size of the commits that ClickHouse lacks"),
    ("backlog_fullness_ratio", "Share of the backlog's room that is taken; writes wait at 1"),
    ("consumer_lag_revisions", "Revisions that a named consumer has not acknowledged"),
    ("consumer_lag_seconds", "Time since a consumer that is behind last acknowledged"),
];

type Series = Family<Vec<(&'static str, Text)>, Gauge<f64, AtomicU64>>;

struct Gauges(HashMap<&'static str, Series>);

impl Gauges {
    fn set(&self, name: &str, labels: &[(&'static str, &str)], value: f64) {
        let labels = labels.iter().map(|(name, value)| (*name, Text((*value).to_owned())));
        if let Some(series) = self.0.get(name) {
            series.get_or_create(&labels.collect()).set(value);
        }
    }
}

impl Engine {
    /// In the OpenMetrics text format.
    pub async fn render_metrics(&self) -> String {
        let mut registry = Registry::with_prefix("segmentd");
        let series = GAUGES
            .map(|(name, help)| (name, register(&mut registry, name, help, Series::default())));
        let (gauges, stores) = (Gauges(series.into_iter().collect()), &self.services.stores);

        let shards =
            stores.shards.iter().map(|(shard, store)| ("clickhouse", &**shard, &store.vitals));
        let others = [("mongodb", "", &stores.mongo.vitals), ("redis", "", &stores.redis.vitals)];
        for (store, shard, vitals) in shards.chain(others) {
            gauges.set(
                "store_up",
                &[("store", store), ("shard", shard)],
                u8::from(vitals.is_up()).into(),
            );
        }
        let mut written = self.tenants();
        written.retain(|tenant| tenant.gauge_role(&gauges));
        written.iter().for_each(|tenant| tenant.gauge_work(&gauges));
        let consumers = written.iter().map(|tenant| tenant.gauge_consumers(&gauges));
        let _ =
            tokio::time::timeout(CONSUMERS_PATIENCE, futures::future::join_all(consumers)).await;

        let mut text = String::new();
        // Writing to a `String` cannot fail.
        let _ = encode_registry(&mut text, &self.metrics().registry)
            .and_then(|()| encode_registry(&mut text, &registry))
            .and_then(|()| encode_eof(&mut text));
        text
    }
}

impl Tenant {
    /// Returns whether this replica is the writer.
    fn gauge_role(&self, gauges: &Gauges) -> bool {
        let (ours, is_writer) = ([("workspace", &*self.name)], self.is_writer());
        gauges.set("writer", &ours, u8::from(is_writer).into());
        let lag = if is_writer { Duration::ZERO } else { self.follower_lag() };
        gauges.set("follower_lag_seconds", &ours, lag.as_secs_f64());
        is_writer
    }

    fn gauge_work(&self, gauges: &Gauges) {
        let ours = ("workspace", &*self.name);
        gauges.set("cached_contacts", &[ours], self.cache.count() as f64);
        let (now, index) = (self.now(), self.index.read());
        gauges.set("contacts", &[ours], index.contacts.living().len() as f64);
        for readiness in [Readiness::Pending, Readiness::Ready, Readiness::Stale, Readiness::Failed]
        {
            let active =
                index.entries().filter(|entry| entry.definition().status == Status::Active);
            let count = active.filter(|entry| entry.segment.build.readiness() == readiness).count();
            gauges.set("segments", &[ours, ("readiness", readiness.name())], count as f64);
        }
        let (waiting, lag) = self.agenda.lock().depth_and_lag();
        gauges.set("evaluation_lag_seconds", &[ours], lag.as_secs_f64());
        for (queue, depth) in [
            ("writes", (writer::QUEUE_LENGTH - self.intake.capacity()) as u64),
            ("contacts_to_evaluate", waiting),
            ("rebuilds", index.entries().filter(|entry| entry.run.is_some()).count() as u64),
        ] {
            gauges.set("queue_depth", &[ours, ("queue", queue)], depth as f64);
        }
        let mut backlog = self.backlog.lock();
        gauges.set("unmarked_revisions", &[ours], (index.revision - backlog.marked.both()) as f64);
        gauges.set("backlog_fullness_ratio", &[ours], backlog.fullness());
        for (lane, name) in [(Lane::Contacts, "contacts"), (Lane::Memberships, "memberships")] {
            let (queue, labels) = (backlog.lane(lane), [ours, ("lane", name)]);
            let lag = queue.oldest().map_or(Duration::ZERO, |(_, time)| now.since(time));
            gauges.set("flush_lag_seconds", &labels, lag.as_secs_f64());
            gauges.set("backlog_bytes", &labels, queue.bytes() as f64);
        }
    }

    async fn gauge_consumers(&self, gauges: &Gauges) {
        for status in self.consumers().await.unwrap_or_default() {
            let labels = [("workspace", &*self.name), ("consumer", &*status.consumer.name)];
            gauges.set("consumer_lag_revisions", &labels, status.lag as f64);
            let silent = self.now().since(status.consumer.acknowledged_at).as_secs_f64();
            gauges.set("consumer_lag_seconds", &labels, if status.lag > 0 { silent } else { 0.0 });
        }
    }
}
