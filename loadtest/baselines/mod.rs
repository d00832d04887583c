//! What the service is compared with: the same questions, put straight to a database.

pub mod clickhouse;
pub mod postgres;
pub mod redis;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
#[value(rename_all = "lower")]
pub enum Baseline {
    ClickHouse,
    Postgres,
    Redis,
}
