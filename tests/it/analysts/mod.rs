//! What analysts get: the views, `clickhouse/queries`, `clickhouse/analyst.sql` and their manual.

mod access;
mod queries;
mod rows_read;
mod story;
mod views;

use std::path::Path;

use clickhouse::Client;

use crate::harness::Service;
use crate::local_stack::clickhouse_client;
use crate::stores::stores;

type Parameters<'a> = &'a [(&'a str, &'a str)];

/// A file of the repository.
fn read(path: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

fn example(name: &str) -> String {
    read(&format!("clickhouse/queries/{name}.sql"))
}

fn connect(service: &Service) -> Client {
    clickhouse_client(&stores().clickhouse).with_database(&service.database)
}

/// The output, or ClickHouse's error. Parameters go as text, as an analyst would type them.
async fn fetch(
    client: &Client,
    sql: &str,
    parameters: Parameters<'_>,
    format: &str,
) -> Result<Vec<u8>, String> {
    let query = parameters.iter().fold(client.query_raw(sql), |query, (name, value)| {
        query.with_setting(format!("param_{name}"), *value)
    });
    let output = async { query.fetch_bytes(format)?.collect().await };
    output.await.map(Vec::from).map_err(|error| error.to_string())
}

/// Each row as one text, with `|` between its cells.
async fn try_rows(
    client: &Client,
    sql: &str,
    parameters: Parameters<'_>,
) -> Result<Vec<String>, String> {
    let output = String::from_utf8(fetch(client, sql, parameters, "TSVRaw").await?).unwrap();
    Ok(output.lines().map(|line| line.replace('\t', "|")).collect())
}

async fn rows(client: &Client, sql: &str) -> Vec<String> {
    try_rows(client, sql, &[]).await.unwrap()
}
