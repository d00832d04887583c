//! Traces of calls, as JSON Lines: a header, a line for each call, and perhaps a summary.
//!
//! A trace holds requests and never their metadata, so no credential can get into one.
//! `docs/load-testing.md` describes the format.

mod recorder;

use std::collections::HashMap;
use std::io::{self, BufRead, Read, Write};
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use prost_reflect::{DescriptorPool, DynamicMessage, MethodDescriptor};
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

pub use self::recorder::Recorder;
use crate::proto;

const VERSION: u32 = 1;
/// Room for the largest request that the service takes, with every byte escaped.
const LINE_BYTES: u64 = 128 << 20;
/// Keeps an offset within what a clock can add.
const LATEST_OFFSET: Duration = Duration::from_secs(366 * 24 * 3600);

/// The seeded data that a generated trace expects to find.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Workload {
    pub seed: u64,
    pub contacts: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    /// Since the start of the trace.
    pub offset: Duration,
    /// As in `segmentd.v1.MembershipService/Check`.
    pub method: String,
    /// The workspace that the request names, if it names one.
    pub workspace: Option<String>,
    /// The encoded request, without gRPC's framing.
    pub message: Bytes,
}

/// The last line of a trace that was finished.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub calls: u64,
    /// The calls that were made but are not in the trace.
    pub dropped: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct ReadError {
    pub line: u64,
    pub problem: String,
}

