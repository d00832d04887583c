//! CSV and its relatives.
//!
//! `csv_core` is fed a line at a time. That bounds a row's size, counts lines however they end, and
//! shows each cell as written: the parser forgives a stray quotation mark, and would silently make
//! one cell of all the rows up to the next.

use std::io::BufRead;

use anyhow::{Result, bail, ensure};
use csv_core::{ReadFieldResult, ReaderBuilder};

use super::encoding::Charset;
use super::lines::Lines;
use super::row::{Row, Rows};
use crate::import::cell::Cell;
use crate::import::limits::ROW_BYTES;

#[derive(Clone, Copy)]
pub struct Dialect {
    pub charset: Charset,
    pub delimiter: u8,
    pub has_quotes: bool,
}

pub struct Delimited<R> {
    lines: Lines<R>,
    parser: csv_core::Reader,
    dialect: Dialect,
    /// How much of the current line has been parsed.
    position: usize,
    /// The parser's output. Its first `length` bytes are the current cell.
    output: Vec<u8>,
    length: usize,
    /// The current cell as the file has it, if it is quoted.
    written: Vec<u8>,
}

impl<R: BufRead> Delimited<R> {
    pub fn new(input: R, dialect: Dialect) -> Self {
        Self {
            lines: Lines::new(input),
            parser: ReaderBuilder::new()
                .delimiter(dialect.delimiter)
                .quoting(dialect.has_quotes)
                .build(),
            dialect,
            position: 0,
            output: Vec::new(),
            length: 0,
            written: Vec::new(),
        }
    }

    /// Adds the next cell to `row`, and returns whether it was the last.
    fn read_cell(&mut self, row: &mut Row, column: usize) -> Result<bool> {
        let (is_quoted, first_line) = (self.skip_to_quote(), self.lines.number);
        self.length = 0;
        self.written.clear();
        let is_last = loop {
            if self.parse_to_delimiter(is_quoted) {
                break false;
            }
            if let (ReadFieldResult::Field { .. }, ..) = self.parser.read_field(b"\n", &mut [0]) {
                break true;
            }
            // The line ended inside quotation marks, so its end is part of the cell.
            self.output.splice(self.length.., self.lines.ending.iter().copied());
            self.length = self.output.len();
            self.position = 0;
            ensure!(self.length <= ROW_BYTES && self.lines.advance()?, unclosed(first_line));
        };

        let mut cell = &self.output[..self.length];
        if is_quoted && !is_well_quoted(&self.written, cell) {
            if self.lines.number > first_line {
                bail!(unclosed(first_line));
            }
            // `"Big" Jim` is a text that happens to start with a quotation mark.
            cell = &self.written;
            if cell.contains(&self.dialect.delimiter) || cell.windows(2).any(|two| two == br#"\""#)
            {
                row.fault =
                    Some("has a quotation mark inside a quoted cell; write it twice".into());
            }
        }
        let text = self.dialect.charset.check(cell, &mut row.fault);
        row.set(column, Cell::plain(&text))?;
        Ok(is_last)
    }

    /// Returns whether the next cell is quoted, allowing for spaces after the delimiter.
    fn skip_to_quote(&mut self) -> bool {
        let rest = &self.lines.bytes[self.position..];
        let is_padding = |byte: &&u8| **byte == b' ' && self.dialect.delimiter != b' ';
        let spaces = rest.iter().take_while(is_padding).count();
        let is_quoted = self.dialect.has_quotes && rest.get(spaces) == Some(&b'"');
        if is_quoted {
            self.position += spaces;
        }
        is_quoted
    }

    /// Returns false if the line ends first.
    fn parse_to_delimiter(&mut self, is_quoted: bool) -> bool {
        let rest = &self.lines.bytes[self.position..];
        // The parser takes an empty input for the end of the file.
        if rest.is_empty() {
            return false;
        }
        if self.output.len() <= self.length + rest.len() {
            self.output.resize(self.length + rest.len() + 1, 0);
        }
        let (result, read, wrote) = self.parser.read_field(rest, &mut self.output[self.length..]);
        let found_delimiter = matches!(result, ReadFieldResult::Field { .. });
        if is_quoted {
            self.written.extend_from_slice(&rest[..read - usize::from(found_delimiter)]);
        }
        self.position += read;
        self.length += wrote;
        found_delimiter
    }
}

impl<R: BufRead> Rows for Delimited<R> {
    fn read(&mut self, row: &mut Row) -> Result<bool> {
        while self.lines.advance()? {
            // Joined files have byte-order marks in the middle, which would hide a quotation mark.
            self.position = if self.lines.bytes.starts_with("\u{feff}".as_bytes()) { 3 } else { 0 };
            if self.position < self.lines.bytes.len() {
                row.start(self.lines.number);
                let mut column = 0;
                while !self.read_cell(row, column)? {
                    column += 1;
                }
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Whether `written` is `cell` in quotation marks, with those inside it doubled.
fn is_well_quoted(written: &[u8], cell: &[u8]) -> bool {
    let quotes = |bytes| memchr::memchr_iter(b'"', bytes).count();
    written.trim_ascii_end().ends_with(b"\"") && quotes(written) == 2 + 2 * quotes(cell)
}

fn unclosed(line: u64) -> String {
    format!(
        "the quotation mark on line {line} is not closed, and would swallow the rows below it; \
         close it, or pass --no-quotes if quotation marks are ordinary characters in this file"
    )
}
