//! JSON records: one a line, in an array, or one after another over many lines.

use std::io::BufRead;

use anyhow::{Result, bail, ensure};
use foldhash::{HashMap, HashSet};
use serde_json::{Map, Value as Json};

use super::encoding::Charset;
use super::lines::Lines;
use super::row::{Row, too_long};
use crate::import::cell::{Cell, Form, quoted, trim};
use crate::import::limits::{COLUMNS, ROW_BYTES};
use crate::import::names::field_name;
use crate::model::{limits, text};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    /// A record that is not JSON is refused alone, since the next line starts afresh.
    Lines,
    Braces,
}

impl Framing {
    /// `None` if `text` does not start like JSON records.
    pub fn detect(text: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(text);
        let mut lines = text.split(['\n', '\r']).map(trim).filter(|line| !is_filler(line));
        let first = lines.next()?;
        let mut marks = first.chars().chain(lines.flat_map(str::chars)).filter(|c| *c > ' ');
        match (marks.next()?, marks.next()?) {
            ('[', '{' | ']') => Some(Framing::Braces),
            ('{', '"' | '}') if first == "{" => Some(Framing::Braces),
            ('{', '"' | '}') => Some(Framing::Lines),
            _ => None,
        }
    }
}

/// Turns records into rows. Each new key, nested ones by their dotted name, becomes a column.
pub struct Records {
    pub framing: Framing,
    pub charset: Charset,
    pub headers: Vec<String>,
    /// By folded key, since keys ignore case.
    columns: HashMap<String, usize>,
    /// The objects that are values in themselves.
    opaque: HashSet<String>,
}

impl Records {
    pub fn new(framing: Framing, charset: Charset, opaque: HashSet<String>) -> Self {
        Self { framing, charset, headers: Vec::new(), columns: HashMap::default(), opaque }
    }

    pub fn each_row(
        &mut self,
        input: impl BufRead,
        visit: &mut dyn FnMut(&mut Row) -> Result<()>,
    ) -> Result<()> {
        let (framing, mut row) = (self.framing, Row::default());
        let mut on_record = |line, bytes: &[u8]| {
            row.start(line);
            let text = self.charset.check(bytes, &mut row.fault);
            let text = trim(&text).trim_end_matches(',');
            if is_filler(text) {
                return Ok(());
            }
            row.json.push_str(text);
            match serde_json::from_str(text) {
                Ok(Json::Object(record)) => {
                    self.flatten(&record, &mut String::new(), 1, &mut row)?
                }
                Ok(_) => row.fault = Some("is not a JSON object".into()),
                Err(error) => row.fault = Some(syntax_fault(&error, text)),
            }
            visit(&mut row)
        };
        if framing == Framing::Braces {
            return each_object(input, on_record);
        }
        let mut lines = Lines::new(input);
        while lines.advance()? {
            on_record(lines.number, &lines.bytes)?;
        }
        Ok(())
    }

    fn flatten(
        &mut self,
        object: &Map<String, Json>,
        path: &mut String,
        depth: usize,
        row: &mut Row,
    ) -> Result<()> {
        let prefix = path.len();
        for (key, value) in object {
            path.truncate(prefix);
            path.push_str(key);
            match value {
                Json::Object(inner) if !inner.is_empty() && !self.is_opaque(path) => {
                    if depth > limits::OBJECT_DEPTH {
                        row.fault = Some(format!("has more than {} levels", limits::OBJECT_DEPTH));
                        continue;
                    }
                    path.push('.');
                    self.flatten(inner, path, depth + 1, row)?;
                }
                leaf => self.set(path, leaf, row)?,
            }
        }
        Ok(())
    }

    fn is_opaque(&self, path: &str) -> bool {
        !self.opaque.is_empty() && self.opaque.contains(&field_name(path))
    }

