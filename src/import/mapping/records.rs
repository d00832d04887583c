//! From a row to the record that the API takes. An error is the reason to refuse the row.

use std::borrow::Cow;

use prost_types::value::Kind;
use prost_types::{Struct, Value};

use super::{Column, Identity, Mapping, Role};
use crate::import::cell::{Cell, Form, Reading, is_email, is_missing_id, quoted, trim};
use crate::import::options::{ContactOptions, EventOptions, Subject};
use crate::import::read::Row;
use crate::model::{self, limits, text};
use crate::proto::{ContactUpdate, Event};

impl Mapping {
    pub(in crate::import) fn contact(&self, row: &Row) -> Result<ContactUpdate, String> {
        let id = self.contact_id(row)?;
        Ok(ContactUpdate { id, fields: Some(self.values(row)?), as_of: None })
    }

    pub(in crate::import) fn event(&self, row: &Row) -> Result<Event, String> {
        let contact_id = self.contact_id(row)?;
        let given_name = match &self.subject {
            Subject::Events(EventOptions { event, .. }) => event.as_deref(),
            Subject::Contacts(_) => None,
        };
        let name = self.text(row, Role::EventName)?.or(given_name).ok_or("has no event name")?;
        text::check_name("event name", name, limits::NAME_CHARS).map_err(|e| e.to_string())?;
        let time = match self.cell(row, Role::EventTime) {
            Some((column, cell)) => {
                column.reading.time(cell, &self.zone).map_err(column.blame())?
            }
            None => None,
        };
        // "Now" would make a new event each time that the file is imported.
        let time = time.or(self.default_time).ok_or("has no time; --time gives one")?;
        let id = match self.text(row, Role::EventId)? {
            Some(id) => id.to_owned(),
            None => format!("{:016x}-{}", self.digest, row.number),
        };
        let (name, properties) = (text::nfc(name).into_owned(), Some(self.values(row)?));
        Ok(Event { contact_id, name, time: Some(time.into()), id, properties })
    }

    pub(in crate::import) fn contact_id(&self, row: &Row) -> Result<String, String> {
        if let Some(fault) = &row.fault {
            return Err(fault.clone());
        }
        let read = |index: usize, missing: &str| {
            let id =
                Reading::IDENTIFIER.text(row.cell(index)).map_err(self.columns[index].blame())?;
            if id.is_empty() || lacks_id(row.cell(index)) {
                Err(missing.to_owned())
            } else {
                Ok(id)
            }
        };
        let id: Cow<'_, str> = match self.identity {
            Identity::Column(index) | Identity::Line { column: Some(index) } => {
                read(index, "has no id")?.into()
            }
            Identity::Line { column: None } => row.line.to_string().into(),
            Identity::Email(index) => match trim(read(index, "has no email, and so no id")?) {
                email if is_email(email) => email.to_lowercase().into(),
                other => return Err(format!("{} is not an email, and so no id", quoted(other))),
            },
        };
        let id = match &self.subject {
            Subject::Contacts(ContactOptions { id_prefix: Some(prefix), .. }) => {
                format!("{prefix}{id}").into()
            }
            _ => id,
        };
        model::contact_id(&id).map(Cow::into_owned).map_err(|invalid| invalid.to_string())
    }

    fn values(&self, row: &Row) -> Result<Struct, String> {
        let blanks_unset =
            matches!(&self.subject, Subject::Contacts(options) if options.blanks_unset);
        let mut fields = Vec::with_capacity(self.values.len());
        for index in &self.values {
            let (column, cell) = (&self.columns[*index], row.cell(*index));
            let value = match column.reading.value(cell, &self.zone).map_err(column.blame())? {
                // The service keeps a property as both text and number, so 1.10 can stay "1.10".
                Some(Kind::NumberValue(number)) if self.is_written_as(number, cell) => {
                    Kind::StringValue(cell.text.to_owned())
                }
                Some(value) => value,
                // A key that a JSON record lacks is not a blank cell.
                None if blanks_unset && row.json.is_empty() => Kind::NullValue(0),
                None => continue,
            };
            fields.push((column.name.clone(), Value { kind: Some(value) }));
        }
        Ok(Struct { fields: fields.into_iter().collect() })
    }

    fn is_written_as(&self, number: f64, cell: Cell<'_>) -> bool {
        self.subject.is_events() && cell.form == Form::Plain && cell.text.parse() == Ok(number)
    }

    fn cell<'r>(&self, row: &'r Row, role: Role) -> Option<(&Column, Cell<'r>)> {
        let index = self.columns.iter().position(|column| column.role == role)?;
        Some((&self.columns[index], row.cell(index))).filter(|(_, cell)| !cell.is_empty())
    }

    fn text<'r>(&self, row: &'r Row, role: Role) -> Result<Option<&'r str>, String> {
        let Some((column, cell)) = self.cell(row, role) else { return Ok(None) };
        let text = trim(column.reading.text(cell).map_err(column.blame())?);
        let is_missing = text.is_empty() || (role == Role::EventId && lacks_id(cell));
        Ok((!is_missing).then_some(text))
    }
}

fn lacks_id(cell: Cell<'_>) -> bool {
    cell.form == Form::Plain && is_missing_id(cell.text)
}

impl Column {
    fn blame(&self) -> impl Fn(String) -> String {
        |problem| format!("{}: {problem}", self.name)
    }
}
