//! The `segmentd` command. Results go to standard output, and everything else to standard error.

mod dev;
mod import;
mod members;
mod sample;
mod serve;
mod sql;
mod sync;
mod telemetry;
mod wait;

use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};

use crate::client::Client;

const DEFAULT_PORT: u16 = 7433;

/// Customer segmentation that is fresh in milliseconds, exact, and never loses a delta.
#[derive(Parser)]
#[command(name = "segmentd", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

/// Where to call, and as whom.
#[derive(Args)]
#[command(next_help_heading = "Connection")]
struct Global {
    /// The service's address
    #[arg(long, global = true, env = "SEGMENTD_URL", default_value = "http://127.0.0.1:7433")]
    url: String,
    /// The workspace to act on
    #[arg(long, global = true, env = "SEGMENTD_WORKSPACE", default_value = "default")]
    workspace: String,
    /// Print results as JSON
    #[arg(long, global = true, help_heading = "Output")]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run the service with its stores on this machine, with sample data
    Dev(dev::Dev),
    /// Run the service against given servers
    Serve(serve::Serve),
    /// Import contacts or events from a file
    Import(import::Import),
    /// Print or count the members of a segment
    Members(members::Members),
    /// Keep ad platforms and webhooks in step with segments
    Sync(sync::Sync),
    /// Query the local ClickHouse, as an analyst would
    Sql(sql::Sql),
}

impl Global {
    fn client(&self) -> Result<Client> {
        let mut client = Client::new(&self.url, &self.workspace)?;
        // Not a flag: other users can read a command line.
        if let Some(token) = std::env::var("SEGMENTD_TOKEN").ok().filter(|token| !token.is_empty())
        {
            client = client.with_token(&token)?;
        }
        if let Some(user) = std::env::var("USER").ok().filter(|user| !user.is_empty()) {
            client = client.with_actor(&user);
        }
        Ok(client)
    }
}

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let runtime = tokio::runtime::Runtime::new().map_err(anyhow::Error::from);
    match runtime.and_then(|runtime| runtime.block_on(run(cli))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run(Cli { command, global }: Cli) -> Result<()> {
    match command {
        Command::Dev(dev) => dev.run().await,
        Command::Serve(serve) => serve.run().await,
        Command::Import(import) => import.run(&global).await,
        Command::Members(members) => members.run(&global).await,
        Command::Sync(sync) => sync.run(&global).await,
        Command::Sql(sql) => sql.run(&global).await,
    }
}