    fn set(&mut self, path: &str, value: &Json, row: &mut Row) -> Result<()> {
        let column = self.column(path, row.line)?;
        if row.cell(column).form != Form::Blank {
            row.fault = Some(format!("has the key {:?} twice", text::excerpt(path)));
        }
        let form = match value {
            Json::String(text) if !text.is_empty() => {
                return row.set(column, Cell { form: Form::Text, text });
            }
            Json::Bool(_) => Form::Boolean,
            Json::Number(_) => Form::Number,
            Json::Array(items) if !items.is_empty() => Form::Nested,
            Json::Object(members) if !members.is_empty() => Form::Nested,
            _ => return row.set(column, Cell { form: Form::Unset, text: "" }),
        };
        row.set(column, Cell { form, text: &value.to_string() })
    }

    fn column(&mut self, path: &str, line: u64) -> Result<usize> {
        let known = self.columns.get(path).or_else(|| self.columns.get(&text::fold_name(path)));
        if let Some(column) = known {
            return Ok(*column);
        }
        let column = self.headers.len();
        ensure!(column < COLUMNS, "by line {line} it has more than {COLUMNS} keys, the limit");
        let longest = 8 * limits::NAME_CHARS;
        ensure!(path.len() <= longest, "line {line} has a key over {longest} bytes, the limit");
        self.headers.push(path.to_owned());
        self.columns.insert(path.to_owned(), column);
        self.columns.insert(text::fold_name(path), column);
        Ok(column)
    }
}

/// Blank lines, comments and the code fence of a chat or a README.
fn is_filler(line: &str) -> bool {
    line.is_empty() || line.starts_with("//") || line.starts_with("```")
}

/// serde's own line number would count from the start of the record.
fn syntax_fault(error: &serde_json::Error, record: &str) -> String {
    let message = error.to_string();
    let cause = message.split(" at line ").next().unwrap_or_default();
    let line = record.lines().nth(error.line().saturating_sub(1)).unwrap_or_default();
    let rest = &line[line.floor_char_boundary(error.column().saturating_sub(1))..];
    format!("is not valid JSON: {cause}, at {}", quoted(rest))
}

#[derive(Clone, Copy)]
enum Place {
    Between,
    Filler,
    Object,
    String,
    Escape,
}

/// Cuts out each outermost object with the line that it starts on. serde could stream an array, but
/// could neither bound a record's size nor say where it is.
fn each_object(input: impl BufRead, mut visit: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<()> {
    let (mut object, mut place, mut depth) = (Vec::new(), Place::Between, 0);
    let (mut line, mut first_line, mut previous, mut is_in_array) = (1, 1, 0, false);
    for byte in input.bytes() {
        let byte = byte?;
        line += u64::from(byte == b'\r' || (byte == b'\n' && previous != b'\r'));
        previous = byte;
        match (place, byte) {
            (Place::Between, b'{') => (place, depth, first_line) = (Place::Object, 1, line),
            (Place::Between, b'[') if !is_in_array => is_in_array = true,
            (Place::Between, b']') if is_in_array => is_in_array = false,
            (Place::Between, b'/' | b'`') => place = Place::Filler,
            (Place::Between, b',' | b' ' | b'\t' | b'\r' | b'\n') => {}
            (Place::Between, _) => bail!("line {line} has something other than a JSON object"),
            (Place::Filler, b'\r' | b'\n') => place = Place::Between,
            (Place::Object, b'{') => depth += 1,
            (Place::Object, b'}') => depth -= 1,
            (Place::Object, b'"') | (Place::Escape, _) => place = Place::String,
            (Place::String, b'\\') => place = Place::Escape,
            (Place::String, b'"') => place = Place::Object,
            _ => {}
        }
        if matches!(place, Place::Between | Place::Filler) {
            continue;
        }
        ensure!(object.len() < ROW_BYTES, too_long(first_line));
        object.push(byte);
        if depth == 0 {
            visit(first_line, &object)?;
            object.clear();
            place = Place::Between;
        }
    }
    ensure!(depth == 0 && !is_in_array, "its JSON is cut short, at or after line {first_line}");
    Ok(())
}
