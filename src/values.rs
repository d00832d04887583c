//! Protobuf's values, times and field types to and from plain ones, for the API and its clients alike.

use prost_types::value::Kind;
use prost_types::{Struct, Timestamp, Value};
use serde_json::{Map, Value as Json};

use crate::model::{FieldType, Time, limits};
use crate::proto;

/// Up to here, a float holds every whole number.
pub const LARGEST_EXACT: f64 = limits::LARGEST_NUMBER as f64;

impl From<Time> for Timestamp {
    fn from(Time(millis): Time) -> Self {
        Self {
            seconds: millis.div_euclid(1_000),
            nanos: millis.rem_euclid(1_000) as i32 * 1_000_000,
        }
    }
}

impl From<FieldType> for proto::FieldType {
    fn from(kind: FieldType) -> Self {
        match kind {
            FieldType::Text => Self::Text,
            FieldType::Number => Self::Number,
            FieldType::Boolean => Self::Boolean,
            FieldType::Date => Self::Date,
            FieldType::Timestamp => Self::Timestamp,
            FieldType::List => Self::List,
            FieldType::Opaque => Self::Opaque,
        }
    }
}

/// `None` for a type that is unspecified or unknown.
pub fn field_type(wire: proto::FieldType) -> Option<FieldType> {
    FieldType::ALL.into_iter().find(|kind| wire == (*kind).into())
}

pub fn to_json(value: &Value) -> Json {
    match &value.kind {
        None | Some(Kind::NullValue(_)) => Json::Null,
        Some(Kind::BoolValue(flag)) => (*flag).into(),
        Some(Kind::NumberValue(number))
            if number.fract() == 0.0 && number.abs() <= LARGEST_EXACT =>
        {
            (*number as i64).into()
        }
        Some(Kind::NumberValue(number)) => (*number).into(),
        Some(Kind::StringValue(text)) => text.as_str().into(),
        Some(Kind::ListValue(list)) => list.values.iter().map(to_json).collect(),
        Some(Kind::StructValue(object)) => to_object(Some(object)).into(),
    }
}

pub fn to_object(object: Option<&Struct>) -> Map<String, Json> {
    let members = object.into_iter().flat_map(|object| &object.fields);
    members.map(|(name, value)| (name.clone(), to_json(value))).collect()
}

pub fn from_json(json: Json) -> Value {
    match json {
        Json::Null => Kind::NullValue(0).into(),
        Json::Bool(flag) => flag.into(),
        Json::Number(number) => number.as_f64().unwrap_or(f64::NAN).into(),
        Json::String(text) => text.into(),
        Json::Array(items) => items.into_iter().map(from_json).collect::<Vec<_>>().into(),
        Json::Object(members) => Kind::StructValue(from_object(members)).into(),
    }
}

pub fn from_object(members: impl IntoIterator<Item = (String, Json)>) -> Struct {
    Struct { fields: members.into_iter().map(|(name, json)| (name, from_json(json))).collect() }
}
