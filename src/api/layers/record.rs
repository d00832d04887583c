//! Writes the calls that are admitted to a trace, if one was asked for.

use std::io;
use std::path::Path;

use parking_lot::RwLock;
use tower::ServiceExt;

use super::authorize::Admitted;
use super::route::FORWARDED;
use super::{Answer, Next, Step};
use crate::traffic::Recorder;

pub struct Record(RwLock<Option<Recorder>>);

impl Record {
    pub fn to(path: Option<&Path>) -> io::Result<Self> {
        Ok(Self(RwLock::new(path.map(Recorder::create).transpose()?)))
    }

    /// Blocks until the trace is whole.
    pub fn finish(&self) {
        let recorder = self.0.write().take();
        match recorder.map(Recorder::finish) {
            Some(Ok(end)) => tracing::info!(end.calls, end.dropped, "recorded a trace"),
            Some(Err(error)) => tracing::warn!(%error, "the trace is incomplete"),
            None => {}
        }
    }
}

impl<N: Next<Admitted>> Step<N> for Record {
    type Call = Admitted;

    fn run(&self, call: Admitted, next: N) -> impl Future<Output = Answer> {
        // A replay is not to make keys or workspaces, nor to send a forwarded call a second time.
        if let Some(recorder) = &*self.0.read()
            && call.rpc.need.is_some()
            && !call.head.headers.contains_key(FORWARDED)
        {
            recorder.record(call.head.uri.path(), call.payload.message());
        }
        next.oneshot(call)
    }
}
