//! `segmentd members`, and importing what it prints.

use segmentd::proto::FieldType;
use serde_json::{Value as Json, json};

use crate::harness::{START, Service};

/// Values that a careless round trip would change.
fn awkward_contacts() -> Json {
    json!({
        "007": {
            "email": "Ana@Example.com", "phone": "+12025550101", "zip": "01234", "code": "12",
            "answer": "Yes", "note": "=HYPERLINK(\"x\")", "name": "'t Veld", "balance": -1.234,
            "vip": false, "born": "1990-02-01", "seen": "2026-01-15T08:30:00.25Z",
            "tags": ["tea, green", "a;b", "\"q\""], "sizes": ["1"], "address.city": "Oslo",
        },
        "=ben ": {
            "phone": "1.2E+10", "code": "1,5", "note": " two\r\nlines ", "name": "'123",
            "balance": 9007199254740992_u64, "vip": true, "created_at": "2020-01-01T00:00:00Z",
        },
        "null": { "name": "'" },
        "1.0": { "note": "N/A", "name": "-", "balance": 0 },
    })
}

async fn everything(service: &Service, format: &str) -> String {
    service.run(&["members", "All", "--fields", "*", "--format", format]).await
}

async fn snapshot(service: &Service) -> (Vec<Json>, Vec<String>) {
    let mut contacts = Vec::new();
    for id in service.members("All").await {
        contacts.push(service.contact(&id).await.unwrap());
    }
    let mut fields = service.custom_fields().await;
    fields.sort();
    (contacts, fields)
}

#[tokio::test]
async fn the_export_imports_again_unchanged() {
    let service = Service::start().await;
    service.add_field("place", FieldType::Opaque).await;
    service.upsert(awkward_contacts()).await;
    let odd = json!({
        "007": { "place": { "at": [59.9, 10.7] }, "first name": "Ana", "first_name": "A." },
        "1.0": { "place": "12" },
    });
    service.upsert(odd).await;
    service.create("All", "everyone").await;
    let before = snapshot(&service).await;
    // Any change would now show in `updated_at`.
    service.advance("1h").await;
    for format in ["csv", "jsonl"] {
        let output = service.import_contacts(everything(&service, format).await, &[]).await;
        output.succeeded().printed("4 read, 0 created, 4 updated");
        assert_eq!(snapshot(&service).await, before, "{format}");
    }
}

#[tokio::test]
async fn the_export_carries_its_types_to_a_fresh_workspace() {
    let mut service = Service::start().await;
    service.upsert(awkward_contacts()).await;
    service.create("All", "everyone").await;
    let before = snapshot(&service).await;
    let files = [everything(&service, "csv").await, everything(&service, "jsonl").await];
    for (file, workspace) in files.iter().zip(["csv", "jsonl"]) {
        service.use_new_workspace(workspace, "Asia/Tokyo").await;
        service.import_contacts(file, &["--segment", "All"]).await.succeeded();
        assert_eq!(snapshot(&service).await, before, "{file}");
    }
}

#[tokio::test]
async fn members_prints_ids_counts_and_chosen_fields() {
    let service = Service::start().await;
    service.upsert(json!({ "ana": { "note": "@all", "owed": -5 }, "ben": { "owed": 0.5 } })).await;
    service.create("All", "everyone").await;
    service.create("Nobody", "").await;
    for (flags, expected) in [
        (&["All"][..], "ana\nben\n"),
        (&["All", "--count", "--fresh"], "2\n"),
        (&["All", "--fields", "Owed,note"], "id,owed,note\nana,-5,'@all\nben,0.5,\n"),
        (&["All", "--json"], "{\"id\":\"ana\"}\n{\"id\":\"ben\"}\n"),
        (&["Nobody", "--format", "csv"], "id\n"),
    ] {
        assert_eq!(service.run(&[&["members"], flags].concat()).await, expected);
    }
    let misspelt = service.try_run(&["members", "All", "--fields", "owd"]).await;
    assert_eq!(misspelt.failed().said("did you mean owed").stdout, "");
}

#[tokio::test]
async fn members_looks_back_and_warns_when_stale() {
    let service = Service::start().await;
    service.create("Named", "name is not empty").await;
    service.upsert(json!({ "ana": { "name": "Ana" } })).await;
    service.advance("1h").await;
    service.upsert(json!({ "ben": { "name": "Ben" } })).await;
    assert_eq!(service.run(&["members", "Named", "--at", START]).await, "ana\n");
    service.pause(true).await;
    service
        .try_run(&["members", "Named", "--count"])
        .await
        .succeeded()
        .printed("2")
        .said("is stale");
}
