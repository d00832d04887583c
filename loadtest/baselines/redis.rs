//! Members as Redis sets, in the local stack's Redis.

use anyhow::Result;
use redis::aio::MultiplexedConnection;
use roaring::RoaringBitmap;

use crate::drive::wire::CONNECTIONS;
use crate::workload::contacts;

const MEMBERS_PER_COMMAND: usize = 10_000;

/// Each connection pipelines its callers' commands, as HTTP/2 does the service's calls.
pub struct Redis(Vec<MultiplexedConnection>);

impl Redis {
    /// Stores a set for each segment, numbered from zero.
    pub async fn load(url: &str, segments: &[RoaringBitmap]) -> Result<Self> {
        let client = redis::Client::open(url)?;
        let patient = redis::AsyncConnectionConfig::new().set_response_timeout(None);
        let mut connections = Vec::new();
        for _ in 0..CONNECTIONS {
            connections.push(client.get_multiplexed_async_connection_with_config(&patient).await?);
        }
        let redis = Self(connections);
        for (segment, members) in (0..).zip(segments) {
            redis.send::<()>(0, redis::cmd("DEL").arg(key(segment))).await?;
            let ids: Vec<_> = members.iter().map(contacts::id).collect();
            for ids in ids.chunks(MEMBERS_PER_COMMAND) {
                redis.send::<()>(0, redis::cmd("SADD").arg(key(segment)).arg(ids)).await?;
            }
        }
        Ok(redis)
    }

    /// `SISMEMBER` or `SMISMEMBER`.
    pub fn question(segment: u32, contacts: &[u32]) -> redis::Cmd {
        let mut command = redis::cmd(if contacts.len() == 1 { "SISMEMBER" } else { "SMISMEMBER" });
        command
            .arg(key(segment))
            .arg(contacts.iter().copied().map(contacts::id).collect::<Vec<_>>());
        command
    }

    pub async fn send<T: redis::FromRedisValue>(
        &self,
        lane: usize,
        command: &redis::Cmd,
    ) -> Result<T> {
        Ok(command.query_async(&mut self.0[lane % CONNECTIONS].clone()).await?)
    }
}

fn key(segment: u32) -> String {
    format!("baseline:{segment}")
}
