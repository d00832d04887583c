//! What a command that changes something waits for.

use anyhow::Result;
use clap::Args;

use crate::client::Client;
use crate::proto::{AwaitRevisionRequest, Wait, outstanding};

#[derive(Args, Clone, Copy)]
pub struct Waiting {
    /// Return once the change is stored, before segments reflect it
    #[arg(long)]
    no_wait: bool,
}

impl Waiting {
    /// Waits until segments and ClickHouse reflect `revision`, however long that takes. Warns of
    /// the segments that will not, because they are paused or failing, and returns them.
    pub async fn until_reflected(
        self,
        client: &Client,
        revision: u64,
    ) -> Result<Vec<outstanding::Segment>> {
        if self.no_wait {
            return Ok(Vec::new());
        }
        let request = AwaitRevisionRequest {
            workspace: client.workspace(),
            revision,
            wait: Wait::Clickhouse.into(),
        };
        loop {
            let response = client.workspaces().await_revision(request.clone()).await?.into_inner();
            let outstanding = response.outstanding.unwrap_or_default();
            if !outstanding.timed_out {
                for segment in &outstanding.segments {
                    eprintln!(
                        "warning: segment {:?} is not up to date: {}",
                        segment.name, segment.reason
                    );
                }
                return Ok(outstanding.segments);
            }
            eprintln!(
                "The change is stored. Still waiting for segments and ClickHouse; Ctrl-C is safe."
            );
            // A wait also ends early while ClickHouse is failing.
            tokio::time::sleep(std::time::Duration::from_secs(2)).await;
        }
    }
}
