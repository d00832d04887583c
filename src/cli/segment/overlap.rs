//! `segment overlap`.

use std::iter::once;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::warn_unless_ready;
use crate::cli::Global;
use crate::cli::output::table;
use crate::proto::{GetOverlapRequest, GetOverlapResponse};

#[derive(Args)]
pub struct Overlap {
    /// From 2 to 32 segments
    #[arg(value_name = "NAME", required = true, num_args = 2..)]
    names: Vec<String>,
}

impl Overlap {
    pub async fn run(self, global: &Global) -> Result<()> {
        let client = global.client()?;
        let request = GetOverlapRequest {
            workspace: client.workspace(),
            segments: self.names,
            ..Default::default()
        };
        let GetOverlapResponse { rows, in_all_count, in_any_count, .. } =
            client.segments().get_overlap(request).await?.into_inner();
        for row in &rows {
            let readiness = super::get(&client, &row.segment_id).await?.readiness();
            warn_unless_ready(&row.segment_name, readiness);
        }
        let names: Vec<_> = rows.iter().map(|row| row.segment_name.as_str()).collect();
        let shared: Vec<_> = rows.iter().map(|row| &row.shared_counts).collect();
        let matrix = table(
            &[&["SEGMENT"], &names[..]].concat(),
            rows.iter().map(|row| {
                once(row.segment_name.clone()).chain(row.shared_counts.iter().map(u64::to_string))
            }),
        );
        global.print(
            &json!({ "segments": names, "shared_counts": shared, "in_all_count": in_all_count, "in_any_count": in_any_count }),
            &format!("{matrix}\n\n{in_all_count} in all, {in_any_count} in any"),
        )
    }
}
