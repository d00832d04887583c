//! Traces: what is recorded is what is read back, and a bad line is named.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;

use bytes::Bytes;
use prost::Message;
use prost_types::Struct;
use segmentd::proto::{CheckRequest, ContactUpdate, UpsertContactsRequest};
use segmentd::traffic::{Call, ReadError, Reader, Recorder, Summary};

const CHECK: &str = "segmentd.v1.MembershipService/Check";
const UPSERT: &str = "segmentd.v1.ContactService/UpsertContacts";

fn check() -> Bytes {
    let request = CheckRequest {
        workspace: "shop".into(),
        segment: "VIP".into(),
        contact_id: "c1".into(),
        ..Default::default()
    };
    request.encode_to_vec().into()
}

fn read(trace: &[u8]) -> Result<(Vec<Call>, Option<Summary>), ReadError> {
    let mut reader = Reader::new(trace)?;
    Ok((reader.by_ref().collect::<Result<_, _>>()?, reader.summary()))
}

#[test]
fn a_recording_reads_back_as_the_same_requests() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("trace.jsonl");
    let fields = [("name".to_owned(), "Zoë\n".into()), ("seats".to_owned(), 0.1.into())];
    let upsert = UpsertContactsRequest {
        workspace: "shop".into(),
        contacts: vec![ContactUpdate {
            id: "c1".into(),
            fields: Some(Struct { fields: fields.into() }),
            as_of: Some(prost_types::Timestamp { seconds: 1_700_000_000, nanos: 5_000_000 }),
        }],
        ..Default::default()
    };

    let recorder = Recorder::create(&path).unwrap();
    recorder.record(&format!("/{CHECK}"), check());
    recorder.record("/grpc.health.v1.Health/Check", Bytes::new());
    recorder.record(CHECK, Bytes::from_static(b"\xff\xff"));
    recorder.record("segmentd.v1.MembershipService/ImportMembers", Bytes::new());
    recorder.record(UPSERT, upsert.encode_to_vec().into());
    let summary = recorder.finish().unwrap();
    assert_eq!(summary, Summary { calls: 2, dropped: 2 });

    let (calls, written) = read(&fs::read(&path).unwrap()).unwrap();
    assert_eq!(written, Some(summary));
    assert_eq!((calls[0].method.as_str(), &calls[0].message), (CHECK, &check()));
    assert_eq!(calls[1].workspace.as_deref(), Some("shop"));
    assert_eq!(UpsertContactsRequest::decode(calls[1].message.clone()).unwrap(), upsert);
}

#[test]
fn a_recording_is_private_and_overwrites_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("trace.jsonl");
    Recorder::create(&path).unwrap().finish().unwrap();
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(Recorder::create(&path).err().unwrap().kind(), ErrorKind::AlreadyExists);
}

#[test]
fn a_recording_stops_at_its_limit_and_counts_the_rest() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("trace.jsonl");
    let recorder = Recorder::create_with_limit(&path, 2_000).unwrap();
    (0..100).for_each(|_| recorder.record(CHECK, check()));
    let summary = recorder.finish().unwrap();

    let trace = fs::read(&path).unwrap();
    assert!((1_500..=2_000).contains(&trace.len()), "{} bytes", trace.len());
    assert_eq!(read(&trace).unwrap().0.len() as u64, summary.calls);
    assert_eq!(summary.calls + summary.dropped, 100);
}

#[test]
fn a_bad_line_is_refused_with_its_number() {
    let call = |offset: u64, method: &str, request: &str| {
        format!(r#"{{"offset_us":{offset},"method":"{method}","request":{request}}}"#)
    };
    let start = format!("{{\"segmentd_trace\":1}}\n{}\n\n", call(5, CHECK, "{}"));
    let end = r#"{"end":{"calls":1,"dropped":0}}"#;
    for (trace, expected) in [
        (String::new(), "line 1: a trace starts with"),
        (call(0, CHECK, "{}"), "line 1: a trace starts with"),
        (r#"{"segmentd_trace":2}"#.to_owned(), "line 1: the trace is of version 2"),
        (format!("{start}{{\"offset_us\":"), "line 4: it is not JSON"),
        (format!("{start}{{\"offset_us\":5}}"), "line 4: missing field `method`"),
        (format!("{start}{}", call(4, CHECK, "{}")), "line 4: offset_us goes back"),
        (format!("{start}{}", call(u64::MAX, CHECK, "{}")), "line 4: offset_us is more than"),
        (format!("{start}{}", call(5, "Check", "{}")), r#"line 4: "Check" is not a method"#),
        (
            format!("{start}{}", call(5, CHECK, r#"{"contact":"c1"}"#)),
            "line 4: the request is not a CheckRequest",
        ),
        (format!("{start}{end}\n{}", call(5, CHECK, "{}")), "line 5: the trace goes on"),
    ] {
        let error = read(trace.as_bytes()).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[tokio::test]
async fn serve_records_the_calls_that_it_is_sent() {
    let dir = tempfile::tempdir().unwrap();
    let mut service = crate::harness::Service::start().await;
    service.server.record_trace = Some(dir.path().join("trace.jsonl"));
    service.restart().await;
    service.create("All", "everyone").await;
    service.check("All", "ana").await.unwrap();
    service.stop().await;

    let trace = std::fs::read(dir.path().join("trace.jsonl")).unwrap();
    let calls: Vec<_> = Reader::new(&trace[..]).unwrap().map(Result::unwrap).collect();
    let methods: Vec<_> =
        calls.iter().map(|call| call.method.rsplit('/').next().unwrap()).collect();
    assert_eq!(methods, ["CreateSegment", "Check"]);
}
