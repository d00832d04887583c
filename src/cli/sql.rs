//! `segmentd sql`: the analyst's view of ClickHouse.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::Args;

use super::output::printable_lines;
use crate::local;
use crate::store::StoreConfig;
use crate::store::clickhouse::ClickHouse;

pub const EXAMPLES: &str = r#"Examples:
  segmentd sql 'SHOW TABLES'
  segmentd sql 'SELECT segment, count() FROM current_members GROUP BY segment'
  segmentd sql "SELECT * FROM membership_history WHERE contact_id = 'c42'" --format CSVWithNames"#;

#[derive(Args)]
pub struct Sql {
    /// A read-only query, or - to read it from standard input
    #[arg(allow_hyphen_values = true)]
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
    /// The value of a {NAME:Type} in the query; may be repeated
    #[arg(long = "param", value_name = "NAME=VALUE", value_parser = name_and_value)]
    params: Vec<(String, String)>,
}

fn name_and_value(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("should look like segment=Buyers")?;
    Ok((name.to_owned(), value.to_owned()))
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
        let is_terminal = output.is_terminal();
        let format = match &self.format {
            Some(format) => format,
            None if global.json => "JSONEachRow",
            None if is_terminal => "PrettyCompact",
            None => "TSV",
        };
        // What a terminal gets is escaped, line by line because a chunk may end inside a character.
        let mut unwritten = Vec::new();
        let write = |chunk: &[u8]| {
            if !is_terminal {
                return output.write_all(chunk);
            }
            unwritten.extend_from_slice(chunk);
            let end = unwritten.iter().rposition(|byte| *byte == b'\n').map_or(0, |at| at + 1);
            write_escaped(&mut output, unwritten.drain(..end).as_slice())
        };
        let config = StoreConfig {
            database: self.database.clone(),
            trust: global.trust(),
            ..Default::default()
        };
        let outcome =
            ClickHouse::new(&url, &config)?.analyse(&query, &self.params, format, write).await;
        write_escaped(&mut output, &unwritten)?;
        outcome.map_err(|error| match error {
            clickhouse::error::Error::BadResponse(message) => anyhow!(gist(&message)),
            clickhouse::error::Error::Other(error) => error
                .downcast::<std::io::Error>()
                .map_or_else(anyhow::Error::from_boxed, |error| (*error).into()),
            other => other.into(),
        })?;
        Ok(output.flush()?)
    }
}

/// Without the exception's number and class, or a list of everything that the grammar allows.
fn gist(message: &str) -> String {
    let message = message.split_once("DB::Exception: ").map_or(message, |(_, rest)| rest);
    message.split_once(" Expected one of: ").map_or(message, |(start, _)| start).trim().to_owned()
}

fn write_escaped(output: &mut impl Write, bytes: &[u8]) -> std::io::Result<()> {
    output.write_all(printable_lines(&String::from_utf8_lossy(bytes)).as_bytes())
}
