//! From the API's messages to plain words and values.

use anyhow::Result;
use prost_types::value::Kind;
use prost_types::{FieldMask, Struct, Value};
use serde_json::{Map, Value as Json};

use crate::proto::{
    FieldType, MemberSource, Readiness, SegmentStatus, delta, record_result, run, segment,
};

/// The most that the API gives in a page or a sample, or takes in a batch.
pub const LARGEST_PAGE: u32 = 10_000;
/// Up to here, a float holds every whole number.
pub const LARGEST_EXACT: f64 = (1_u64 << 53) as f64;

pub trait Word {
    /// The value's name in lower case and without its prefix, as in `contact_deleted`.
    fn word(&self) -> String;
}

macro_rules! words {
    ($($enumeration:ty => $prefix:literal,)*) => {$(
        impl Word for $enumeration {
            fn word(&self) -> String {
                match self.as_str_name().trim_start_matches($prefix) {
                    "UNSPECIFIED" => "none".to_owned(),
                    name => name.to_lowercase(),
                }
            }
        }
    )*};
}

words! {
    FieldType => "FIELD_TYPE_",
    MemberSource => "MEMBER_SOURCE_",
    Readiness => "READINESS_",
    SegmentStatus => "SEGMENT_STATUS_",
    delta::Cause => "CAUSE_",
    delta::Change => "CHANGE_",
    record_result::Outcome => "OUTCOME_",
    run::State => "STATE_",
    run::Trigger => "TRIGGER_",
    segment::Tier => "TIER_",
}

/// Protobuf has no null: an empty text stands for one.
pub fn non_empty(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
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

/// One object with the members of both.
pub fn merge(mut first: Json, second: Json) -> Json {
    if let (Json::Object(first), Json::Object(second)) = (&mut first, second) {
        first.extend(second);
    }
    first
}

/// For a table's cell: a text without its quotes, and nothing for null.
pub fn plain(json: &Json) -> String {
    match json {
        Json::Null => String::new(),
        Json::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// The mask of the paths that are changed, or `None` if none is.
pub fn mask(paths: &[(&str, bool)]) -> Option<FieldMask> {
    let changed = paths.iter().filter(|(_, is_changed)| *is_changed);
    let paths: Vec<_> = changed.map(|(path, _)| (*path).to_owned()).collect();
    (!paths.is_empty()).then_some(FieldMask { paths })
}

/// Gathers a whole list. `fetch` takes a page token, and returns a page with the next token.
pub async fn all_pages<T>(
    mut fetch: impl AsyncFnMut(String) -> Result<(Vec<T>, String)>,
) -> Result<Vec<T>> {
    let (mut items, mut token) = fetch(String::new()).await?;
    while !token.is_empty() {
        let (page, next) = fetch(token).await?;
        items.extend(page);
        token = next;
    }
    Ok(items)
}
