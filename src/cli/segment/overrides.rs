//! `segment add`, `segment remove` and `segment clear`.

use anyhow::Result;
use clap::Args;

use crate::cli::time::{self, TimeArg, parse_duration};
use crate::cli::wait::Waiting;
use crate::cli::{Global, records};
use crate::client::Client;
use crate::proto::add_members_request::Expiration;
use crate::proto::*;

#[derive(Args)]
pub struct Contacts {
    /// The segment's name or id
    name: String,
    /// The contacts' ids
    #[arg(value_name = "CONTACT", required = true, allow_negative_numbers = true)]
    ids: Vec<String>,
    #[command(flatten)]
    waiting: Waiting,
}

#[derive(Args)]
pub struct Add {
    #[command(flatten)]
    contacts: Contacts,
    /// Pin them for this long, as in 1h [default: for good]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    ttl: Option<prost_types::Duration>,
    /// Pin them until this time
    #[arg(long, value_name = "TIME", conflicts_with = "ttl")]
    until: Option<TimeArg>,
}

impl Add {
    pub async fn run(self, global: &Global) -> Result<()> {
        let client = global.client()?;
        let until = time::resolve(&client, self.until).await?;
        let expiration = self.ttl.map(Expiration::Ttl).or(until.map(Expiration::ExpireTime));
        let write = async |contact_ids| {
            let request = AddMembersRequest {
                workspace: client.workspace(),
                segment: self.contacts.name.clone(),
                contact_ids,
                expiration,
                ..Default::default()
            };
            let response = client.memberships().add_members(request).await?.into_inner();
            Ok((response.results, response.revision))
        };
        self.contacts.apply(global, &client, "pinned in", write).await
    }
}

impl Contacts {
    pub async fn remove(self, global: &Global) -> Result<()> {
        let client = global.client()?;
        let write = async |contact_ids| {
            let request = RemoveMembersRequest {
                workspace: client.workspace(),
                segment: self.name.clone(),
                contact_ids,
                ..Default::default()
            };
            let response = client.memberships().remove_members(request).await?.into_inner();
            Ok((response.results, response.revision))
        };
        self.apply(global, &client, "pinned out", write).await
    }

    pub async fn clear(self, global: &Global) -> Result<()> {
        let client = global.client()?;
        let write = async |contact_ids| {
            let request = ClearOverridesRequest {
                workspace: client.workspace(),
                segment: self.name.clone(),
                contact_ids,
                ..Default::default()
            };
            let response = client.memberships().clear_overrides(request).await?.into_inner();
            Ok((response.results, response.revision))
        };
        self.apply(global, &client, "unpinned", write).await
    }

    async fn apply(
        &self,
        global: &Global,
        client: &Client,
        done: &str,
        write: impl AsyncFnMut(Vec<String>) -> Result<(Vec<RecordResult>, u64)>,
    ) -> Result<()> {
        let (results, revision) = records::in_batches(&self.ids, write).await?;
        self.waiting.until_reflected(client, revision).await?;
        records::report(global, &self.ids, &results, Some(done), revision)
    }
}
