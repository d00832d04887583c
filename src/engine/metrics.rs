//! What the service counts. Labels hold names of workspaces and consumers, never contact data.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

type Labels<const N: usize> = [(&'static str, String); N];

#[derive(Debug)]
pub struct Metrics {
    registry: Registry,
    drift: Family<Labels<1>, Counter>,
    runs: Family<Labels<2>, Counter>,
    rule_queries: Family<Labels<1>, Counter>,
    consumer_lag: Family<Labels<2>, Gauge>,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut metrics = Self {
            registry: Registry::with_prefix("segmentd"),
            drift: Family::default(),
            runs: Family::default(),
            rule_queries: Family::default(),
            consumer_lag: Family::default(),
        };
        let Self { registry, drift, runs, rule_queries, consumer_lag } = &mut metrics;
        registry.register(
            "drifted_contacts",
            "Wrong answers that audits found and mended",
            drift.clone(),
        );
        registry.register(
            "run_attempts",
            "Attempts to rebuild a segment, by outcome",
            runs.clone(),
        );
        registry.register(
            "rule_queries",
            "Queries sent to ClickHouse for rules and the clock",
            rule_queries.clone(),
        );
        registry.register(
            "consumer_lag_revisions",
            "How far a named consumer is behind",
            consumer_lag.clone(),
        );
        metrics
    }
}

impl Metrics {
    /// In the OpenMetrics text format.
    pub fn render(&self) -> String {
        let mut text = String::new();
        // Writing to a `String` cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }

    pub(super) fn count_drift(&self, workspace: &str, contacts: u64) {
        self.drift.get_or_create(&[label("workspace", workspace)]).inc_by(contacts);
    }

    pub(super) fn count_run(&self, workspace: &str, outcome: &str) {
        self.runs.get_or_create(&[label("workspace", workspace), label("outcome", outcome)]).inc();
    }

    pub(super) fn count_rule_query(&self, workspace: &str) {
        self.rule_queries.get_or_create(&[label("workspace", workspace)]).inc();
    }

    /// Replaces every lag, so that a deleted consumer's goes away.
    pub(super) fn set_consumer_lags(&self, lags: Vec<(String, String, u64)>) {
        self.consumer_lag.clear();
        for (workspace, consumer, lag) in lags {
            let labels = [label("workspace", &workspace), label("consumer", &consumer)];
            self.consumer_lag.get_or_create(&labels).set(lag.cast_signed());
        }
    }
}

fn label(name: &'static str, value: &str) -> (&'static str, String) {
    (name, value.to_owned())
}
