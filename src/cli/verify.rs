//! `segmentd verify`.

use anyhow::{Result, ensure};
use serde_json::{Value as Json, json};

use super::Global;
use super::output::{counted, table};
use super::wire::non_empty;
use crate::proto::verify_response::Mismatch;
use crate::proto::{VerifyRequest, VerifyResponse};

pub const EXAMPLES: &str = "\
Examples:
  segmentd verify
  segmentd verify --workspace shop --json";

pub async fn run(global: &Global) -> Result<()> {
    let client = global.client()?;
    let request = VerifyRequest { workspace: client.workspace(), ..Default::default() };
    let report = client.workspaces().verify(request).await?.into_inner();
    global.print(&to_json(&report), &to_text(&report))?;
    ensure!(report.mismatches.is_empty(), "the views differ at revision {}", report.revision);
    Ok(())
}

fn to_text(report: &VerifyResponse) -> String {
    if report.mismatches.is_empty() {
        return format!(
            "All views agree at revision {}: {}, {}, {} evaluated afresh",
            report.revision,
            counted(report.contact_count, "contact"),
            counted(report.segment_count.into(), "segment"),
            counted(report.rule_count.into(), "rule"),
        );
    }
    let to_row = |mismatch: &Mismatch| {
        let Mismatch { segment_name, problem, contact_count, example_contact_ids, .. } =
            mismatch.clone();
        [segment_name, problem, contact_count.to_string(), example_contact_ids.join(", ")]
    };
    table(&["SEGMENT", "PROBLEM", "CONTACTS", "EXAMPLES"], report.mismatches.iter().map(to_row))
}

fn to_json(report: &VerifyResponse) -> Json {
    let mismatch = |mismatch: &Mismatch| {
        json!({
            "segment": non_empty(&mismatch.segment_name),
            "segment_id": non_empty(&mismatch.segment_id),
            "problem": mismatch.problem,
            "contact_count": mismatch.contact_count,
            "example_contact_ids": mismatch.example_contact_ids,
        })
    };
    json!({
        "mismatches": report.mismatches.iter().map(mismatch).collect::<Json>(),
        "contact_count": report.contact_count,
        "segment_count": report.segment_count,
        "rule_count": report.rule_count,
        "revision": report.revision,
    })
}
