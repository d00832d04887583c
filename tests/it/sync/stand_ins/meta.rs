//! The `users` edge of a Custom Audience.

use std::collections::BTreeSet;

use http::Method;
use serde_json::{Value as Json, json};

use super::{Call, Platform, Reading, Reply, Upload, digest, items, mobile_id, only_keys, require};

/// Of the token `test-token` and the secret `test-secret`, as Meta's SDK computes it.
const PROOF: &str = "4bd72343ca044f8aab1d98f07606cdb1cf47df0c089ff7b5b2df44e40d869970";

#[derive(Default)]
pub struct MetaState {
    closed_sessions: BTreeSet<i64>,
}

impl MetaState {
    pub(super) fn read(&mut self, call: &Call) -> Result<Reading, String> {
        let path: Vec<_> = call.uri.path().split('/').collect();
        let ["", "meta", "v27.0", audience, "users"] = path[..] else {
            return Err(format!("Meta has no {}", call.uri));
        };
        require([Method::POST, Method::DELETE].contains(&call.method), "wrong method")?;
        require(call.uri.query().is_none(), "parameters in the URL")?;
        let form = call.form()?;
        require(!form.contains_key("method"), "method override is closed")?;
        let field = |name: &str| form.get(name).map_or("", String::as_str);
        if field("access_token") != "test-token" {
            return Ok(Reading::Answer(Reply::meta_error(190, None)));
        }
        require(field("appsecret_proof") == PROOF, "wrong appsecret_proof")?;

        let parse =
            |name| serde_json::from_str::<Json>(field(name)).map_err(|_| format!("no {name}"));
        let (payload, session) = (parse("payload")?, parse("session")?);
        only_keys(
            &session,
            &["session_id", "batch_seq", "last_batch_flag", "estimated_num_total"],
        )?;
        let id = session["session_id"].as_i64().filter(|id| *id > 0).ok_or("bad session_id")?;
        require(session["batch_seq"] == 1, "a session starts at batch 1")?;
        require(session["last_batch_flag"] == true, "the session was left open")?;
        require(self.closed_sessions.insert(id), "the session is closed")?;

        let is_removal = call.method == Method::DELETE;
        let body = json!({ "payload": payload, "session": session });
        call.upload(Platform::Meta, audience, is_removal, values(&payload)?, body)
    }
}

fn values(payload: &Json) -> Result<Vec<String>, String> {
    only_keys(payload, &["schema", "is_raw", "data"])?;
    let (schema, mut values) = (items(&payload["schema"])?, Vec::new());
    for row in items(&payload["data"])? {
        require(items(row)?.len() == schema.len(), "a row does not fit the schema")?;
        let before = values.len();
        for (key, cell) in schema.iter().zip(items(row)?).filter(|(_, cell)| *cell != "") {
            match key.as_str() {
                Some("EMAIL" | "PHONE") => values.push(digest(cell)?),
                Some("MADID") => values.push(mobile_id(cell)?),
                Some("DATA_PROCESSING_OPTIONS") => require(cell.is_array(), "bad options")?,
                _ => return Err(format!("unknown key {key}")),
            }
        }
        require(values.len() > before, "an empty row")?;
    }
    Ok(values)
}

pub(super) fn receipt(upload: &Upload) -> Reply {
    let body = json!({
        "audience_id": upload.audience,
        "session_id": upload.body["session"]["session_id"].to_string(),
        "num_received": upload.values.len(),
        "num_invalid_entries": 0,
        "invalid_entry_samples": {},
    });
    Reply::json(200, body)
}

impl Reply {
    /// Its message echoes a secret, as Meta's can.
    pub fn meta_error(code: u32, subcode: Option<u32>) -> Self {
        let error = json!({
            "message": "Cannot use access token test-token",
            "type": "OAuthException",
            "code": code,
            "error_subcode": subcode,
            "fbtrace_id": "A1b2",
        });
        Self::json(400, json!({ "error": error }))
    }
}
