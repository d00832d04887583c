//! `segmentd serve`, and the settings that `segmentd dev` shares with it.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::{NonZeroU16, NonZeroU32};
use std::time::Duration;

use anyhow::{Result, anyhow};
use clap::Args;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;

use super::telemetry::Telemetry;
use super::{DEFAULT_PORT, output};
use crate::api::Server;
use crate::engine::{Budget, Config, Engine, TimeSource};
use crate::store::{StoreConfig, Stores};

#[derive(Args)]
pub struct Serve {
    /// Where to take gRPC calls
    #[arg(long, env = "SEGMENTD_LISTEN", default_value_t = (Ipv4Addr::LOCALHOST, DEFAULT_PORT).into())]
    listen: SocketAddr,
    /// As in http://user:password@host:8123
    #[arg(long, env = "SEGMENTD_CLICKHOUSE_URL", hide_env_values = true)]
    clickhouse_url: String,
    /// As in mongodb://host:27017; it must be a replica set
    #[arg(long, env = "SEGMENTD_MONGODB_URL", hide_env_values = true)]
    mongodb_url: String,
    /// As in redis://host:6379
    #[arg(long, env = "SEGMENTD_REDIS_URL", hide_env_values = true)]
    redis_url: String,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Args)]
#[command(next_help_heading = "Service")]
pub struct Settings {
    /// The database in ClickHouse and in MongoDB, and the prefix of keys in Redis
    #[arg(long, env = "SEGMENTD_DATABASE", default_value = "segmentd")]
    pub database: String,
    /// Where to serve /metrics for Prometheus
    #[arg(long, env = "SEGMENTD_METRICS_LISTEN")]
    metrics_listen: Option<SocketAddr>,
    /// The OpenTelemetry collector to send traces to, over gRPC
    #[arg(long, env = "SEGMENTD_OTLP_ENDPOINT")]
    otlp_endpoint: Option<String>,
    /// error, warn, info or debug [default: info for serve, warn for dev]
    #[arg(long, env = "SEGMENTD_LOG_LEVEL")]
    log_level: Option<Level>,
    /// The longest that one query of a rule may take
    #[arg(long, env = "SEGMENTD_RULE_TIME_LIMIT", default_value = "2m", value_parser = at_least(Duration::from_millis(10)))]
    rule_time_limit: Duration,
    /// The most memory that one query of a rule may take, in MiB
    #[arg(long, env = "SEGMENTD_RULE_MEMORY_MIB", default_value = "4096")]
    rule_memory_mib: NonZeroU32,
    /// How many rebuilds run at once, over all workspaces
    #[arg(long, env = "SEGMENTD_REBUILD_SLOTS", default_value = "4")]
    rebuild_slots: NonZeroU16,
    /// How often each live segment is rebuilt to check for drift; 0s for never
    #[arg(long, env = "SEGMENTD_AUDIT_INTERVAL", default_value = "24h", value_parser = at_least(Duration::ZERO))]
    audit_interval: Duration,
    /// How often deleted contacts are erased and old history is dropped
    #[arg(long, env = "SEGMENTD_UPKEEP_INTERVAL", default_value = "1h", value_parser = at_least(Duration::from_secs(1)))]
    upkeep_interval: Duration,
    /// How long a replica that has died keeps others from its workspaces
    #[arg(long, env = "SEGMENTD_LEASE_TERM", default_value = "5s", value_parser = at_least(Duration::from_millis(500)))]
    lease_term: Duration,
}

fn at_least(least: Duration) -> impl Fn(&str) -> Result<Duration> + Clone {
    move |text| {
        let duration = humantime::parse_duration(text)?;
        crate::model::Invalid::check_duration("it", duration, least)?;
        Ok(duration)
    }
}

impl Settings {
    pub fn start_telemetry(&self, default_level: Level) -> Result<Telemetry> {
        Telemetry::start(self.log_level.unwrap_or(default_level), self.otlp_endpoint.as_deref())
    }

    /// Connects to the stores at these URLs, migrates them, and serves on `listener`.
    pub async fn start_server(
        &self,
        [clickhouse_url, mongodb_url, redis_url]: [String; 3],
        listener: TcpListener,
    ) -> Result<Server> {
        let metrics = match self.metrics_listen {
            Some(address) => Some(listen(address, "--metrics-listen").await?),
            None => None,
        };
        let stores = Stores::open(&StoreConfig {
            clickhouse_url,
            mongodb_url,
            redis_url,
            database: self.database.clone(),
        })
        .await?;
        let config = Config {
            rule_budget: Budget {
                time: self.rule_time_limit,
                memory_bytes: u64::from(self.rule_memory_mib.get()) << 20,
            },
            rebuild_slots: self.rebuild_slots.get().into(),
            audit_interval: Some(self.audit_interval).filter(|interval| !interval.is_zero()),
            upkeep_interval: self.upkeep_interval,
            lease_term: self.lease_term,
            ..Config::default()
        };
        Ok(Server::start(Engine::start(stores, config, TimeSource::default()), listener, metrics)
            .await?)
    }
}

impl Serve {
    pub async fn run(self) -> Result<()> {
        let telemetry = self.settings.start_telemetry(Level::INFO)?;
        let listener = listen(self.listen, "--listen").await?;
        let address = listener.local_addr()?;
        let server = self
            .settings
            .start_server([self.clickhouse_url, self.mongodb_url, self.redis_url], listener)
            .await?;
        let stop = stop_signal()?;
        output::print(&format!("ready on http://{address}"))?;
        stop.await;
        server.stop().await;
        telemetry.stop();
        Ok(())
    }
}

pub async fn listen(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    TcpListener::bind(address)
        .await
        .map_err(|error| anyhow!("cannot listen on {address}: {error}; choose another with {flag}"))
}

/// Takes over Ctrl-C and SIGTERM, and completes on the first of either.
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
