//! Sends load, and times it.

pub mod closed_loop;
pub mod latency;
pub mod open_loop;
pub mod wire;

use std::time::Duration;

use bytes::Bytes;
use http::uri::PathAndQuery;

/// How the names of the methods that change no member begin.
const READS: [&str; 13] = [
    "Await",
    "BatchCheck",
    "Check",
    "Count",
    "Estimate",
    "Explain",
    "Export",
    "Get",
    "List",
    "Preview",
    "Validate",
    "Verify",
    "Watch",
];

/// An encoded request. Cheap to clone.
#[derive(Clone)]
pub struct Request {
    pub path: PathAndQuery,
    pub message: Bytes,
}

impl Request {
    pub fn new(path: &'static str, message: &impl prost::Message) -> Self {
        Self { path: PathAndQuery::from_static(path), message: message.encode_to_vec().into() }
    }

    /// The method, without its service.
    pub fn name(&self) -> &str {
        self.path.path().rsplit('/').next().unwrap_or_default()
    }

    pub fn is_read(&self) -> bool {
        let name = self.name();
        READS.iter().any(|start| name.starts_with(start))
    }

    /// Whether its answer is a stream that does not end by itself.
    pub fn is_endless(&self) -> bool {
        self.name().starts_with("Watch")
    }
}

/// A request, and when to send it.
pub struct Call {
    pub offset: Duration,
    pub request: Request,
}

/// Gives the requests even gaps.
pub fn paced(per_second: f64, requests: impl Iterator<Item = Request>) -> Vec<Call> {
    let offsets = (0u32..).map(|index| Duration::from_secs_f64(f64::from(index) / per_second));
    offsets.zip(requests).map(|(offset, request)| Call { offset, request }).collect()
}
