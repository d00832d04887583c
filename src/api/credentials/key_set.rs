//! The keys that JWTs may be signed with, read again now and then so that they can be rotated.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::rt::TokioExecutor;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{DecodingKey, Header};
use parking_lot::RwLock;
use serde::Deserialize;
use tokio::sync::Notify;
use tower::BoxError;
use url::{Host, Url};

use crate::model::{Invalid, TokenHash};
use crate::trust::Trust;

const FILE_INTERVAL: Duration = Duration::from_secs(2);
const URL_INTERVAL: Duration = Duration::from_secs(300);
/// A token signed by an unknown key has the URL fetched early, but no more often than this.
const URL_PAUSE: Duration = Duration::from_secs(10);
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
const LARGEST: usize = 1 << 20;

pub type Fingerprint = TokenHash;

pub struct SigningKey {
    pub key: DecodingKey,
    pub fingerprint: Fingerprint,
    id: Option<String>,
    algorithm: Option<String>,
}

pub struct KeySet {
    source: Source,
    keys: RwLock<Vec<Arc<SigningKey>>>,
    doubted: Notify,
}

enum Source {
    File(PathBuf),
    Url(Url, Trust),
}

impl KeySet {
    pub async fn load(source: &str, trust: &Trust) -> Result<Self, Invalid> {
        let refuse = |problem: String| Invalid::new("the JWT keys", problem);
        let source = match Url::parse(source) {
            Ok(url) if url.scheme() == "https" || is_loopback(&url) => {
                Source::Url(url, trust.with_system())
            }
            Ok(url) if url.scheme() == "http" => {
                return Err(refuse("must be fetched over https".into()));
            }
            _ => Source::File(source.into()),
        };
        let keys =
            source.read().await.map_err(|error| refuse(format!("cannot be read: {error}")))?;
        Ok(Self { source, keys: RwLock::new(keys), doubted: Notify::new() })
    }

    /// The keys that could have signed a token with this header.
    pub fn fitting(&self, header: &Header) -> Vec<Arc<SigningKey>> {
        let fits = |key: &&Arc<SigningKey>| {
            key.key.family().algorithms().contains(&header.alg)
                && key.algorithm.as_ref().is_none_or(|only| only.parse() == Ok(header.alg))
                && key.id.as_ref().zip(header.kid.as_ref()).is_none_or(|(ours, its)| ours == its)
        };
        self.keys.read().iter().filter(fits).cloned().collect()
    }

    pub fn has(&self, fingerprint: Fingerprint) -> bool {
        self.keys.read().iter().any(|key| key.fingerprint == fingerprint)
    }

    pub fn doubt(&self) {
        self.doubted.notify_one();
    }

    /// The keys stay as they were while their source cannot be read.
    pub async fn keep_current(&self) {
        let mut is_failing = false;
        loop {
            if let Source::File(_) = self.source {
                tokio::time::sleep(FILE_INTERVAL).await;
            } else {
                tokio::time::sleep(URL_PAUSE).await;
                let _ = tokio::time::timeout(URL_INTERVAL, self.doubted.notified()).await;
            }
            let outcome = self.source.read().await.map(|keys| *self.keys.write() = keys);
            if let (Err(error), false) = (&outcome, is_failing) {
                tracing::warn!(%error, "cannot read the JWT keys; keeping the last");
            }
            is_failing = outcome.is_err();
        }
    }
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}

impl Source {
    async fn read(&self) -> Result<Vec<Arc<SigningKey>>, BoxError> {
        let text = match self {
            Source::File(path) => tokio::fs::read_to_string(path).await?,
            Source::Url(url, trust) => String::from_utf8(
                tokio::time::timeout(FETCH_TIMEOUT, fetch(url, trust)).await??.into(),
            )?,
        };
        let keys =
            if text.trim_start().starts_with('{') { from_jwks(&text)? } else { from_pem(&text) };
        if keys.is_empty() {
            return Err(
                "there is no public key in PEM form, nor a JSON Web Key Set with a signing key"
                    .into(),
            );
        }
        Ok(keys.into_iter().map(Arc::new).collect())
    }
}

async fn fetch(url: &Url, trust: &Trust) -> Result<Bytes, BoxError> {
    let client = hyper_util::client::legacy::Client::builder(TokioExecutor::new());
    let response =
        client.build::<_, Empty<Bytes>>(trust.for_http(url)).get(url.as_str().parse()?).await?;
    if !response.status().is_success() {
        return Err(format!("the server answered {}", response.status()).into());
    }
    Ok(Limited::new(response.into_body(), LARGEST).collect().await?.to_bytes())
}

fn from_pem(text: &str) -> Vec<SigningKey> {
    let readers = [DecodingKey::from_rsa_pem, DecodingKey::from_ec_pem, DecodingKey::from_ed_pem];
    let key = readers.iter().find_map(|read| read(text.as_bytes()).ok());
    let key = key.filter(|_| !text.contains("PRIVATE KEY"));
    Vec::from_iter(key.map(|key| SigningKey {
        key,
        fingerprint: TokenHash::of(text),
        id: None,
        algorithm: None,
    }))
}

/// Passes over keys of kinds that it does not know, as a provider's set may well hold some.
fn from_jwks(text: &str) -> Result<Vec<SigningKey>, BoxError> {
    #[derive(Deserialize)]
    struct Set {
        keys: Vec<serde_json::Value>,
    }
    let read = |json: serde_json::Value| {
        let jwk = Jwk::deserialize(&json).ok()?;
        let key = DecodingKey::from_jwk(&jwk).ok()?;
        (jwk.common.public_key_use != Some(PublicKeyUse::Encryption)).then(|| SigningKey {
            key,
            fingerprint: TokenHash::of(&serde_json::to_string(&jwk.algorithm).unwrap_or_default()),
            id: jwk.common.key_id,
            algorithm: json["alg"].as_str().map(str::to_owned),
        })
    };
    // The parser's own message could quote a shared secret.
    let set: Set =
        serde_json::from_str(text).map_err(|_| "it is not JSON with a list called keys")?;
    Ok(set.keys.into_iter().filter_map(read).collect())
}
