//! Something that a contact did.

use serde::{Deserialize, Serialize};

use super::value::flatten;
use super::{Day, FieldType, Input, Invalid, Ordinal, Time, Value, Zone, limits, text};

/// An event as the caller sent it.
#[derive(Clone, Debug)]
pub struct EventInput {
    pub contact_id: String,
    pub name: String,
    pub time: Option<Time>,
    pub id: Option<String>,
    pub properties: Vec<(String, Input)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub ordinal: Ordinal,
    pub contact_id: String,
    pub name: String,
    pub time: Time,
    /// With the contact, name and time, this is the event's identity.
    pub id: String,
    /// Sorted by folded name. Unset properties are left out.
    pub properties: Vec<(String, Property)>,
}

/// Properties have no registered type: a rule's literal picks one. So each is kept in every type
/// that it converts to without loss, and ClickHouse never has to parse.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Property {
    /// Booleans are the texts `true` and `false`; a list of objects is its JSON.
    Text(String),
    Number(String, f64),
    Date(String, Day),
    Timestamp(String, Time),
    List(Vec<String>),
}

impl EventInput {
    /// Checks the event. One without a time happened `now`; one without an id gets `fresh_id()`.
    pub fn check(
        self,
        ordinal: Ordinal,
        now: Time,
        zone: &Zone,
        fresh_id: impl FnOnce() -> String,
    ) -> Result<Event, Invalid> {
        let name = text::into_nfc(self.name);
        text::check_name("event name", &name, limits::NAME_CHARS)?;
        if self.id.is_some() && self.time.is_none() {
            return Err(Invalid::new("time", "is needed when the event has an id"));
        }
        let time = self.time.unwrap_or(now);
        if !Time::STORABLE.contains(&time) {
            return Err(Invalid::new("time", "is outside the years 1900 to 2299"));
        }
        let id = self.id.unwrap_or_else(fresh_id);
        Invalid::check_limit("event id", id.len(), limits::EVENT_ID_BYTES, "bytes")?;

        let inputs = flatten(self.properties, &|_| false)?;
        Invalid::check_limit("event", inputs.len(), limits::EVENT_PROPERTIES, "properties")?;
        let mut properties = Vec::with_capacity(inputs.len());
        for (name, input) in inputs {
            text::check_name("property name", &name, limits::NAME_CHARS)?;
            if let Some(property) = Property::read(&name, input, zone)? {
                properties.push((name, property));
            }
        }
        properties.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        if let Some(pair) = properties.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(Invalid::new(&pair[0].0, "is given twice"));
        }
        let event = Event { ordinal, contact_id: self.contact_id, name, time, id, properties };
        Invalid::check_limit("event", event.size(), limits::EVENT_BYTES, "bytes")?;
        Ok(event)
    }
}

impl Event {
    pub fn size(&self) -> usize {
        let sizes = self.properties.iter().map(|(name, property)| match property {
            Property::List(items) => name.len() + items.iter().map(String::len).sum::<usize>(),
            scalar => name.len() + scalar.text().map_or(0, str::len),
        });
        self.name.len() + self.id.len() + sizes.sum::<usize>()
    }
}

impl Property {
    fn read(name: &str, input: Input, zone: &Zone) -> Result<Option<Self>, Invalid> {
        let (number, day, time) = (input.as_number(), input.as_day(), input.as_time(zone));
        let kind = match input.natural_type() {
            nested @ (FieldType::List | FieldType::Opaque) => nested,
            _ => FieldType::Text,
        };
        Ok(match input.convert(name, kind, zone)? {
            Some(Value::List(items)) => Some(Property::List(items)),
            Some(Value::Text(text) | Value::Opaque(text)) => Some(match (number, day, time) {
                (Some(number), _, _) => Property::Number(text, number),
                (_, Some(day), _) => Property::Date(text, day),
                (_, _, Some(time)) => Property::Timestamp(text, time),
                _ => Property::Text(text),
            }),
            _ => None,
        })
    }

    /// The text of anything but a list.
    pub fn text(&self) -> Option<&str> {
        match self {
            Property::Text(text)
            | Property::Number(text, _)
            | Property::Date(text, _)
            | Property::Timestamp(text, _) => Some(text),
            Property::List(_) => None,
        }
    }
}
