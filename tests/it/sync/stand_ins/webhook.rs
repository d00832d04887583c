//! A receiver that checks signatures as Standard Webhooks says.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use http::Method;
use sha2::Sha256;

use super::{Call, Platform, Reading, digest, items, mobile_id, only_keys, require};

/// The key of the specification's own example.
pub const KEY: &str = "MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";
const TOLERANCE_SECONDS: u64 = 300;

pub fn signature(id: &str, timestamp: &str, body: &[u8]) -> String {
    let mut mac = Hmac::<Sha256>::new_from_slice(&STANDARD.decode(KEY).unwrap()).unwrap();
    mac.update(&[id.as_bytes(), timestamp.as_bytes(), body].join(&b'.'));
    format!("v1,{}", STANDARD.encode(mac.finalize().into_bytes()))
}

pub(super) fn read(call: &Call) -> Result<Reading, String> {
    require(call.method == Method::POST, "wrong method")?;
    let (id, timestamp) = (call.header("webhook-id"), call.header("webhook-timestamp"));
    require(call.header("webhook-signature") == signature(id, timestamp, &call.body), "forged")?;
    let signed_at: i64 = timestamp.parse().map_err(|_| "no timestamp")?;
    require(signed_at.abs_diff(call.time.0 / 1_000) <= TOLERANCE_SECONDS, "stale")?;

    let body = call.json()?;
    only_keys(&body, &["type", "timestamp", "data"])?;
    let is_removal = body["type"] == "audience.removed";
    require(is_removal || body["type"] == "audience.added", "unknown type")?;
    let values = items(&body["data"]["identifiers"])?.iter().map(|identifier| {
        let value = &identifier["value"];
        match identifier["type"].as_str() {
            Some("email_sha256" | "phone_sha256" | "contact_id_sha256") => digest(value),
            Some("mobile_ad_id") => mobile_id(value),
            Some("contact_id") => Ok(value.as_str().ok_or("no id")?.to_owned()),
            _ => Err("unknown identifier".to_owned()),
        }
    });
    let audience = call.uri.path().trim_start_matches("/hook/");
    call.upload(
        Platform::Webhook,
        audience,
        is_removal,
        values.collect::<Result<_, _>>()?,
        body.clone(),
    )
}
