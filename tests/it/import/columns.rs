//! Which column becomes what.

use segmentd::proto::{FieldType, Workspace};
use serde_json::{Value as Json, json};

use crate::harness::Service;

#[tokio::test]
async fn a_dry_run_shows_its_choices_and_changes_nothing() {
    let service = Service::start().await;
    let file = "customerID;Churn;TotalCharges;Fax\n7-A;Yes;29,85;\n7-A;No;1;\n";
    let output =
        service.import_contacts(file, &["--dry-run", "--segment", "New"]).await.succeeded();
    let expected = r#"Format      CSV with semicolons, UTF-8
Contact id  column "customerID"

COLUMN        NAME          TYPE     USE                 EXAMPLE
customerID    id            text     contact id          "7-A"
Churn         churn         boolean  new field           true
TotalCharges  totalcharges  number   new field           29.85
Fax           -             -        skipped: no values  -

Dry run, nothing written: 2 read, 1 ready, 1 merged, 0 refused
"#;
    assert_eq!(output.stdout, expected);
    assert!(service.custom_fields().await.is_empty());
    assert!(service.contact("7-A").await.is_err() && service.count("New").await.is_err());

    let output = service.import_contacts(file, &["--json"]).await.succeeded();
    let report: Json = serde_json::from_str(&output.stdout).unwrap();
    assert_eq!((&report["created"], &report["columns"][1]["type"]), (&json!(1), &json!("boolean")));
}

#[tokio::test]
async fn flags_set_the_type_name_and_use() {
    let service = Service::start().await;
    let file = "Member No,Churn,Town,Secret,id\nm1,Yes,Oslo,x,9\n";
    let flags =
        ["--id", "member no", "--type", "churn=text", "--rename", "Town=city", "--skip", "secret"];
    service.import_contacts(file, &flags).await.succeeded().said("imported as imported_id");
    assert_eq!(
        service.imported("m1").await,
        json!({ "churn": "Yes", "city": "Oslo", "imported_id": "9" })
    );

    let flags = ["--id-from-line", "--id-prefix", "march-", "--only", "town"];
    service.import_contacts(file, &flags).await.succeeded();
    assert_eq!(service.imported("march-2").await, json!({ "town": "Oslo" }));
    service
        .import_contacts(file, &["--skip", "twon"])
        .await
        .failed()
        .said("\"twon\"")
        .said("\"Town\"");
}

#[tokio::test]
async fn no_column_is_lost_to_another_of_its_name() {
    let service = Service::start().await;
    let file = "id,Note,note,,Updated At\nana,a,b,c,2026-01-01\n";
    let output = service.import_contacts(file, &[]).await.succeeded();
    output.said("note_2").said("no header").said("the service sets updated_at");
    assert_eq!(
        service.imported("ana").await,
        json!({ "note": "a", "note_2": "b", "column_4": "c" })
    );
}

#[tokio::test]
async fn a_file_without_ids_names_the_flags() {
    let service = Service::start().await;
    service
        .import_contacts("age;job\n30;cook\n", &[])
        .await
        .failed()
        .said("--id COLUMN or --id-from-line");
}

#[tokio::test]
async fn a_strict_workspace_gains_no_fields() {
    let service = Service::start().await;
    service.configure(&["strict"], Workspace { strict: true, ..Default::default() }).await;
    let file = "id,seats\nana,3\n";
    service.import_contacts(file, &[]).await.failed().said("strict").said("seats (number)");
    assert!(service.contact("ana").await.is_err());
    service.add_field("seats", FieldType::Number).await;
    service.import_contacts(file, &[]).await.succeeded();
}
