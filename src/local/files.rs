//! Private files, locks and logs.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};
use std::{io, thread};

use super::error::{IoContext, LaunchError};

const LOCK_POLL: Duration = Duration::from_millis(20);
const TAIL_BYTES: u64 = 4096;
const TAIL_LINES: usize = 15;

pub fn create_private_dir(path: &Path) -> Result<(), LaunchError> {
    DirBuilder::new().recursive(true).mode(0o700).create(path).on_path("create", path)
}

/// Replaces `path` in one step with a file that only this user can read.
pub fn write_private(path: &Path, contents: &str) -> Result<(), LaunchError> {
    let draft = path.with_extension("draft");
    let mut file = open_private(&draft)?;
    file.set_len(0)
        .and_then(|()| file.write_all(contents.as_bytes()))
        .and_then(|()| fs::rename(&draft, path))
        .on_path("write", path)
}

/// Opens for appending, and creates the file if need be.
pub fn open_private(path: &Path) -> Result<File, LaunchError> {
    OpenOptions::new().create(true).append(true).mode(0o600).open(path).on_path("open", path)
}

/// Returns whether the exclusive lock was had in time.
///
/// A lock belongs to the open file, so a child that inherits the file holds the lock until it ends.
pub fn lock_within(file: &File, patience: Duration) -> io::Result<bool> {
    let deadline = Instant::now() + patience;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(true),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => thread::sleep(LOCK_POLL),
            Err(TryLockError::WouldBlock) => return Ok(false),
            Err(TryLockError::Error(error)) => return Err(error),
        }
    }
}

/// The last lines of a log, for an error message.
pub fn tail(path: &Path) -> String {
    let read = || {
        let mut file = File::open(path)?;
        file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(TAIL_BYTES)))?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes)?;
        io::Result::Ok(bytes)
    };
    match read() {
        Ok(bytes) => {
            let text = String::from_utf8_lossy(&bytes);
            let skipped = text.lines().count().saturating_sub(TAIL_LINES);
            text.lines().skip(skipped).collect::<Vec<_>>().join("\n")
        }
        Err(error) => format!("(unreadable: {error})"),
    }
}
