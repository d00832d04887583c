//! Writes to some contacts, any of which may be refused.

use anyhow::{Result, bail};
use serde_json::json;

use super::Global;
use super::output::{counted, lines, printable, quoted};
use super::wire::{LARGEST_PAGE, Word, non_empty};
use crate::proto::RecordResult;
use crate::proto::record_result::Outcome;

/// Calls `write` on as many ids at a time as the API takes. Returns all results and the last revision.
pub async fn in_batches(
    ids: &[String],
    mut write: impl AsyncFnMut(Vec<String>) -> Result<(Vec<RecordResult>, u64)>,
) -> Result<(Vec<RecordResult>, u64)> {
    let (mut all_results, mut last_revision) = (Vec::new(), 0);
    for batch in ids.chunks(LARGEST_PAGE as usize) {
        let (results, revision) = write(batch.to_vec()).await?;
        all_results.extend(results);
        last_revision = revision;
    }
    Ok((all_results, last_revision))
}

/// Prints a line for each contact, in which `done` names a change, and fails if any was turned down.
pub fn report(
    global: &Global,
    ids: &[String],
    results: &[RecordResult],
    done: Option<&str>,
    revision: u64,
) -> Result<()> {
    let records: Vec<_> = ids.iter().zip(results).collect();
    let to_json = |(id, result): &(&String, &RecordResult)| {
        json!({
            "contact_id": id,
            "outcome": result.outcome().word(),
            "error": non_empty(&result.error),
            "revision": revision,
        })
    };
    let to_line = |(id, result): &(&String, &RecordResult)| {
        let outcome = match (result.outcome(), done) {
            (Outcome::NotFound | Outcome::Refused, _) => return None,
            (Outcome::Updated, Some(done)) => done.to_owned(),
            (outcome, _) => outcome.word(),
        };
        Some(format!("{}: {outcome}", printable(id)))
    };
    global.print_each(&records, to_json, || lines(records.iter().filter_map(to_line)))?;

    let to_problem = |(id, result): &(&String, &RecordResult)| match result.outcome() {
        Outcome::NotFound => Some(format!("there is no contact {}", quoted(id))),
        Outcome::Refused => {
            Some(format!("{} was refused: {}", quoted(id), printable(&result.error)))
        }
        _ => None,
    };
    match &records.iter().filter_map(to_problem).collect::<Vec<_>>()[..] {
        [] => Ok(()),
        [problem] => bail!("{problem}"),
        problems => bail!(
            "{} failed:\n  {}",
            counted(problems.len() as u64, "contact"),
            problems.join("\n  ")
        ),
    }
}
