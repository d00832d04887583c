//! The example queries and the manual's own, with exact results.

use clickhouse::Client;
use segmentd::proto::*;

use super::story::{go_to, story};
use super::{Parameters, connect, example, read, rows, try_rows};
use crate::harness::*;

const PRO: (&str, &str) = ("segment", "Pro");
const PURCHASE: (&str, &str) = ("event", "purchase");
const FROM: (&str, &str) = ("from", "2026-03-01 00:00:00");
const BEFORE: (&str, &str) = ("before", "2026-04-01 00:00:00");

/// A query's file, its parameters and its rows.
const CASES: &[(&str, Parameters, &[&str])] = &[
    ("is_member", &[PRO, ("contact", "ben")], &["1"]),
    ("is_member", &[PRO, ("contact", "eve")], &["0"]),
    ("is_member", &[PRO, ("contact", "zed")], &["0"]),
    ("is_member", &[("segment", "Trial"), ("contact", "cy")], &["0"]),
    (
        "members",
        &[PRO],
        &[
            r"ana|rule_match|2026-03-01 12:00:00.000|\N",
            r"ben|rule_match|2026-03-04 12:00:00.000|\N",
            r"cy|rule_match|2026-03-03 03:00:00.000|\N",
            r"dee|rule_match|2026-03-04 12:00:00.000|\N",
        ],
    ),
    (
        "members",
        &[("segment", "Trial")],
        &["eve|manual_add|2026-03-04 12:00:00.000|2036-03-01 12:00:00.000"],
    ),
    (
        "segments_of_contact",
        &[("contact", "ben")],
        &[
            r"Buyers|rule_match|2026-03-02 12:00:00.000|\N",
            r"Pro|rule_match|2026-03-04 12:00:00.000|\N",
        ],
    ),
    (
        "growth",
        &[PRO, ("from", "2026-02-28"), ("to", "2026-03-05")],
        &[
            "2026-02-28|0|0|0",
            "2026-03-01|4|4|0",
            "2026-03-02|3|1|2",
            "2026-03-03|3|0|0",
            "2026-03-04|4|2|1",
            "2026-03-05|4|0|0",
        ],
    ),
    ("growth", &[PRO, ("from", "2026-03-03"), ("to", "2026-03-03")], &["2026-03-03|3|0|0"]),
    ("overlap", &[PRO], &["Buyers|2|0.5|1|0.5"]),
    // ana's resent purchase counts once, and the new dee has none.
    (
        "revenue",
        &[PURCHASE, FROM, BEFORE],
        &["Buyers|2|2|3|150|75", "Pro|4|2|3|150|37.5", "Trial|1|0|0|0|0"],
    ),
    (
        "revenue",
        &[PURCHASE, ("from", "2026-03-02 12:00:00"), ("before", "2026-03-04 12:00:00")],
        &["Buyers|2|2|2|130|65", "Pro|4|2|2|130|32.5", "Trial|1|0|0|0|0"],
    ),
    (
        "engagement",
        &[("events", "['open', 'click']"), FROM, BEFORE],
        &["Trial|1|1|1", "Buyers|2|1|0.5", "Pro|4|1|0.25"],
    ),
    // ana and ben bought a day after entering Pro, and ana again two days after entering Buyers.
    (
        "conversion",
        &[PURCHASE, ("days", "1"), FROM, BEFORE],
        &["Pro|5|2|0.4", "Buyers|3|0|0", "Trial|2|0|0"],
    ),
    (
        "conversion",
        &[PURCHASE, ("days", "2"), FROM, ("before", "2026-03-03 00:00:00")],
        &["Pro|4|2|0.5", "Buyers|3|1|0.3333"],
    ),
    ("members_at", &[PRO, ("at", "2026-03-01 11:59:59.999")], &[]),
    ("members_at", &[PRO, ("at", "2026-03-01 12:00:00")], &["ana", "ben", "dee", "eve"]),
    ("members_at", &[PRO, ("at", "2026-03-03 02:59:59.999")], &["ana", "dee", "eve"]),
    // Between dee's deletion and the new dee.
    ("members_at", &[PRO, ("at", "2026-03-03 03:00:00")], &["ana", "cy", "eve"]),
    ("members_at", &[PRO, ("at", "2026-03-04 12:00:00")], &["ana", "ben", "cy", "dee"]),
    // cy has expired since, with no leave yet. ben was in the deleted Trial, not in this one.
    ("members_at", &[("segment", "Trial"), ("at", "2026-03-04 12:30:00")], &["cy", "eve"]),
    ("members_at", &[("segment", "Trial"), ("at", "2026-03-02 00:00:00")], &[]),
];

