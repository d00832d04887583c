//! The addresses of the three stores.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Where the stores are, credentials included. `Debug` hides the credentials.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoreUrls {
    /// `http://user:password@host:port`
    pub clickhouse: String,
    pub mongodb: String,
    pub redis: String,
}

impl fmt::Debug for StoreUrls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreUrls")
            .field("clickhouse", &redact(&self.clickhouse))
            .field("mongodb", &redact(&self.mongodb))
            .field("redis", &redact(&self.redis))
            .finish()
    }
}

/// Works on the text, since a MongoDB URL with several hosts does not parse as a URL. The query
/// goes too: each of the stores can take a secret there.
fn redact(url: &str) -> String {
    let Some((scheme, rest)) = url.split_once("://") else {
        return "***".to_owned();
    };
    let (address, query) = rest.split_once('?').unwrap_or((rest, ""));
    if query.contains('@') {
        // There is no telling on which side of the `@` the secret is.
        return format!("{scheme}://***");
    }
    match address.rsplit_once('@') {
        Some((_, hosts)) => format!("{scheme}://***@{hosts}"),
        None => format!("{scheme}://{address}"),
    }
}

#[cfg(test)]
mod tests {
    use super::redact;

    #[test]
    fn redaction_leaves_no_secret() {
        for (url, shown) in [
            ("http://default:secret@127.0.0.1:8123", "http://***@127.0.0.1:8123"),
            ("mongodb://u:se@cret@a:1,b:2/db?replicaSet=x", "mongodb://***@a:1,b:2/db"),
            ("http://host/?password=secret", "http://host/"),
            ("http://host/?password=se@cret", "http://***"),
            ("redis://:se?cret@host", "redis://***"),
            ("user:secret@host", "***"),
        ] {
            assert_eq!(redact(url), shown);
        }
    }
}
