//! Leases. They only keep replicas from getting in each other's way: MongoDB is what fences a
//! stale writer, so losing all of Redis loses no data.

use std::time::Duration;

use redis::Script;
use redis::aio::{ConnectionManager, ConnectionManagerConfig};

use super::{Store, StoreError};
use crate::model::{Invalid, WorkspaceId};

const DEADLINE: Duration = Duration::from_secs(2);

const HOLD: &str = r"
    local holder = redis.call('GET', KEYS[1])
    if holder and holder ~= ARGV[1] then return 0 end
    redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
    return 1
";

const RELEASE: &str = r"
    if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end
";

#[derive(Clone)]
pub struct Redis {
    connection: ConnectionManager,
    prefix: String,
}

impl Redis {
    pub(super) async fn open(url: &str, prefix: &str) -> Result<Self, StoreError> {
        let client = redis::Client::open(url).map_err(|_| {
            StoreError::Config(Invalid::new("Redis URL", "should look like redis://host:6379"))
        })?;
        let config = ConnectionManagerConfig::new()
            .set_number_of_retries(1)
            .set_connection_timeout(Some(DEADLINE))
            .set_response_timeout(Some(DEADLINE));
        let connection = ConnectionManager::new_with_config(client, config).await?;
        Ok(Self { connection, prefix: prefix.to_owned() })
    }

    /// Takes or renews the workspace's lease. Returns false if another replica holds it.
    pub async fn hold_lease(
        &self,
        workspace: WorkspaceId,
        holder: &str,
        term: Duration,
    ) -> Result<bool, StoreError> {
        let (script, mut connection) = (Script::new(HOLD), self.connection.clone());
        let mut call = script.key(self.lease_key(workspace));
        Ok(call.arg(holder).arg(term.as_millis() as u64).invoke_async(&mut connection).await?)
    }

    pub async fn release_lease(
        &self,
        workspace: WorkspaceId,
        holder: &str,
    ) -> Result<(), StoreError> {
        let (script, mut connection) = (Script::new(RELEASE), self.connection.clone());
        Ok(script.key(self.lease_key(workspace)).arg(holder).invoke_async(&mut connection).await?)
    }

    fn lease_key(&self, workspace: WorkspaceId) -> String {
        format!("{}:lease:{workspace}", self.prefix)
    }
}

impl From<redis::RedisError> for StoreError {
    fn from(error: redis::RedisError) -> Self {
        StoreError::Unavailable(Store::Redis, error.to_string())
    }
}
