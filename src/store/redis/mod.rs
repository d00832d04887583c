//! Redis: leases, signals between replicas, and rate limits. MongoDB is what fences a stale writer,
//! and replicas also poll for whatever a signal would tell them, so losing all of it loses no data.

mod leases;
mod rates;
mod signals;

use std::sync::Arc;
use std::time::Duration;

use redis::aio::{ConnectionManager, ConnectionManagerConfig};
use redis::{Client, FromRedisValue, RedisResult, ScriptInvocation, TlsCertificates};
use tracing::Instrument;

pub use self::leases::{Lease, Replica, Stance};
pub use self::signals::Signal;
use super::{Store, StoreConfig, StoreError, Vitals, child_span};
use crate::model::Invalid;

const DEADLINE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Redis {
    client: Client,
    connection: ConnectionManager,
    prefix: String,
    pub vitals: Arc<Vitals>,
}

impl Redis {
    pub(super) async fn open(config: &StoreConfig) -> Result<Self, StoreError> {
        let url = config.redis_url.as_str();
        let client = match config.trust.pem().filter(|_| url.starts_with("rediss:")) {
            Some(pem) => {
                let roots = TlsCertificates { client_tls: None, root_cert: Some(pem.to_vec()) };
                Client::build_with_tls(url, roots)
            }
            None => Client::open(url),
        };
        let client = client.map_err(|_| {
            let problem = "should look like redis://host:6379, or rediss:// for TLS";
            StoreError::Config(Invalid::new("Redis URL", problem))
        })?;
        let settings = ConnectionManagerConfig::new()
            .set_number_of_retries(0)
            .set_connection_timeout(Some(DEADLINE))
            .set_response_timeout(Some(DEADLINE));
        let connection = ConnectionManager::new_with_config(client.clone(), settings).await?;
        let probed = connection.clone();
        let vitals = Vitals::new(Store::Redis, config.patience, move || {
            let mut connection = probed.clone();
            async move { redis::cmd("PING").exec_async(&mut connection).await.is_ok() }
        });
        Ok(Self { client, connection, prefix: config.database.clone(), vitals })
    }

    async fn run<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Result<T, StoreError> {
        self.timely(script.invoke_async(&mut self.connection.clone())).await
    }

    async fn timely<T>(&self, call: impl Future<Output = RedisResult<T>>) -> Result<T, StoreError> {
        self.vitals
            .within(DEADLINE, async { Ok(call.await?) })
            .instrument(child_span("redis.call"))
            .await
    }

    fn key(&self, kind: &str, of: impl std::fmt::Display) -> String {
        format!("{}:{kind}:{of}", self.prefix)
    }
}

impl From<redis::RedisError> for StoreError {
    fn from(error: redis::RedisError) -> Self {
        StoreError::Unavailable(Store::Redis, error.to_string())
    }
}
