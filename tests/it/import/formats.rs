//! The same contacts, saved in every way.

use serde_json::json;

use super::gzip;
use crate::harness::{Service, run};

const CLEAN: &str = "Email,City,Seats\nana@example.com,München,3\nben@example.com,São Paulo,12\n";
const ANA: &str = r#"{"email":"ana@example.com","city":"München","seats":3}"#;
const BEN: &str = r#"{"Email":"ben@example.com","seats":12,"city":"São Paulo"}"#;

fn utf_16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[tokio::test]
async fn every_way_of_saving_gives_the_same_contacts() {
    let service = Service::start().await;
    let with = |from, to| CLEAN.replace(from, to);
    let texts = [
        CLEAN.to_owned(),
        with(",", ";"),
        with(",", "\t"),
        with(",", "|"),
        with("\n", "\r"),
        with("\n", "\r\n,,\r\n  \r\n"),
        with("\n", ",\n"),
        with(",München", ", \"München\" "),
        with("Email,City", " E-MAIL , city"),
        CLEAN.trim_end().to_owned(),
        format!("sep=:\n{}", with(",", ":")),
        format!("Customers, by city\n\n{CLEAN}"),
        format!("Report,,\nExported:,2026-03-01,\n{CLEAN}Total,,15\n"),
        format!("```csv\n{CLEAN}```\n"),
        with("\nben", "\n\u{feff}Email,City,Seats\nben"),
        format!("{ANA}\r\n\r\n{BEN}"),
        format!("[{ANA},{BEN}]"),
        format!("{ANA}\n{BEN}").replace('{', "{\n  "),
    ];
    let binaries = [
        gzip(CLEAN),
        gzip(format!("[\n{ANA},\n{BEN}\n]")),
        utf_16(&format!("\u{feff}{}", with(",", "\t")), u16::to_le_bytes),
        utf_16(CLEAN, u16::to_be_bytes),
        encoding_rs::WINDOWS_1252.encode(CLEAN).0.into_owned(),
    ];
    for file in texts.map(String::into_bytes).into_iter().chain(binaries) {
        let shown = String::from_utf8_lossy(&file);
        let output = service.import_contacts(&file, &["--no-wait"]).await;
        assert_eq!(
            output.stdout, "2 read, 2 created, 0 updated, 0 merged, 0 refused\n",
            "{shown}: {output:?}"
        );
        for (id, city, seats) in
            [("ana@example.com", "München", 3), ("ben@example.com", "São Paulo", 12)]
        {
            let expected = json!({ "email": id, "city": city, "seats": seats });
            assert_eq!(service.imported(id).await, expected, "{shown}");
        }
        service.delete_contacts(&["ana@example.com", "ben@example.com"]).await;
    }
}

#[tokio::test]
async fn standard_input_may_be_gzipped() {
    let service = Service::start().await;
    let output = run(&mut service.command(&["import", "contacts", "-"]), &gzip(CLEAN)).await;
    output.succeeded().printed("2 created");
}

#[tokio::test]
async fn a_code_page_is_named_and_can_be_overruled() {
    let service = Service::start().await;
    let file = encoding_rs::WINDOWS_1251.encode("id,city\nana,Санкт-Петербург\n").0;
    service.import_contacts(&file, &[]).await.succeeded().said("windows-1251").said("--encoding");
    assert_eq!(service.imported("ana").await["city"], "Санкт-Петербург");
    service
        .import_contacts(b"id,fee\nben,5 \xa4 a day\n", &["--encoding", "iso-8859-15"])
        .await
        .succeeded();
    assert_eq!(service.imported("ben").await["fee"], "5 € a day");
}

#[tokio::test]
async fn a_stray_byte_spoils_only_its_row() {
    let service = Service::start().await;
    let file = ["id,city\nana,Zürich\nben,K".as_bytes(), b"\xf6ln\n"].concat();
    service.import_contacts(file, &[]).await.failed().said("line 3: has bytes that are not UTF-8");
    assert_eq!(service.imported("ana").await["city"], "Zürich");
}

#[tokio::test]
async fn a_single_column_needs_no_header_if_it_holds_emails() {
    let service = Service::start().await;
    for file in ["Email\na@example.com\n", "b@example.com\n", "Guests\n\nE-mail\nc@example.com"] {
        service.import_contacts(file, &[]).await.succeeded().printed("1 read, 1 created");
    }
}

#[tokio::test]
async fn a_missing_header_is_asked_for() {
    let service = Service::start().await;
    let file = "ana@example.com,Oslo\n";
    service.import_contacts(file, &["--id-from-line"]).await.failed().said("--columns");
    service.import_contacts("30,cook\n41,baker\n", &["--id-from-line"]).await.said("--columns");
    service.import_contacts(file, &["--columns", "email,city"]).await.succeeded();
    assert_eq!(service.imported("ana@example.com").await["city"], "Oslo");
}

#[tokio::test]
async fn a_row_that_says_email_is_not_the_header() {
    let service = Service::start().await;
    let output =
        service.import_contacts("plan,channel\npro,email\nfree,sms\n", &["--id-from-line"]).await;
    output.succeeded().printed("2 created");
    assert_eq!(service.imported("2").await, json!({ "plan": "pro", "channel": "email" }));
}

#[tokio::test]
async fn quoted_cells_keep_their_line_ends_and_lines_are_still_counted() {
    let service = Service::start().await;
    let file = "id,note\r\nana,\"one\r\n\r\n\"\"two\"\"\nthree\"\r\nben,\"Big\" Ben\r\n,nobody\r\n";
    service.import_contacts(file, &[]).await.failed().said("line 7: has no id");
    assert_eq!(service.imported("ana").await["note"], "one\r\n\r\n\"two\"\nthree");
    assert_eq!(service.imported("ben").await["note"], "\"Big\" Ben");
}

#[tokio::test]
async fn json_flattens_objects_and_null_unsets() {
    let service = Service::start().await;
    let file = r#"{"id":12345678901234567890,"address":{"city":"Oslo"},"seats":"7","plan":"pro"}"#;
    service.import_contacts(file, &[]).await.succeeded().said("--type seats=number");
    let id = "12345678901234567890";
    assert_eq!(
        service.imported(id).await,
        json!({ "address.city": "Oslo", "seats": "7", "plan": "pro" })
    );
    service
        .import_contacts(format!(r#"{{"id":"{id}","address":null,"plan":""}}"#), &[])
        .await
        .succeeded();
    assert_eq!(service.imported(id).await, json!({ "seats": "7" }));
}
