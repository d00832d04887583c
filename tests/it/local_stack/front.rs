//! What ClickHouse's HTTP interface does. Each test holds for a real server as for the front.

use std::fmt::Debug;

use base64::prelude::{BASE64_STANDARD, Engine};
use clickhouse::error::Result;
use clickhouse::{Client, Row};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use url::Url;

use super::{clickhouse_client, eventually, execute, number};
use crate::stores::stores;

#[derive(Debug, PartialEq, Row, Serialize, Deserialize)]
struct Person {
    id: u32,
    name: String,
}

fn client() -> Client {
    clickhouse_client(&stores().clickhouse)
}

/// A client of a new database with an empty table `people`.
async fn client_with_table() -> Client {
    let database = format!("front_{:x}", rand::random::<u64>());
    execute(&client(), &format!("CREATE DATABASE {database}")).await;
    let client = client().with_database(database).with_setting("async_insert", "0");
    execute(&client, "CREATE TABLE people (id UInt32, name String) ENGINE MergeTree ORDER BY id")
        .await;
    client
}

async fn text(client: &Client, sql: &str, format: &str) -> Result<String> {
    let bytes = client.query_raw(sql).fetch_bytes(format)?.collect().await?;
    Ok(String::from_utf8(bytes.to_vec()).unwrap())
}

async fn upload(client: &Client, sql: &str, data: impl AsRef<[u8]>) -> Result<()> {
    let mut insert = client.insert_formatted_with(sql);
    insert.send(data.as_ref().to_vec().into()).await?;
    insert.end().await
}

#[track_caller]
fn assert_fails<T: Debug>(result: Result<T>, fragment: &str) {
    let error = result.unwrap_err().to_string();
    assert!(error.contains(fragment), "expected {fragment} in: {error:.500}");
}

/// Sends a request with basic authentication. After a body, it closes its side of the connection.
async fn raw_request(method_and_target: &str, headers: &str, body: &str) -> String {
    let url = Url::parse(&stores().clickhouse).unwrap();
    let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    let request = format!(
        "{method_and_target} HTTP/1.1\r\nHost: clickhouse\r\nConnection: close\r\n\
         Authorization: Basic {}\r\n{headers}\r\n{body}",
        BASE64_STANDARD.encode(pair),
    );
    let mut socket = TcpStream::connect(&*url.socket_addrs(|| None).unwrap()).await.unwrap();
    socket.write_all(request.as_bytes()).await.unwrap();
    if !body.is_empty() {
        socket.shutdown().await.unwrap();
    }
    let mut response = String::new();
    socket.read_to_string(&mut response).await.unwrap();
    response
}

#[tokio::test]
async fn answers_ping_and_checks_the_password() {
    assert!(raw_request("GET /ping", "", "").await.contains("Ok.\n"));
    assert!(raw_request("GET /?query=SELECT+40%2B2", "", "").await.contains("42\n"));
    assert_fails(text(&client().with_password("wrong"), "SELECT 1", "TSV").await, "Code: 516");
    assert_fails(text(&client().with_user("nobody"), "SELECT 1", "TSV").await, "Code: 516");
}

#[tokio::test]
async fn errors_carry_their_status_and_code() {
    for (query, status, code) in [
        ("query=SELEC+1", 400, 62),
        ("query=1%2B1", 400, 62),
        ("query=SELECT+1%3BSELECT+2", 400, 62),
        ("query=SELECT+*+FROM+system.no_such_table", 404, 60),
        ("query=SELECT+1&database=no_such_database", 404, 81),
        ("query=SELECT+1&no_such_setting=1", 404, 115),
        ("query=CREATE+DATABASE+made_by_get", 500, 164),
    ] {
        let response = raw_request(&format!("GET /?{query}"), "", "").await;
        assert!(response.starts_with(&format!("HTTP/1.1 {status} ")), "{response}");
        assert!(response.contains(&format!("X-ClickHouse-Exception-Code: {code}\r\n")));
        assert!(response.contains(&format!("Code: {code}. DB::Exception: ")), "{response}");
    }
    assert_fails(text(&client(), "SELECT 1 INTO OUTFILE 'out'", "TSV").await, "Code: 358");
}

