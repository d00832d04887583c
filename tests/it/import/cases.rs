//! Ways in which importers are known to go wrong.

use segmentd::proto::FieldType;
use serde_json::json;

use crate::harness::Service;

#[tokio::test]
async fn a_byte_order_mark_and_crlf_leave_no_trace() {
    let service = Service::start().await;
    service
        .import_contacts("\u{feff}id,city\r\nana,Oslo\r\nben,\"Bern\"\r\n", &[])
        .await
        .succeeded();
    assert_eq!(service.imported("ana").await, json!({ "city": "Oslo" }));
    assert_eq!(service.imported("ben").await, json!({ "city": "Bern" }));
}

#[tokio::test]
async fn a_comma_in_a_semicolon_file_is_text() {
    let service = Service::start().await;
    service.import_contacts("email;note\ncy@example.com;red, blue\n", &[]).await.succeeded();
    assert_eq!(service.imported("cy@example.com").await["note"], "red, blue");
}

#[tokio::test]
async fn a_late_blank_leaves_a_column_a_number() {
    let service = Service::start().await;
    let row = |line| if line == 490 { "c490, \n".into() } else { format!("c{line},{line}.5\n") };
    let file = format!("id,spent\n{}", (2..=500).map(row).collect::<String>());
    service.import_contacts(file, &[]).await.succeeded().printed("499 read, 499 created");
    assert_eq!(service.custom_fields().await, ["spent:number"]);
    assert_eq!(service.imported("c490").await, json!({}));
    assert_eq!(service.imported("c491").await, json!({ "spent": 491.5 }));
}

#[tokio::test]
async fn a_postcode_keeps_its_zero_and_a_rounded_phone_is_refused() {
    let service = Service::start().await;
    let file = "id,postcode,phone\nana,01234,12025550101\nben,90210,1.20256E+10\n";
    let output = service.import_contacts(file, &[]).await.failed();
    output.said(r#"line 3: phone: "1.20256E+10" was damaged by a spreadsheet"#);
    assert_eq!(
        service.imported("ana").await,
        json!({ "postcode": "01234", "phone": "12025550101" })
    );
    assert!(service.contact("ben").await.is_err());
}

#[tokio::test]
async fn a_boolean_field_takes_its_spellings_and_refuses_the_rest() {
    let service = Service::start().await;
    service.add_field("vip", FieldType::Boolean).await;
    let output = service.import_contacts("id,vip\nana,TRUE\nben,0\ncy,\ndee,maybe\n", &[]).await;
    output.failed().said(r#"line 5: vip: "maybe" is not a boolean"#).printed("3 created");
    assert_eq!(service.imported("ana").await, json!({ "vip": true }));
    assert_eq!(service.imported("ben").await, json!({ "vip": false }));
    assert_eq!(service.imported("cy").await, json!({}));
}

#[tokio::test]
async fn identical_purchases_imported_twice_count_twice() {
    let service = Service::start().await;
    service.create("Two", "count(purchase) = 2").await;
    let file =
        format!("contact_id,event,time\n{}", "ana,purchase,2026-02-01T09:00:00Z\n".repeat(2));
    for _ in 0..2 {
        let output = service.import_events(&file, &[]).await.succeeded();
        output.printed("2 read, 2 tracked, 0 merged, 0 refused");
        assert_eq!(service.members("Two").await, ["ana"]);
    }
}

#[tokio::test]
async fn the_counts_add_up_and_the_later_row_wins() {
    let service = Service::start().await;
    let file =
        "email,plan\nAna@Example.com,free\nana@example.com,pro\n,free\nben@example.com,free\n";
    let first = service.import_contacts(file, &[]).await.failed().said("line 4: has no email");
    assert_eq!(first.stdout, "4 read, 2 created, 0 updated, 1 merged, 1 refused\n");
    assert_eq!(service.imported("ana@example.com").await["plan"], "pro");
    let second = service.import_contacts(file, &[]).await;
    assert_eq!(second.stdout, "4 read, 0 created, 2 updated, 1 merged, 1 refused\n");
}
