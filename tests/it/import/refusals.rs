//! Bad rows, bad files, and a connection that breaks.

use segmentd::proto::FieldType;
use serde_json::json;
use tokio::io::AsyncReadExt;

use super::gzip;
use crate::harness::{Proxy, Service, eventually, run};

#[tokio::test]
async fn a_file_that_cannot_be_read_whole_writes_nothing() {
    let service = Service::start().await;
    let good = "id,plan\nana,pro\n";
    let packed = gzip(good.repeat(100));
    let many_keys: String =
        (0..1_100).map(|key| format!("{{\"id\":\"ana\",\"k{key}\":1}}\n")).collect();
    let files: [(Vec<u8>, &str); 11] = [
        (Vec::new(), "it is empty"),
        (format!("{good}ben,\"pro\ncy,free\n").into(), "quotation mark on line 3 is not closed"),
        (
            format!("{good}ben,\"pro\ncy,\"free\"\n").into(),
            "quotation mark on line 3 is not closed",
        ),
        (format!("{good}ben,{}\n", "x".repeat(3 << 20)).into(), "line 3 is longer than 2 MiB"),
        (format!("id{}\nana\n", ",c".repeat(1_100)).into(), "more than 1024 columns"),
        (many_keys.into(), "more than 1024 keys"),
        (r#"[{"id":"ana","plan":"pro"},{"id":"ben"}"#.into(), "cut short"),
        (packed[..packed.len() - 9].into(), "gzip data is damaged or cut short"),
        ((0..=255).cycle().take(4_000).collect(), "it is not text"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1".into(), "old xls"),
        (b"PK\x03\x04 and no more".into(), "workbook is damaged"),
    ];
    for (file, cause) in files {
        service.import_contacts(file, &[]).await.failed().said(cause);
    }
    let endless = vec![b'x'; 8 << 20];
    run(&mut service.command(&["import", "contacts", "-"]), &endless).await.failed().said("2 MiB");
    assert!(service.custom_fields().await.is_empty() && service.contact("ana").await.is_err());
}

#[tokio::test]
async fn a_long_row_is_refused_and_a_short_one_is_pointed_out() {
    let service = Service::start().await;
    let output = service.import_contacts("id,name,city\nana,Berg, Ana,Oslo\nben,Ben\n", &[]).await;
    output.failed().said("line 2: has 4 cells, and the header 3").said("the first on line 3");
    assert_eq!(service.imported("ben").await, json!({ "name": "Ben" }));
}

#[tokio::test]
async fn refused_rows_can_be_mended_and_keep_their_line_ids() {
    let service = Service::start().await;
    service.add_field("seats", FieldType::Number).await;
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("refused");
    let path = path.to_str().unwrap();
    let table = "seats;note\n1;a\n2;b\nmany;=1+1\n";
    let lines = "{\"seats\":1}\n\n\n{\"seats\":\"many\",\"note\":\"=1+1\"}\n";
    for (file, saved) in [(table, ";many;'=1+1\n"), (lines, r#","seats":"many","note":"=1+1"}"#)] {
        service
            .import_contacts(file, &["--id-from-line", "--rejects", path])
            .await
            .failed()
            .said(path);
        let refused = std::fs::read_to_string(path).unwrap();
        assert!(refused.contains(saved) && refused.contains("is not a number"), "{refused}");

        service
            .import_contacts(refused.replace("many", "9"), &["--id-from-line"])
            .await
            .succeeded();
        assert_eq!(service.imported("4").await, json!({ "seats": 9, "note": "=1+1" }));
        service.delete_contacts(&["4"]).await;
    }
    service
        .try_run(&["import", "contacts", path, "--rejects", path])
        .await
        .failed()
        .said("overwrite");
}

#[tokio::test]
async fn refusals_by_the_service_and_by_the_reader_keep_their_lines() {
    let service = Service::start().await;
    let large = "x".repeat(60_000);
    let too_large =
        json!({ "id": "ben", "a": large, "b": large, "c": large, "d": large, "e": large });
    let file = format!("{{\"id\":\"ana\"}}\n{{\"id\":\n{too_large}\n{{\"id\":\"cy\"}}\n");
    let output = service.import_contacts(file, &[]).await.failed();
    let output = output.said("line 2: is not valid JSON").said("line 3: contact: has 300");
    output.printed("4 read, 2 created, 0 updated, 0 merged, 2 refused");
}

#[tokio::test]
async fn a_batch_whose_answer_is_lost_is_written_once() {
    let service = Service::start().await;
    let proxy = Proxy::start(&service.url).await;
    let held = proxy.hold_next("ana-the-first");
    let mut command = service.command(&["import", "contacts", "-", "--url", &proxy.url]);
    let break_the_line = async {
        held.reached().await;
        eventually(async || service.contact("ana-the-first").await.ok()).await;
        proxy.set_cut(true);
        // Once a new connection has been closed, so has the old.
        let address = proxy.url.trim_start_matches("http://").trim_end_matches('/');
        let mut probe = tokio::net::TcpStream::connect(address).await.unwrap();
        let _ = probe.read(&mut [0]).await;
        proxy.set_cut(false);
    };
    let (output, ()) = tokio::join!(run(&mut command, b"id\nana-the-first\n"), break_the_line);
    output.succeeded().printed("1 read, 1 created, 0 updated");
}

#[tokio::test]
async fn the_later_row_wins_across_batches_and_a_later_import_writes_again() {
    let service = Service::start().await;
    let rows: String = (0..12_000).map(|row| format!("c{},{row}\n", row % 11_000)).collect();
    let output = service.import_contacts(format!("id,row\n{rows}"), &["--segment", "All"]).await;
    output
        .succeeded()
        .printed("12000 read, 11000 created, 0 updated, 1000 merged")
        .printed("11000 entered");
    assert_eq!(service.imported("c5").await["row"], 11_005);
    for row in [1, 2, 1] {
        service.import_contacts(format!("id,row\nc5,{row}\n"), &[]).await.succeeded();
        assert_eq!(service.imported("c5").await["row"], row);
    }
}
