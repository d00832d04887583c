//! `segmentd sql`: the analyst's view of ClickHouse.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::Args;

use crate::local;
use crate::store::clickhouse::ClickHouse;

#[derive(Args)]
pub struct Sql {
    /// A read-only query, or - to read it from standard input
    query: String,
    /// The directory of the `segmentd dev` that is running
    #[arg(long, env = "SEGMENTD_DIR")]
    dir: Option<PathBuf>,
    /// Query this server instead, unless --dir is given
    #[arg(long, env = "SEGMENTD_CLICKHOUSE_URL", hide_env_values = true)]
    clickhouse_url: Option<String>,
    /// The service's database
    #[arg(long, env = "SEGMENTD_DATABASE", default_value = "segmentd")]
    database: String,
    /// Any of ClickHouse's output formats [default: PrettyCompact on a terminal, otherwise TSV]
    #[arg(long)]
    format: Option<String>,
}

impl Sql {
    pub async fn run(self, global: &super::Global) -> Result<()> {
        let url = match (self.dir, self.clickhouse_url) {
            (None, Some(url)) => url,
            (dir, _) => local::running_stack(&dir.map_or_else(local::default_dir, Ok)?)?.clickhouse,
        };
        let query =
            if self.query == "-" { std::io::read_to_string(std::io::stdin())? } else { self.query };
        let mut output = std::io::stdout();
        let format = match &self.format {
            Some(format) => format,
            None if global.json => "JSONEachRow",
            None if output.is_terminal() => "PrettyCompact",
            None => "TSV",
        };
        let outcome = ClickHouse::new(&url, &self.database)?
            .analyse(&query, format, |chunk| output.write_all(chunk))
            .await;
        outcome.map_err(|error| match error {
            clickhouse::error::Error::BadResponse(message) => anyhow!(message),
            clickhouse::error::Error::Other(error) => error
                .downcast::<std::io::Error>()
                .map_or_else(anyhow::Error::from_boxed, |error| (*error).into()),
            other => other.into(),
        })?;
        Ok(output.flush()?)
    }
}
