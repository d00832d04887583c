//! `segmentd consumer`: the watchers whose positions the service remembers.

use anyhow::Result;
use clap::Subcommand;
use serde_json::json;

use super::Global;
use super::output::table;
use super::time::{exact_time, short_time};
use crate::proto::{Consumer, DeleteConsumerRequest, ListConsumersRequest};

pub const EXAMPLES: &str = "\
Examples:
  segmentd consumer list
  segmentd consumer delete mailer";

#[derive(Subcommand)]
pub enum Command {
    /// List the consumers, and how many revisions each is behind
    List,
    /// Forget a consumer's position
    Delete {
        /// The consumer
        name: String,
    },
}

impl Command {
    pub async fn run(self, global: &Global) -> Result<()> {
        let client = global.client()?;
        let workspace = client.workspace();
        match self {
            Self::List => {
                let request = ListConsumersRequest { workspace, ..Default::default() };
                let response = client.memberships().list_consumers(request).await?;
                print_all(global, &response.get_ref().consumers)
            }
            Self::Delete { name } => {
                let request = DeleteConsumerRequest { workspace, consumer: name.clone() };
                client.memberships().delete_consumer(request).await?;
                global.print_deleted("consumer", &name)
            }
        }
    }
}

fn print_all(global: &Global, consumers: &[Consumer]) -> Result<()> {
    let to_json = |consumer: &Consumer| {
        json!({
            "name": consumer.name,
            "revision": consumer.revision,
            "lag_revisions": consumer.lag_revisions,
            "acknowledge_time": exact_time(consumer.acknowledge_time),
        })
    };
    let to_row = |consumer: &Consumer| {
        let Consumer { name, revision, lag_revisions, acknowledge_time } = consumer.clone();
        [name, revision.to_string(), lag_revisions.to_string(), short_time(acknowledge_time)]
    };
    global.print_each(consumers, to_json, || {
        table(&["NAME", "REVISION", "LAG", "ACKNOWLEDGED"], consumers.iter().map(to_row))
    })
}
