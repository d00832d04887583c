//! Settings that are checked as they are read, so that an error comes with its line.

use std::time::Duration;

use serde::Deserialize;
use url::{Host, Url};

const ID_DIGITS: usize = 32;

/// Written as `"30s"` or `"1h 30m"`.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct Span(pub Duration);

/// An account's or an audience's id.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct NumericId(pub String);

/// A URL to which it is safe to send secrets.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Endpoint(Url);

impl TryFrom<String> for Span {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let duration = humantime::parse_duration(&text).ok();
        duration
            .filter(|duration| *duration <= crate::model::limits::DURATION)
            .map(Self)
            .ok_or(r#"expected a duration such as "30s" or "15m", of at most ten years"#)
    }
}

impl TryFrom<String> for NumericId {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        // Google Ads shows ids as 123-456-7890, and Meta as act_123.
        let digits = text.trim_start_matches("act_").replace('-', "");
        let is_id =
            (1..=ID_DIGITS).contains(&digits.len()) && digits.bytes().all(|c| c.is_ascii_digit());
        is_id.then_some(Self(digits)).ok_or("expected an id of up to 32 digits")
    }
}

impl TryFrom<String> for Endpoint {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let url = Url::parse(&text).map_err(|_| "expected a URL")?;
        let is_loopback = match url.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            Some(Host::Domain(name)) => name == "localhost",
            None => false,
        };
        if url.scheme() != "https" && !(url.scheme() == "http" && is_loopback) {
            return Err("a URL must be https, unless it is http to a loopback address");
        }
        if !url.username().is_empty() || url.password().is_some() {
            return Err("a URL cannot hold a user name or a password");
        }
        Ok(Self(url))
    }
}

impl Endpoint {
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }
}