#[derive(Serialize, Deserialize)]
struct Header {
    segmentd_trace: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    workload: Option<Workload>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct CallLine<Request> {
    offset_us: u64,
    method: String,
    request: Request,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct EndLine {
    end: Summary,
}

/// The API's methods, by the names that a trace has for them.
struct Methods(HashMap<String, MethodDescriptor>);

impl Methods {
    fn load() -> io::Result<Self> {
        let pool = DescriptorPool::decode(proto::DESCRIPTOR).map_err(io::Error::other)?;
        let mut methods = HashMap::new();
        for service in pool.services() {
            for method in service.methods() {
                methods.insert(format!("{}/{}", service.full_name(), method.name()), method);
            }
        }
        Ok(Self(methods))
    }

    fn named(&self, name: &str) -> Result<&MethodDescriptor, String> {
        match self.0.get(name) {
            Some(method) if method.is_client_streaming() => {
                Err(format!("{name} takes a stream of requests, which a trace cannot hold"))
            }
            Some(method) => Ok(method),
            None => Err(format!(
                "{name:?} is not a method; one looks like segmentd.v1.MembershipService/Check"
            )),
        }
    }
}

pub struct Writer<W> {
    output: W,
    methods: Methods,
    latest: Duration,
    calls: u64,
}

impl<W: Write> Writer<W> {
    /// Writes the header.
    pub fn new(mut output: W, workload: Option<Workload>) -> io::Result<Self> {
        output.write_all(&line(&Header { segmentd_trace: VERSION, workload })?)?;
        Ok(Self { output, methods: Methods::load()?, latest: Duration::ZERO, calls: 0 })
    }

    pub fn write(&mut self, offset: Duration, method: &str, message: Bytes) -> io::Result<()> {
        let line = self.render(offset, method, message)?;
        self.append(&line)
    }

    /// Writes the summary, and flushes.
    pub fn finish(mut self, dropped: u64) -> io::Result<Summary> {
        let end = Summary { calls: self.calls, dropped };
        self.output.write_all(&line(&EndLine { end })?)?;
        self.output.flush()?;
        Ok(end)
    }

    fn render(&mut self, offset: Duration, method: &str, message: Bytes) -> io::Result<Vec<u8>> {
        let input = self.methods.named(method).map_err(io::Error::other)?.input();
        let request = DynamicMessage::decode(input, message)?;
        // Calls on different threads can overtake each other on their way here.
        self.latest = self.latest.max(offset);
        let offset_us = self.latest.as_micros() as u64;
        line(&CallLine { offset_us, method: method.to_owned(), request })
    }

    fn append(&mut self, line: &[u8]) -> io::Result<()> {
        self.calls += 1;
        self.output.write_all(line)
    }
}

fn line(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(value)?;
    line.push(b'\n');
    Ok(line)
}

/// Yields the calls of a trace in order.
pub struct Reader<R> {
    input: R,
    methods: Methods,
    line: u64,
    latest: Duration,
    workload: Option<Workload>,
    summary: Option<Summary>,
}

impl<R: BufRead> Reader<R> {
    /// Reads the header.
    pub fn new(input: R) -> Result<Self, ReadError> {
        let methods =
            Methods::load().map_err(|error| ReadError { line: 1, problem: error.to_string() })?;
        let mut reader =
            Self { input, methods, line: 0, latest: Duration::ZERO, workload: None, summary: None };
        reader.read_header().map_err(|problem| ReadError { line: reader.line, problem })?;
        Ok(reader)
    }

    pub fn workload(&self) -> Option<Workload> {
        self.workload
    }

    /// Known once every call has been read, if the trace has one.
    pub fn summary(&self) -> Option<Summary> {
        self.summary
    }

    fn read_header(&mut self) -> Result<(), String> {
        let json = self.read_json().ok().flatten();
        let Some(json) = json.filter(|json| json.get("segmentd_trace").is_some()) else {
            return Err(format!(r#"a trace starts with {{"segmentd_trace":{VERSION}}}"#));
        };
        let version = &json["segmentd_trace"];
        if *version != VERSION {
            return Err(format!("the trace is of version {version}, and this reads {VERSION}"));
        }
        self.workload = Header::deserialize(json).map_err(|error| error.to_string())?.workload;
        Ok(())
    }

    fn read_call(&mut self) -> Result<Option<Call>, String> {
        let Some(json) = self.read_json()? else { return Ok(None) };
        if self.summary.is_some() {
            return Err("the trace goes on after its end".to_owned());
        }
        if json.get("end").is_some() {
            self.summary = Some(EndLine::deserialize(json).map_err(|error| error.to_string())?.end);
            return self.read_call();
        }
        let CallLine::<Json> { offset_us, method, request } =
            CallLine::deserialize(json).map_err(|error| error.to_string())?;
        let offset = Duration::from_micros(offset_us);
        if offset < self.latest {
            return Err(format!("offset_us goes back from {}", self.latest.as_micros()));
        }
        if offset > LATEST_OFFSET {
            return Err("offset_us is more than a year; it counts from the start".to_owned());
        }
        self.latest = offset;

        let input = self.methods.named(&method)?.input();
        let workspace = request["workspace"].as_str().map(str::to_owned);
        let request = DynamicMessage::deserialize(input.clone(), request)
            .map_err(|error| format!("the request is not a {}: {error}", input.name()))?;
        Ok(Some(Call { offset, method, workspace, message: request.encode_to_vec().into() }))
    }

    /// The next line that is not blank.
    fn read_json(&mut self) -> Result<Option<Json>, String> {
        loop {
            let mut text = Vec::new();
            self.line += 1;
            let read = self.input.by_ref().take(LINE_BYTES).read_until(b'\n', &mut text);
            match read.map_err(|error| error.to_string())? as u64 {
                0 => return Ok(None),
                LINE_BYTES => return Err(format!("it is over {} MiB", LINE_BYTES >> 20)),
                _ if text.trim_ascii().is_empty() => {}
                _ => {
                    return serde_json::from_slice(text.trim_ascii_end())
                        .map(Some)
                        .map_err(|error| format!("it is not JSON, at column {}", error.column()));
                }
            }
        }
    }
}

impl<R: BufRead> Iterator for Reader<R> {
    type Item = Result<Call, ReadError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read_call().map_err(|problem| ReadError { line: self.line, problem }).transpose()
    }
}
