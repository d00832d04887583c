//! How a command's error reaches the user.

use std::error::Error;
use std::io::{self, ErrorKind};

use tonic::Status;

use super::output::printable;

/// Whether the reader of standard output has left, as `head` does. Causes further down do not
/// count: a broken connection to the service is a broken pipe too.
pub fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let from_csv = || match error.downcast_ref::<csv::Error>()?.kind() {
        csv::ErrorKind::Io(error) => Some(error.kind()),
        _ => None,
    };
    let from_json = || error.downcast_ref::<serde_json::Error>()?.io_error_kind();
    let kind = error.downcast_ref().map(io::Error::kind).or_else(from_csv).or_else(from_json);
    kind == Some(ErrorKind::BrokenPipe)
}

/// The error and its causes, down to the first that came from calling the service at `url`.
pub fn describe(error: &anyhow::Error, url: &str) -> String {
    let mut parts = Vec::new();
    for cause in error.chain() {
        if let Some(status) = cause.downcast_ref::<Status>() {
            parts.push(printable(&describe_status(status, url)).into_owned());
            break;
        }
        parts.push(cause.to_string());
    }
    parts.join(": ")
}

pub fn describe_status(status: &Status, url: &str) -> String {
    // Only a status made on this side, from a transport error, has causes.
    let causes = || std::iter::successors(status.source(), |cause| (*cause).source());
    let io_kind = causes().find_map(|cause| cause.downcast_ref().map(io::Error::kind));
    match causes().last() {
        Some(_) if io_kind == Some(ErrorKind::ConnectionRefused) => format!(
            "no service is running at {url}; start one with `segmentd dev`, or name another \
             with --url or SEGMENTD_URL"
        ),
        Some(root) => format!("the connection to {url} failed: {root}"),
        None if status.message().is_empty() => format!("{url} answered: {}", status.code()),
        None => status.message().to_owned(),
    }
}
