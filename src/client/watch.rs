//! A Watch that outlives its connection.

use std::time::Duration;

use tonic::{Status, Streaming};

use super::{Client, is_transient};
use crate::proto::watch_request::Start;
use crate::proto::{WatchRequest, WatchResponse};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(3);

/// After a break, it reconnects with the last token, so it misses and repeats nothing.
pub struct ResumingWatch {
    client: Client,
    request: WatchRequest,
    stream: Option<Streaming<WatchResponse>>,
    pause: Duration,
    on_break: Box<dyn FnMut(&Status) + Send>,
}

impl Client {
    /// Opens a watch. Only this first connection is not tried again.
    pub async fn watch(&self, request: WatchRequest) -> Result<ResumingWatch, Status> {
        let request = WatchRequest { workspace: self.workspace(), ..request };
        let stream = self.memberships().watch(request.clone()).await?.into_inner();
        Ok(ResumingWatch {
            client: self.clone(),
            request,
            stream: Some(stream),
            pause: FIRST_PAUSE,
            on_break: Box::new(|_| {}),
        })
    }
}

impl ResumingWatch {
    /// Calls `report` each time that a working stream breaks.
    pub fn on_break(self, report: impl FnMut(&Status) + Send + 'static) -> Self {
        Self { on_break: Box::new(report), ..self }
    }

    /// The next message, or `None` once all the chosen segments are deleted. It tries again without
    /// end while the fault is transient. Dropping the future loses no message.
    pub async fn next(&mut self) -> Result<Option<WatchResponse>, Status> {
        loop {
            match self.try_next().await {
                Err(status) if is_transient(&status) => {
                    if self.stream.take().is_some() {
                        (self.on_break)(&status);
                    }
                    tokio::time::sleep(self.pause.mul_f64(rand::random_range(0.5..1.0))).await;
                    self.pause = LONGEST_PAUSE.min(self.pause * 2);
                }
                outcome => return outcome,
            }
        }
    }

    async fn try_next(&mut self) -> Result<Option<WatchResponse>, Status> {
        let stream = match &mut self.stream {
            Some(stream) => stream,
            none => none
                .insert(self.client.memberships().watch(self.request.clone()).await?.into_inner()),
        };
        let Some(message) = stream.message().await? else { return Ok(None) };
        self.pause = FIRST_PAUSE;
        self.request.start = Some(Start::ResumeToken(message.resume_token.clone()));
        // What was received counts from here on, even if less has been acknowledged.
        self.request.consumer.clear();
        // A name can be changed, or pass to another segment.
        if !message.watched_segment_ids.is_empty() {
            self.request.segments.clone_from(&message.watched_segment_ids);
        }
        Ok(Some(message))
    }
}
