//! Writes a running service's calls to a trace, without ever holding one up.

use std::fs::{File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Summary, Writer};

const QUEUE_CALLS: usize = 65_536;
const QUEUE_BYTES: usize = 64 << 20;
/// What the header and the summary may take of the file's limit.
const FRAME_BYTES: u64 = 128;

/// Dropping it finishes the trace too, but does not wait for that.
pub struct Recorder {
    started: Instant,
    queue: SyncSender<Queued>,
    state: Arc<State>,
    thread: JoinHandle<io::Result<Summary>>,
}

struct Queued {
    offset: Duration,
    method: String,
    message: Bytes,
}

#[derive(Default)]
struct State {
    queued_bytes: AtomicUsize,
    dropped: AtomicU64,
    is_full: AtomicBool,
}

impl Recorder {
    /// The most that a trace grows to. Later calls are dropped.
    pub const FILE_BYTES: u64 = 1 << 30;

    /// Fails if the file exists. Only its owner can read it, since requests hold contact data.
    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::create_with_limit(path, Self::FILE_BYTES)
    }

    pub fn create_with_limit(path: impl AsRef<Path>, file_bytes: u64) -> io::Result<Self> {
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
        let writer = Writer::new(BufWriter::new(file), None)?;
        let (queue, queued) = mpsc::sync_channel(QUEUE_CALLS);
        let state = Arc::new(State::default());
        let thread = thread::Builder::new().name("trace-recorder".to_owned()).spawn({
            let (state, room) = (state.clone(), file_bytes.saturating_sub(FRAME_BYTES));
            move || write_queued(writer, &queued, &state, room)
        })?;
        Ok(Self { started: Instant::now(), queue, state, thread })
    }

    /// Never blocks. `method` may have the leading slash of a path, and `message` is the encoded
    /// request without gRPC's framing. Health checks and reflection are ignored. A call is dropped,
    /// and counted, if the queue or the file is full or a trace cannot hold it.
    pub fn record(&self, method: &str, message: Bytes) {
        let method = method.trim_start_matches('/');
        if !method.starts_with("segmentd.") {
            return;
        }
        let (state, size) = (&self.state, message.len());
        let has_room = state.queued_bytes.fetch_add(size, Relaxed) + size <= QUEUE_BYTES
            && !state.is_full.load(Relaxed);
        let call = || Queued { offset: self.started.elapsed(), method: method.to_owned(), message };
        if !has_room || self.queue.try_send(call()).is_err() {
            state.queued_bytes.fetch_sub(size, Relaxed);
            state.dropped.fetch_add(1, Relaxed);
        }
    }

    /// Blocks until the queue is written out, and the summary after it.
    pub fn finish(self) -> io::Result<Summary> {
        drop(self.queue);
        self.thread.join().map_err(|_| io::Error::other("the recorder's thread failed"))?
    }
}

fn write_queued(
    mut writer: Writer<BufWriter<File>>,
    queued: &Receiver<Queued>,
    state: &State,
    mut room: u64,
) -> io::Result<Summary> {
    loop {
        let mut next = queued.try_recv().ok();
        if next.is_none() {
            // Flushing at each lull means that a killed service leaves a trace of whole lines.
            writer.output.flush()?;
            next = queued.recv().ok();
        }
        let Some(Queued { offset, method, message }) = next else {
            return writer.finish(state.dropped.load(Relaxed));
        };
        state.queued_bytes.fetch_sub(message.len(), Relaxed);
        let line = writer.render(offset, &method, message).ok();
        if line.as_ref().is_some_and(|line| line.len() as u64 > room) {
            // For good: a trace with only the small calls of its last stretch would mislead.
            state.is_full.store(true, Relaxed);
        }
        match line.filter(|_| !state.is_full.load(Relaxed)) {
            Some(line) => {
                room -= line.len() as u64;
                writer.append(&line)?;
            }
            None => _ = state.dropped.fetch_add(1, Relaxed),
        }
    }
}
