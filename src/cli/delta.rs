//! The lines that `history` and `watch` print.

use std::collections::HashMap;

use prost_types::Struct;
use serde_json::{Value as Json, json};

use super::output::{json_line, printable};
use super::time::{exact_time, short_time};
use super::wire::{Word, non_empty};
use crate::proto::{Delta, FieldUpdate};
use crate::values::to_object;

pub struct Lines<'a> {
    pub json: bool,
    /// Whether fields were asked for. If so, every line has them, even if none is set.
    pub with_fields: bool,
    pub segment_names: &'a HashMap<String, String>,
}

impl Lines<'_> {
    pub fn delta(&self, delta: &Delta) -> String {
        let segment = self.segment_name(&delta.segment_id);
        let (change, cause) = (delta.change().word(), delta.cause().word());
        let (fields, token) = (delta.fields.as_ref(), &delta.resume_token);
        if self.json {
            let line = json!({
                "contact_id": non_empty(&delta.contact_id),
            "contact_ordinal": delta.contact_ordinal,
                "change": change,
                "cause": cause,
                "revision": delta.revision,
                "time": exact_time(delta.time),
                "segment": segment,
                "segment_id": delta.segment_id,
            });
            return self.finish_json(line, fields, token);
        }
        let time = short_time(delta.time);
        let line = format!(
            "{:<20}  {change}  {}  {segment}  {cause}  revision {}",
            non_empty(&time).unwrap_or("-"),
            non_empty(&delta.contact_id).unwrap_or("(forgotten)"),
            delta.revision,
        );
        self.finish_text(line, fields, token)
    }

    pub fn update(&self, update: &FieldUpdate, token: &str) -> String {
        let FieldUpdate { segment_id, contact_id, fields, .. } = update;
        let segment = self.segment_name(segment_id);
        if self.json {
            let line = json!({
                "contact_id": contact_id,
            "contact_ordinal": update.contact_ordinal,
                "change": "update",
                "segment": segment,
                "segment_id": segment_id,
            });
            return self.finish_json(line, fields.as_ref(), token);
        }
        let line = format!("{:<20}  update  {contact_id}  {segment}", "-");
        self.finish_text(line, fields.as_ref(), token)
    }

    fn segment_name<'a>(&'a self, id: &'a String) -> &'a str {
        self.segment_names.get(id).unwrap_or(id)
    }

    fn finish_json(&self, mut line: Json, fields: Option<&Struct>, token: &str) -> String {
        if self.with_fields {
            line["fields"] = to_object(fields).into();
        }
        if !token.is_empty() {
            line["resume_token"] = token.into();
        }
        json_line(&line)
    }

    fn finish_text(&self, mut line: String, fields: Option<&Struct>, token: &str) -> String {
        if self.with_fields {
            line += &format!("  {}", Json::from(to_object(fields)));
        }
        if !token.is_empty() {
            line += &format!("  {token}");
        }
        printable(&line).into_owned()
    }
}