#[tokio::test]
async fn parameters_arrive_byte_for_byte() {
    let values = ["", "\\N", "a\\b\\", "'\"`", "\r\n\t\r", "\0", "żółć 🦀", "{v:String} ? %41+"];
    for value in values {
        let query = client().query_raw("SELECT {v:String}").param("v", value);
        assert_eq!(query.fetch_one::<String>().await.unwrap(), value);
    }
    let query = client().query_raw("SELECT {v:Array(String)}").param("v", values.as_slice());
    assert_eq!(query.fetch_one::<Vec<String>>().await.unwrap(), values);

    let in_url = "GET /?query=SELECT+hex(%7Bv:String%7D)&param_v=%FF%00+%5Cn";
    assert!(raw_request(in_url, "", "").await.contains("FF00200A\n"));
    assert_fails(text(&client(), "SELECT {v:String}", "TSV").await, "Code: 456");
}

#[tokio::test]
async fn requests_have_the_limits_of_a_server() {
    const KIB: usize = 1024;
    let with_parameter = |size| {
        let query = client().query_raw("SELECT length({v:String})");
        query.param("v", "x".repeat(size)).fetch_one::<u64>()
    };
    assert_eq!(with_parameter(128 * KIB).await.unwrap(), 128 * 1024);
    assert_fails(with_parameter(128 * KIB + 1).await, "Field value too long");

    let sql = |size| format!("SELECT length('{}')", "x".repeat(size));
    assert_eq!(number(&client(), &sql(255 * KIB)).await, 255 * 1024);
    assert_fails(text(&client(), &sql(256 * KIB), "TSV").await, "Max query size exceeded");
    let roomy = client().with_setting("max_query_size", "400000");
    assert_eq!(number(&roomy, &sql(300 * KIB)).await, 300 * 1024);
    // With parameters, the SQL is itself a form field.
    let in_form = client().query_raw(&sql(128 * KIB)).param("v", 1);
    assert_fails(in_form.execute().await, "Field value too long");

    let crowded =
        (0..1000).fold(client().query_raw("SELECT 1"), |q, n| q.param(&format!("p{n}"), n));
    assert_fails(crowded.execute().await, "Too many form fields");
}

#[tokio::test]
async fn settings_apply_to_one_request_only() {
    let client = client_with_table().await;
    let read_only = client.clone().with_setting("readonly", "1");
    assert_fails(upload(&read_only, "INSERT INTO people FORMAT CSV", "1,a").await, "Code: 164");
    upload(&client, "INSERT INTO people FORMAT CSV", "1,a").await.unwrap();

    let frugal = client.clone().with_setting("max_memory_usage", "1000000");
    assert_fails(text(&frugal, "SELECT groupArray(number) FROM numbers(1e7)", "TSV").await, "241");
    let hasty = client.clone().with_setting("max_execution_time", "0.05");
    assert_fails(text(&hasty, "SELECT count() FROM system.numbers", "TSV").await, "Code: 159");

    let block_size = "SELECT toUInt64(getSetting('max_block_size'))";
    let usual = number(&client, block_size).await;
    assert_eq!(number(&client.clone().with_setting("max_block_size", "7"), block_size).await, 7);
    for sql in ["SET max_block_size = 7", "SELECT 1 SETTINGS max_block_size = 7", "USE system"] {
        execute(&client, sql).await;
        assert_eq!(number(&client, block_size).await, usual);
        assert_eq!(number(&client, "SELECT count() FROM people").await, 1);
    }
}

