//! The refused rows, in a file that can be mended and imported in its turn.

use std::borrow::Cow;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::Result;

use crate::import::cell::{Cell, Form, guard, number};
use crate::import::names::{REFUSED_BECAUSE, REFUSED_LINE};
use crate::import::read::{Row, Source};

/// The line and the reason come first, where a row with too many cells cannot displace them.
pub enum Rejects {
    Table {
        writer: Box<csv::Writer<File>>,
        /// The source is itself a file of refused rows, whose line numbers are kept.
        is_repeat: bool,
    },
    JsonLines(BufWriter<File>),
}

impl Rejects {
    pub fn create(path: &Path, source: &Source) -> Result<Self> {
        let mut file = File::create(path)?;
        if source.is_json() {
            return Ok(Self::JsonLines(BufWriter::new(file)));
        }
        // Without a byte-order mark, Excel would open the file in a legacy code page.
        file.write_all("\u{feff}".as_bytes())?;
        let mut builder = csv::WriterBuilder::new();
        builder.delimiter(source.delimiter().unwrap_or(b',')).flexible(true);
        let mut writer = Box::new(builder.from_writer(file));
        let added = [REFUSED_LINE, REFUSED_BECAUSE].map(String::from);
        let kept = source.headers().strip_prefix(&added);
        let headers = added.iter().chain(kept.unwrap_or(source.headers()));
        for header in headers {
            writer.write_field(inert(Cell::plain(header)).as_bytes())?;
        }
        writer.write_record(None::<&[u8]>)?;
        Ok(Self::Table { writer, is_repeat: kept.is_some() })
    }

    pub fn write(&mut self, row: &Row, reason: &str) -> Result<()> {
        match self {
            Self::Table { writer, is_repeat } => {
                let line = row.line.to_string();
                writer.write_field(if *is_repeat { row.cell(0).text } else { &line })?;
                let cells = row.cells().skip(if *is_repeat { 2 } else { 0 });
                for cell in [Cell::plain(reason)].into_iter().chain(cells) {
                    writer.write_field(inert(cell).as_bytes())?;
                }
                writer.write_record(None::<&[u8]>)?;
            }
            Self::JsonLines(writer) => {
                let (line, reason) = (row.line, serde_json::to_string(reason)?);
                let record = row.json.replace(['\r', '\n'], " ");
                match record.strip_prefix('{').map(str::trim_start) {
                    Some(members) => {
                        let comma = if members.starts_with('}') { "" } else { "," };
                        write!(
                            writer,
                            r#"{{"{REFUSED_LINE}":{line},"{REFUSED_BECAUSE}":{reason}"#
                        )?;
                        writeln!(writer, "{comma}{members}")?;
                    }
                    None => writeln!(writer, "{record}")?,
                }
            }
        }
        Ok(())
    }

    pub fn flush(&mut self) -> std::io::Result<()> {
        match self {
            Self::Table { writer, .. } => writer.flush(),
            Self::JsonLines(writer) => writer.flush(),
        }
    }
}

/// The file is going to be opened in a spreadsheet.
fn inert(cell: Cell<'_>) -> Cow<'_, str> {
    let is_guarded = cell.unguarded(false).form == Form::Guarded;
    let would_run = guard::is_formula(cell.text) && !number::is_number(cell.text) && !is_guarded;
    guard::add_if(would_run, cell.text)
}
