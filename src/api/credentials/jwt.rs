//! People's tokens, which an identity provider signs.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use jsonwebtoken::Validation;
use jsonwebtoken::errors::ErrorKind;
use serde::Deserialize;
use tonic::Status;

use super::key_set::KeySet;
use super::{Basis, Credential};
use crate::api::status::Refusal::{Unauthenticated, UnusableToken};
use crate::model::{Invalid, Rights, Time, limits, text};
use crate::trust::Trust;

/// For an issuer whose clock is ahead. Expiry has no such grace.
const CLOCK_SKEW: Duration = Duration::from_secs(60);

pub struct JwtVerifier {
    pub(super) keys: KeySet,
    issuer: Option<String>,
    audience: String,
}

#[derive(Deserialize)]
struct Claims {
    sub: String,
    exp: f64,
    nbf: Option<f64>,
    /// The rights in each workspace, as [`Rights::parse`] takes them.
    #[serde(default)]
    segmentd: HashMap<String, Vec<String>>,
}

impl JwtVerifier {
    /// `keys` is the path or the URL of a public key in PEM form, or of a JSON Web Key Set.
    pub async fn load(
        keys: &str,
        issuer: Option<String>,
        audience: String,
        trust: &Trust,
    ) -> Result<Arc<Self>, Invalid> {
        Ok(Arc::new(Self { keys: KeySet::load(keys, trust).await?, issuer, audience }))
    }

    pub(super) fn verify(&self, token: &str, now: Time) -> Result<Arc<Credential>, Status> {
        let header = jsonwebtoken::decode_header(token)
            .map_err(|_| Unauthenticated("the token is neither an API key nor a signed JWT"))?;
        // The key decides which algorithms may be used; the token only picks among those.
        let mut validation = Validation::new(header.alg);
        (validation.validate_exp, validation.validate_nbf) = (false, false);
        validation.set_audience(&[&self.audience]);
        validation.set_required_spec_claims(&["aud"]);
        if let Some(issuer) = &self.issuer {
            validation.set_issuer(&[issuer]);
            validation.set_required_spec_claims(&["aud", "iss"]);
        }
        for key in self.keys.fitting(&header) {
            let problem = match jsonwebtoken::decode(token, &key.key, &validation) {
                Ok(verified) => {
                    return credential(verified.claims, Basis::SigningKey(key.fingerprint), now);
                }
                Err(error) => match error.into_kind() {
                    ErrorKind::InvalidAudience => "the JWT is for another audience",
                    ErrorKind::InvalidIssuer => "the JWT is from another issuer",
                    ErrorKind::MissingRequiredClaim(_) => "the JWT lacks the claim aud or iss",
                    ErrorKind::Json(_) => {
                        "the JWT needs the claims sub and exp, and segmentd has to map workspaces to lists of rights"
                    }
                    _ => continue,
                },
            };
            return Err(Unauthenticated(problem).into());
        }
        self.keys.doubt();
        Err(Unauthenticated("the JWT is not signed by a known key").into())
    }
}

fn credential(claims: Claims, basis: Basis, now: Time) -> Result<Arc<Credential>, Status> {
    let time = |seconds: f64| Time((seconds * 1000.0) as i64);
    if claims.nbf.is_some_and(|not_before| time(not_before) > now + CLOCK_SKEW) {
        return Err(Unauthenticated("the JWT is not valid yet").into());
    }
    let read = || -> Result<_, Invalid> {
        text::check_name("sub", &claims.sub, limits::CALLER_CHARS)?;
        Invalid::check_limit("segmentd", claims.segmentd.len(), limits::GRANTS, "workspaces")?;
        claims
            .segmentd
            .iter()
            .map(|(name, words)| Ok((name.clone(), Rights::parse(words)?)))
            .collect()
    };
    Ok(Credential::new(&claims.sub, read().map_err(UnusableToken)?, Some(time(claims.exp)), basis))
}