#[tokio::test]
async fn rows_make_a_round_trip_over_many_blocks() {
    let client = client_with_table().await.with_setting("max_block_size", "5000");
    let people: Vec<_> = (0..60_000).map(|id| Person { id, name: format!("{id:>30}") }).collect();
    let mut insert = client.insert::<Person>("people").await.unwrap();
    for person in &people {
        insert.write(person).await.unwrap();
    }
    insert.end().await.unwrap();

    for with_header in [true, false] {
        let client = client.clone().with_validation(with_header);
        let query = client.query_raw("SELECT id, name FROM people ORDER BY id");
        assert!(query.fetch_all::<Person>().await.unwrap() == people);
        let none = client.query_raw("SELECT id, name FROM people WHERE name = ''");
        assert_eq!(none.fetch_all::<Person>().await.unwrap(), []);
    }
}

#[tokio::test]
async fn inserts_take_each_format() {
    let client = client_with_table().await;
    for format in ["RowBinary", "RowBinaryWithNamesAndTypes", "Native", "CSV", "JSONEachRow"] {
        // In RowBinary, this id starts with a line feed.
        let row = client.query_raw("SELECT toUInt32(10) AS id, 'a;\\nb' AS name");
        let data = row.fetch_bytes(format).unwrap().collect().await.unwrap();
        let sql = format!("INSERT INTO people (id, name) SETTINGS max_threads = 1 FORMAT {format}");
        upload(&client, &sql, data).await.unwrap();
    }
    execute(&client, "INSERT INTO people VALUES (10, 'a;\\nb')").await;
    execute(&client, "INSERT INTO people FORMAT TSV\n10\ta;\\nb\n").await;
    let intact = "SELECT countIf(id = 10 AND name = 'a;\\nb') FROM people";
    assert_eq!(number(&client, intact).await, 7);
}

#[tokio::test]
async fn a_refused_insert_is_an_error() {
    let client = client_with_table().await;
    let sql = "CREATE TABLE parts (n UInt32, CONSTRAINT small CHECK n < 1000) \
               ENGINE MergeTree PARTITION BY n ORDER BY n";
    execute(&client, sql).await;
    let csv = "INSERT INTO parts FORMAT CSV";

    assert_fails(upload(&client, csv, "1000").await, "VIOLATED_CONSTRAINT");
    assert_fails(upload(&client, csv, "one").await, "Code: 117");
    let narrow = client.clone().with_setting("max_partitions_per_insert_block", "2");
    assert_fails(upload(&narrow, csv, "1\n2\n3\n").await, "Too many partitions");
    let half_a_row = upload(&client, "INSERT INTO parts FORMAT RowBinary", [1, 0, 0, 0, 2]);
    assert_fails(half_a_row.await, "CANNOT_READ_ALL_DATA");
    let typed = "INSERT INTO parts FORMAT RowBinaryWithNamesAndTypes";
    assert_fails(upload(&client, typed, b"\x01\x01n\x05UInt8\x01").await, "must be UInt32");
    let nowhere = upload(&client, "INSERT INTO nowhere FORMAT CSV", "1\n".repeat(2_000_000));
    assert_fails(nowhere.await, "Code: 60");

    assert_eq!(number(&client, "SELECT count() FROM parts").await, 0);
}

#[tokio::test]
async fn a_broken_off_upload_inserts_nothing() {
    let client = client_with_table().await;
    let database = client.database().unwrap();
    let target = format!("POST /?database={database}&query=INSERT+INTO+people+FORMAT+CSV");
    for framing in
        [("Transfer-Encoding: chunked\r\n", "4\r\n1,a\n\r\n"), ("Content-Length: 8\r\n", "1,a\n")]
    {
        let response = raw_request(&target, framing.0, framing.1).await;
        assert!(!response.starts_with("HTTP/1.1 200"), "{response}");
    }
    assert_eq!(number(&client, "SELECT count() FROM people").await, 0);
}