/// The rows of each `sql` block of the manual, in order.
const MANUAL: &[&[&str]] = &[
    &["Buyers|2", "Pro|4", "Trial|1"],
    &["ana|pro", "ben|pro"],
    &[
        "2026-03-01 12:00:00.000|enter|edit",
        "2026-03-02 12:00:00.000|leave|write",
        "2026-03-04 12:00:00.000|enter|write",
    ],
    &["1"],
];

async fn run(
    client: &Client,
    name: &str,
    parameters: Parameters<'_>,
) -> Result<Vec<String>, String> {
    try_rows(client, &example(name), &[&[("workspace", "shop")], parameters].concat()).await
}

/// Runs every example and the manual's SQL, against the story's rows.
pub async fn assert_examples(client: &Client) {
    for (name, parameters, expected) in CASES {
        let found = run(client, name, parameters).await.unwrap();
        assert_eq!(found, *expected, "{name} with {parameters:?}");
    }
    let manual = read("docs/analysts.md");
    let mut found = Vec::new();
    for block in manual.split("```sql\n").skip(1) {
        found.push(rows(client, block.split_once("```").unwrap().0).await);
    }
    assert_eq!(found, MANUAL);
}

#[tokio::test]
async fn the_examples_are_right_before_any_merge() {
    let service = story().await;
    let client = connect(&service);
    // ClickHouse has all of it, and says so a moment later.
    super::views::until_progress_shows(&service).await;

    let repeats = "SELECT (SELECT count() FROM events) > (SELECT count() FROM events FINAL),
        (SELECT count() FROM segment_members) > (SELECT count() FROM segment_members FINAL)";
    assert_eq!(rows(&client, repeats).await, ["1|1"]);
    assert_examples(&client).await;
}

#[test]
fn every_example_has_a_case_and_is_in_the_manual() {
    let manual = read("docs/analysts.md");
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/clickhouse/queries"));
    for file in files.unwrap() {
        let file = file.unwrap().file_name().into_string().unwrap();
        assert!(CASES.iter().any(|(name, ..)| format!("{name}.sql") == file), "{file}");
        assert!(manual.contains(&format!("queries/{file}")), "{file}");
    }
}

#[tokio::test]
async fn past_members_survive_retention_and_a_moment_before_it_is_refused() {
    let service = story().await;
    let client = connect(&service);
    let members_at = async |at| run(&client, "members_at", &[PRO, ("at", at)]).await;
    let settings = Workspace { history_retention: Some(duration("36h")), ..Default::default() };
    service.configure(&["history_retention"], settings).await;
    service.set_merges(true).await;
    service.tidy().await;

    let oldest = "SELECT min(changed_at) FROM membership_history WHERE workspace = 'shop'";
    assert_eq!(rows(&client, oldest).await, ["2026-03-03 03:00:00.000"]);
    // All three entered before that. ana has stayed, dee was deleted and eve removed.
    let members = members_at("2026-03-03 00:00:00").await.unwrap();
    assert_eq!(members, ["ana", "dee", "eve"]);
    assert_eq!(members, service.export("Pro", Some(time("2026-03-03T00:00:00Z"))).await.unwrap());
    // ben's leave is gone, so the answer would lack him.
    let refusal = members_at("2026-03-02 11:00:00").await.unwrap_err();
    assert!(refusal.contains("FUNCTION_THROW_IF_VALUE_IS_NON_ZERO"), "{refusal}");

    go_to(&service, "2026-03-04T14:00:00Z").await;
    go_to(&service, "2026-03-10T00:00:00Z").await;
    service.tidy().await;
    let kept = "SELECT count() FROM membership_history WHERE workspace = 'shop'";
    assert_eq!(rows(&client, kept).await, ["0"]);
    assert_eq!(members_at("2026-03-09 00:00:00").await.unwrap(), ["ana", "ben", "cy", "dee"]);
    let refusal = members_at("2026-02-01 00:00:00").await.unwrap_err();
    assert!(refusal.contains("FUNCTION_THROW_IF_VALUE_IS_NON_ZERO"), "{refusal}");
}

#[tokio::test]
async fn a_forgotten_contact_is_no_past_member() {
    let service = story().await;
    let request = DeleteContactsRequest {
        workspace: service.workspace(),
        contact_ids: texts(&["dee"]),
        forget: true,
        wait: SETTLED,
        ..Default::default()
    };
    service.client.contacts().delete_contacts(request).await.unwrap();
    service.set_merges(true).await;
    service.tidy().await;

    let members =
        run(&connect(&service), "members_at", &[PRO, ("at", "2026-03-02 00:00:00")]).await;
    assert_eq!(members.unwrap(), ["ana", "ben", "eve"]);
}
