//! Lines of bounded length, whichever way they end.

use std::io::BufRead;

use anyhow::{Result, ensure};

use super::row::too_long;
use crate::import::limits::ROW_BYTES;

pub struct Lines<R> {
    input: R,
    /// The current line, without its end.
    pub bytes: Vec<u8>,
    pub ending: &'static [u8],
    pub number: u64,
}

impl<R: BufRead> Lines<R> {
    pub fn new(input: R) -> Self {
        Self { input, bytes: Vec::new(), ending: b"", number: 0 }
    }

    /// Moves to the next line, if there is one.
    pub fn advance(&mut self) -> Result<bool> {
        self.bytes.clear();
        self.number += 1;
        loop {
            let buffer = self.input.fill_buf()?;
            if buffer.is_empty() {
                self.ending = b"";
                return Ok(!self.bytes.is_empty());
            }
            let length = memchr::memchr2(b'\n', b'\r', buffer).unwrap_or(buffer.len());
            ensure!(self.bytes.len() + length <= ROW_BYTES, too_long(self.number));
            self.bytes.extend_from_slice(&buffer[..length]);
            let end = buffer.get(length).copied();
            self.input.consume(length + usize::from(end.is_some()));
            self.ending = match end {
                None => continue,
                Some(b'\n') => b"\n",
                Some(_) if self.input.fill_buf()?.starts_with(b"\n") => {
                    self.input.consume(1);
                    b"\r\n"
                }
                Some(_) => b"\r",
            };
            return Ok(true);
        }
    }
}
