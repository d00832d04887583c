//! `segmentd history`.

use std::io::{BufWriter, Write};

use anyhow::Result;
use clap::Args;

use super::Global;
use super::delta::Lines;
use super::time::{TimeArg, resolve_range};
use super::wire::LARGEST_PAGE;
use crate::proto::ListHistoryRequest;

pub const EXAMPLES: &str = "\
Examples:
  segmentd history VIP --since 2026-03-01 --json
  segmentd history --contact c42";

#[derive(Args)]
pub struct History {
    /// The segment's name or id. It may have been deleted [default: all segments]
    name: Option<String>,
    /// Only this contact's deltas
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    contact: Option<String>,
    /// Only those at or after this time
    #[arg(long, value_name = "TIME")]
    since: Option<TimeArg>,
    /// Only those before this time
    #[arg(long, value_name = "TIME", alias = "until")]
    before: Option<TimeArg>,
}

impl History {
    pub async fn run(self, global: &Global) -> Result<()> {
        let client = global.client()?;
        let mut request = ListHistoryRequest {
            workspace: client.workspace(),
            segment: self.name.unwrap_or_default(),
            contact_id: self.contact.unwrap_or_default(),
            time: resolve_range(&client, self.since, self.before).await?,
            page_size: LARGEST_PAGE,
            ..Default::default()
        };
        let mut output = BufWriter::new(std::io::stdout());
        loop {
            let page = client.memberships().list_history(request.clone()).await?.into_inner();
            let lines =
                Lines { json: global.json, with_fields: false, segment_names: &page.segment_names };
            for delta in &page.deltas {
                writeln!(output, "{}", lines.delta(delta))?;
            }
            output.flush()?;
            if page.next_page_token.is_empty() {
                return Ok(());
            }
            request.page_token = page.next_page_token;
        }
    }
}
