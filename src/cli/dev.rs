//! `segmentd dev`: the service and its three stores, on this machine.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow};
use clap::Args;
use tokio::task::block_in_place;
use tracing::Level;

use super::serve::{Settings, listen, stop_signal};
use super::{DEFAULT_PORT, sample};
use crate::client::Client;
use crate::local::{self, LocalStack, StoreUrls};
use crate::proto::GetWorkspaceRequest;

#[derive(Args)]
pub struct Dev {
    /// Where the data is kept between runs [default: segmentd/dev in your data directory]
    #[arg(long, env = "SEGMENTD_DIR")]
    dir: Option<PathBuf>,
    /// The port for gRPC, on loopback; 0 takes a free one
    #[arg(long, default_value_t = DEFAULT_PORT)]
    port: u16,
    /// Load no sample data
    #[arg(long)]
    empty: bool,
    #[command(flatten)]
    settings: Settings,
}

impl Dev {
    pub async fn run(self) -> Result<()> {
        let telemetry = self.settings.start_telemetry(Level::WARN)?;
        // Before the stores, so that a port in use is reported at once.
        let listener = listen((Ipv4Addr::LOCALHOST, self.port).into(), "--port").await?;
        let address = listener.local_addr()?;
        let dir = self.dir.clone().map_or_else(local::default_dir, Ok)?;
        let mut stack = block_in_place(|| LocalStack::start(&dir, &|line| eprintln!("{line}")))?;

        let StoreUrls { clickhouse, mongodb, redis } = stack.urls().clone();
        let server = self.settings.start_server([clickhouse, mongodb, redis], listener).await?;
        let url = format!("http://{address}");
        let has_sample = self.prepare(&Client::new(&url, "default")?.with_actor("sample")).await?;
        let stop = stop_signal()?;
        println!("ready on {url}, with data in {}", dir.display());
        self.suggest_commands(has_sample, (address.port() != DEFAULT_PORT).then_some(&url));

        let outcome = tokio::select! {
            () = stop => Ok(()),
            error = store_failure(&mut stack) => Err(error),
        };
        eprintln!("Stopping");
        server.stop().await;
        block_in_place(|| stack.stop());
        telemetry.stop();
        outcome
    }

    /// Waits for the default workspace to open, fills it if it is new, and says whether it holds the sample.
    async fn prepare(&self, client: &Client) -> Result<bool> {
        let request = GetWorkspaceRequest { workspace: client.workspace(), ..Default::default() };
        let revision = match client.workspaces().get_workspace(request).await {
            Err(status) if status.code() == tonic::Code::NotFound => return Ok(false),
            found => found?.into_inner().revision,
        };
        if revision == 0 && !self.empty {
            eprintln!("Loading sample data");
            sample::load(client).await?;
        }
        Ok(sample::is_loaded(client).await)
    }

    fn suggest_commands(&self, has_sample: bool, unusual_url: Option<&String>) {
        // As it was started, since after `cargo run` it is not on the PATH.
        let program = std::env::args().next().unwrap_or_else(|| "segmentd".to_owned());
        eprintln!("\nIn another terminal, try:");
        if let Some(url) = unusual_url {
            eprintln!("  export SEGMENTD_URL={url}");
        }
        if let Some(dir) = &self.dir {
            eprintln!(
                "  export SEGMENTD_DIR='{}'",
                dir.display().to_string().replace('\'', r"'\''")
            );
        }
        let first_steps = [
            "import contacts FILE.csv",
            "segment create Reachable --rule 'email is not empty'",
            "members Reachable",
        ];
        for command in if has_sample { &sample::COMMANDS[..] } else { &first_steps[..] } {
            eprintln!("  {program} {command}");
        }
        eprintln!("\nCtrl-C stops everything. The data stays.");
    }
}

async fn store_failure(stack: &mut LocalStack) -> anyhow::Error {
    loop {
        if let Some((store, log)) = stack.exited() {
            return anyhow!("{store} has stopped; its log is {}", log.display());
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}
