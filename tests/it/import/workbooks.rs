//! xlsx, from workbooks that the tests assemble.

use std::io::{Cursor, Write};

use serde_json::json;
use zip::write::SimpleFileOptions;

use crate::harness::Service;

const RELATIONS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
/// Style 1 is a date with a time.
const STYLES: &str =
    r#"<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs></styleSheet>"#;

/// Each sheet is a name and rows of cells: a number, `@` and a serial date, `TRUE`, or a text.
fn workbook(sheets: &[(&str, &[&[&str]])]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let mut add = |name: &str, xml: &str| {
        archive.start_file(name, SimpleFileOptions::default()).unwrap();
        archive.write_all(xml.as_bytes()).unwrap();
    };
    let (mut listed, mut related) = (String::new(), String::new());
    for (id, (name, rows)) in (1..).zip(sheets) {
        let path = format!("worksheets/sheet{id}.xml");
        listed += &format!(r#"<sheet name="{name}" sheetId="{id}" r:id="r{id}"/>"#);
        related +=
            &format!(r#"<Relationship Id="r{id}" Type="{RELATIONS}/worksheet" Target="{path}"/>"#);
        let rows: String = (1..).zip(*rows).map(|(line, cells)| row(line, cells)).collect();
        add(
            &format!("xl/{path}"),
            &format!("<worksheet><sheetData>{rows}</sheetData></worksheet>"),
        );
    }
    let root = format!(
        r#"<Relationship Id="r" Type="{RELATIONS}/officeDocument" Target="xl/workbook.xml"/>"#
    );
    add("_rels/.rels", &format!("<Relationships>{root}</Relationships>"));
    add("xl/_rels/workbook.xml.rels", &format!("<Relationships>{related}</Relationships>"));
    add(
        "xl/workbook.xml",
        &format!(r#"<workbook xmlns:r="{RELATIONS}"><sheets>{listed}</sheets></workbook>"#),
    );
    add("xl/styles.xml", STYLES);
    archive.finish().unwrap().into_inner()
}

fn row(line: u32, cells: &[&str]) -> String {
    let cell = |(column, text): (char, &&str)| {
        let content = match (*text, text.strip_prefix('@')) {
            ("", _) => return String::new(),
            ("TRUE", _) => r#"t="b"><v>1</v>"#.to_owned(),
            (_, Some(serial)) => format!(r#"s="1"><v>{serial}</v>"#),
            _ if text.parse::<f64>().is_ok() => format!("><v>{text}</v>"),
            _ => format!(r#"t="inlineStr"><is><t>{text}</t></is>"#),
        };
        format!(r#"<c r="{column}{line}" {content}</c>"#)
    };
    format!(r#"<row r="{line}">{}</row>"#, ('A'..).zip(cells).map(cell).collect::<String>())
}

#[tokio::test]
async fn a_sheet_keeps_its_types_and_row_numbers() {
    let service = Service::start().await;
    let contacts: &[&[&str]] = &[
        &["Spring list"],
        &[],
        &["", "Customer ID", "Phone", "Rate", "Born", "Seen", "VIP"],
        &["", "17", "12025550101", "1.234", "@45306", "@45306.5", "TRUE"],
        &["", "1.23456789012346e17"],
    ];
    let events: &[&[&str]] = &[&["contact_id", "event", "time"], &["17", "visit", "@45306.5"]];
    let file = workbook(&[("People", contacts), ("Visits", events)]);

    let output = service.import_contacts(&file, &[]).await.failed().printed("2 read, 1 created");
    output.said("--sheet").said("line 5: id").said("damaged by a spreadsheet");
    let expected = json!({
        "phone": "12025550101", "rate": 1.234, "born": "2024-01-15", "seen": "2024-01-15T12:00:00Z",
        "vip": true,
    });
    assert_eq!(service.imported("17").await, expected);

    service.create("Came", r#"did(visit on "2024-01-15")"#).await;
    service.import_events(super::gzip(&file), &["--sheet", "visits"]).await.succeeded();
    assert_eq!(service.members("Came").await, ["17"]);
    service.import_events(&file, &["--sheet", "Orders"]).await.failed().said("\"Visits\"");
}
