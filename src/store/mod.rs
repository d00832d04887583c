//! The only code that talks to ClickHouse, MongoDB and Redis.

pub mod clickhouse;
mod codec;
mod error;
pub mod mongo;
pub mod redis;

pub use codec::{decode, encode};
pub use error::{Store, StoreError};

use crate::model::Invalid;

/// Where the stores are. The URLs may hold passwords, so this has no `Debug`.
#[derive(Clone)]
pub struct StoreConfig {
    pub clickhouse_url: String,
    pub mongodb_url: String,
    pub redis_url: String,
    /// The database in ClickHouse and in MongoDB, and the prefix of keys in Redis.
    pub database: String,
}

#[derive(Clone)]
pub struct Stores {
    pub clickhouse: clickhouse::ClickHouse,
    pub mongo: mongo::Mongo,
    pub redis: redis::Redis,
}

impl Stores {
    /// Connects to all three, and brings their schemas up to date.
    pub async fn open(config: &StoreConfig) -> Result<Self, StoreError> {
        let database = &config.database;
        let is_plain = database.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        if !is_plain || !(1..=63).contains(&database.len()) {
            let problem = "takes 1 to 63 letters, digits and underscores";
            return Err(StoreError::Config(Invalid::new("database", problem)));
        }
        let clickhouse = clickhouse::ClickHouse::new(&config.clickhouse_url, database)?;
        let ((), mongo, redis) = tokio::try_join!(
            clickhouse.migrate(),
            mongo::Mongo::open(&config.mongodb_url, database),
            redis::Redis::open(&config.redis_url, database),
        )?;
        Ok(Self { clickhouse, mongo, redis })
    }
}
