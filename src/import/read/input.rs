//! A file's bytes, from the start, as often as they are needed.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use flate2::read::MultiGzDecoder;
use indicatif::{ProgressBar, ProgressBarIter};

use super::row::too_long;
use crate::import::limits::{ROW_BYTES, SPOOL_BYTES};

const GZIP: &[u8] = b"\x1f\x8b";
pub const ZIP: &[u8] = b"PK\x03\x04";
pub const BUFFER_BYTES: usize = 64 << 10;

pub struct Input {
    file: File,
    pub is_gzip: bool,
    progress: ProgressBar,
}

impl Input {
    /// `-` is standard input. A pipe is copied to a temporary file, since it is read twice.
    pub fn open(path: &Path, progress: ProgressBar) -> Result<Self> {
        let mut file = if path == Path::new("-") {
            spool(io::stdin().lock())?
        } else {
            let file = File::open(path)?;
            let metadata = file.metadata()?;
            ensure!(!metadata.is_dir(), "it is a directory");
            if metadata.is_file() { file } else { spool(file)? }
        };
        file.rewind()?;
        let is_gzip = head(&mut file, GZIP.len())? == GZIP;
        progress.set_length(file.metadata()?.len());
        Ok(Self { file, is_gzip, progress })
    }

    /// The content, unpacked. Readers share a position, so only the newest may be used.
    pub fn bytes(&self) -> io::Result<Box<dyn Read>> {
        let file = self.rewound()?;
        Ok(if self.is_gzip { Box::new(Gunzip(MultiGzDecoder::new(file))) } else { Box::new(file) })
    }

    /// The same, for a format that is not read in order.
    pub fn seekable(&self) -> Result<Seekable> {
        if !self.is_gzip {
            return Ok(BufReader::new(self.rewound()?));
        }
        let mut file = spool(self.bytes()?)?;
        self.progress.set_length(file.metadata()?.len());
        file.rewind()?;
        Ok(BufReader::new(self.progress.wrap_read(file)))
    }

    fn rewound(&self) -> io::Result<ProgressBarIter<File>> {
        let mut file = self.progress.wrap_read(self.file.try_clone()?);
        file.rewind()?;
        Ok(file)
    }
}

pub type Seekable = BufReader<ProgressBarIter<File>>;

pub fn head(input: impl Read, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(length as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn spool(mut input: impl Read) -> Result<File> {
    // Refuses an endless line now, rather than once it has filled the disk.
    let start = head(&mut input, 2 * ROW_BYTES + 1)?;
    let may_hold_rows = start.iter().any(|byte| b"\n\r}".contains(byte));
    let is_packed = start.starts_with(GZIP) || start.starts_with(ZIP);
    ensure!(start.len() <= 2 * ROW_BYTES || may_hold_rows || is_packed, too_long(1));

    let mut copy = || {
        let mut file = tempfile::tempfile()?;
        file.write_all(&start)?;
        io::copy(&mut (&mut input).take(SPOOL_BYTES), &mut file).map(|_| file)
    };
    let file = copy().context("cannot copy it to a temporary file; TMPDIR says where")?;
    let limit = SPOOL_BYTES >> 30;
    ensure!(file.metadata()?.len() <= SPOOL_BYTES, "it is over {limit} GiB, the limit for a pipe");
    Ok(file)
}

/// Says that an error is the archive's.
struct Gunzip<R>(MultiGzDecoder<R>);

impl<R: Read> Read for Gunzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| {
            io::Error::new(error.kind(), format!("its gzip data is damaged or cut short: {error}"))
        })
    }
}