#[tokio::test]
async fn text_formats_have_one_header() {
    let client = client().with_setting("max_block_size", "1");
    let sql = "SELECT toUInt8(number) AS `a\nb` FROM numbers(2)";
    for (format, expected) in [
        ("TSV", "0\n1\n"),
        ("TSVWithNamesAndTypes", "a\\nb\nUInt8\n0\n1\n"),
        ("CSVWithNames", "\"a\nb\"\n0\n1\n"),
        ("JSONEachRow", "{\"a\\nb\":0}\n{\"a\\nb\":1}\n"),
    ] {
        assert_eq!(text(&client, sql, format).await.unwrap(), expected);
        let with_clause = format!("{sql} FORMAT {format}");
        assert_eq!(text(&client, &with_clause, "RowBinary").await.unwrap(), expected);
    }
    let totals = "SELECT number AS n, count() AS c FROM numbers(1) GROUP BY n WITH TOTALS";
    assert_eq!(text(&client, totals, "TSVWithNames").await.unwrap(), "n\tc\n0\t1\n\n0\t1\n");
    let json: serde_json::Value = text(&client, sql, "JSON").await.unwrap().parse().unwrap();
    assert_eq!(json["rows"], 2);
    let pretty = text(&client, "SELECT 7 AS n", "PrettyCompact").await.unwrap();
    assert_eq!(pretty, "   ┌─n─┐\n1. │ 7 │\n   └───┘\n");
}

#[tokio::test]
async fn an_error_after_some_rows_is_not_a_short_result() {
    let sql = "SELECT number + throwIf(number = 600000) FROM numbers(700000)";
    let mut rows = client().query_raw(sql).fetch::<u64>().unwrap();
    assert_eq!(rows.next().await.unwrap(), Some(0));
    let end = loop {
        match rows.next().await {
            Ok(Some(_)) => {}
            end => break end,
        }
    };
    assert!(end.is_err(), "{end:?}");

    let patient = client().with_setting("wait_end_of_query", "1");
    assert_fails(patient.query_raw(sql).fetch_one::<u64>().await, "Code: 395");
}

#[tokio::test]
async fn an_endless_result_streams() {
    let first = client().query_raw("SELECT number FROM system.numbers").fetch_one::<u64>();
    assert_eq!(first.await.unwrap(), 0);
}

#[tokio::test]
async fn the_summary_counts_rows_read() {
    let client = client().with_setting("wait_end_of_query", "1");
    let mut rows =
        client.query_raw("SELECT sum(number) FROM numbers(1000)").fetch::<u64>().unwrap();
    assert_eq!(rows.next().await.unwrap(), Some(499_500));
    assert_eq!(rows.summary().unwrap().read_rows(), Some(1000));
}

#[tokio::test]
async fn a_query_runs_beside_others_until_its_client_leaves() {
    let mark = rand::random::<u64>();
    let slow = client()
        .with_setting("readonly", "2")
        .with_setting("cancel_http_readonly_queries_on_client_close", "1")
        .with_setting("max_block_size", "1")
        .query_raw(&format!("SELECT sum(sleep(0.05)), {mark} FROM numbers(6000)"));
    let slow = tokio::spawn(slow.execute());

    let running =
        format!("SELECT count() FROM system.processes WHERE query LIKE 'SELECT sum%{mark}%'");
    eventually("the query runs", async || number(&client(), &running).await == 1).await;
    slow.abort();
    eventually("the query ends", async || number(&client(), &running).await == 0).await;
}

#[tokio::test]
async fn merges_and_mutations_run_in_the_background() {
    let client = client_with_table().await;
    let database = client.database().unwrap();
    let parts =
        format!("SELECT count() FROM system.parts WHERE database = '{database}' AND active");

    execute(&client, &format!("SYSTEM STOP MERGES {database}.people")).await;
    for id in 0..20 {
        upload(&client, "INSERT INTO people FORMAT CSV", format!("{id},a")).await.unwrap();
    }
    assert_eq!(number(&client, &parts).await, 20);

    execute(&client, &format!("SYSTEM START MERGES {database}.people")).await;
    eventually("parts merge", async || number(&client, &parts).await < 20).await;

    execute(&client, "ALTER TABLE people DELETE WHERE id >= 5").await;
    eventually("rows go", async || number(&client, "SELECT count() FROM people").await == 5).await;
}
