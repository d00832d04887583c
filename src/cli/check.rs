//! `segmentd check`.

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::Global;
use super::segment::warn_unless_ready;
use super::time::{self, TimeArg};
use super::wire::Word;
use crate::proto::{CheckHistoryRequest, CheckHistoryResponse, CheckRequest};

pub const EXAMPLES: &str = "\
Examples:
  segmentd check VIP c42
  segmentd check VIP c42 --at 2026-02-01 --until 2026-03-01";

#[derive(Args)]
pub struct Check {
    /// The segment's name or id
    name: String,
    /// The contact's id. An unknown contact is not a member
    #[arg(allow_hyphen_values = true)]
    contact: String,
    /// Rebuild the segment first
    #[arg(long, conflicts_with = "at")]
    fresh: bool,
    /// Ask about this past time
    #[arg(long, value_name = "TIME")]
    at: Option<TimeArg>,
    /// Ask whether the contact was a member at any moment from --at to this time
    #[arg(long, value_name = "TIME", requires = "at")]
    until: Option<TimeArg>,
    /// Ask about every moment of that span instead
    #[arg(long, requires = "until")]
    throughout: bool,
}

impl Check {
    pub async fn run(self, global: &Global) -> Result<()> {
        if self.at.is_some() { self.in_the_past(global).await } else { self.now(global).await }
    }

    async fn now(self, global: &Global) -> Result<()> {
        let client = global.client()?;
        let request = CheckRequest {
            workspace: client.workspace(),
            segment: self.name.clone(),
            contact_id: self.contact,
            fresh: self.fresh,
            ..Default::default()
        };
        let answer = client.memberships().check(request).await?.into_inner();
        warn_unless_ready(&self.name, answer.readiness());
        let json = json!({
            "is_member": answer.is_member,
            "readiness": answer.readiness().word(),
            "revision": answer.revision,
        });
        global.print(&json, &answer.is_member.to_string())
    }

    async fn in_the_past(self, global: &Global) -> Result<()> {
        let client = global.client()?;
        let request = CheckHistoryRequest {
            workspace: client.workspace(),
            segment: self.name,
            contact_id: self.contact,
            start_time: time::resolve(&client, self.at).await?,
            end_time: time::resolve(&client, self.until).await?,
            ..Default::default()
        };
        let CheckHistoryResponse { at_start, at_any_time, throughout, revision } =
            client.memberships().check_history(request).await?.into_inner();
        let is_member = if self.throughout { throughout } else { at_any_time };
        let json = json!({
            "is_member": is_member,
            "at_start": at_start,
            "at_any_time": at_any_time,
            "throughout": throughout,
            "revision": revision,
        });
        global.print(&json, &is_member.to_string())
    }
}
