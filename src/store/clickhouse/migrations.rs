//! Brings the database's schema up to date.

use super::ClickHouse;
use crate::model::sql::Params;
use crate::store::{Store, StoreError};

/// In order; a migration's version is its position, from 1. ClickHouse has no transactional DDL
/// and replicas start together, so every statement must be safe to run twice.
const MIGRATIONS: [&str; 2] = [
    include_str!("../../../clickhouse/migrations/0001_tables.sql"),
    include_str!("../../../clickhouse/migrations/0002_views.sql"),
];

const LEDGER: &str = "CREATE TABLE IF NOT EXISTS schema_migrations
    (version UInt32, applied_at DateTime('UTC') DEFAULT now())
    ENGINE = ReplacingMergeTree ORDER BY version
    COMMENT 'The migrations that the service has applied.'";

impl ClickHouse {
    pub(in crate::store) async fn migrate(&self) -> Result<(), StoreError> {
        let server = Self { client: self.client.clone().with_database("system"), ..self.clone() };
        server.execute(format!("CREATE DATABASE IF NOT EXISTS `{}`", self.database)).await?;
        self.execute(LEDGER.to_owned()).await?;

        let newest = "SELECT max(version) FROM schema_migrations".to_owned();
        let applied = self.all::<u32>(&newest.into()).await?.pop().unwrap_or(0);
        let known = MIGRATIONS.len() as u32;
        if applied > known {
            return Err(StoreError::newer_format(Store::ClickHouse, applied, known));
        }
        for (script, version) in MIGRATIONS.iter().zip(1_u32..).skip(applied as usize) {
            for statement in script.split_terminator(";\n") {
                self.execute(statement.to_owned()).await?;
            }
            let mut params = Params::default();
            let record = format!(
                "INSERT INTO schema_migrations (version) SELECT {}",
                params.integer(version)
            );
            self.execute(params.statement(record)).await?;
            tracing::info!(version, "applied a ClickHouse migration");
        }
        Ok(())
    }
}
