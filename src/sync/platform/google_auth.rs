//! Google's access tokens, got with a refresh token.

use std::time::Duration;

use http::Request;

use super::Failure;
use super::http::{Body, Http, number};
use crate::model::Time;
use crate::sync::config;

const PEER: &str = "Google's token service";
/// A token is replaced this long before it expires, so that it outlasts a request.
const MARGIN: Duration = Duration::from_secs(180);

#[derive(Default)]
pub struct Tokens {
    /// With the time until which to use it.
    access: Option<(String, Time)>,
    replacement: Option<Replacement>,
}

/// A refresh token that Google gave in place of the configured one. It is kept only in memory.
struct Replacement {
    configured: String,
    current: String,
}

impl Tokens {
    pub async fn access_token(
        &mut self,
        settings: &config::Google,
        http: &Http,
        now: Time,
    ) -> Result<String, Failure> {
        if let Some((token, _)) = self.access.as_ref().filter(|(_, until)| now < *until) {
            return Ok(token.clone());
        }
        let (client_secret, configured) = secrets(settings)?;
        // A newly configured token wins over the replacement of an older one.
        self.replacement.take_if(|replacement| replacement.configured != configured);
        let refresh_token = self.replacement.as_ref().map_or(&configured, |it| &it.current);
        let form = [
            ("grant_type", "refresh_token".to_owned()),
            ("client_id", settings.client_id.clone()),
            ("client_secret", client_secret),
            ("refresh_token", refresh_token.clone()),
        ];
        let request = Request::post(settings.token_url());
        let reply = http.exchange(PEER, request, Body::Form(&form)).await?;

        let token = reply.body["access_token"].as_str().filter(|_| reply.status.is_success());
        let Some(token) = token else {
            let detail = match reply.body["error"].as_str() {
                Some("invalid_grant") => ": the refresh token is no longer good; authorise again",
                Some("invalid_client" | "unauthorized_client") => {
                    ": check client_id and client_secret"
                }
                _ => "",
            };
            return Err(reply.failure(PEER, detail));
        };
        if let Some(current) = reply.body["refresh_token"].as_str() {
            self.replacement = Some(Replacement { configured, current: current.to_owned() });
        }
        let lifetime = Duration::from_secs(number(&reply.body["expires_in"]).unwrap_or(0));
        self.access = Some((token.to_owned(), now + lifetime.saturating_sub(MARGIN)));
        Ok(token.to_owned())
    }

    pub fn discard_access_token(&mut self) {
        self.access = None;
    }
}

/// The client secret and the refresh token.
pub fn secrets(settings: &config::Google) -> Result<(String, String), Failure> {
    Ok((
        settings.client_secret.reveal("client_secret").map_err(Failure::refused)?,
        settings.refresh_token.reveal("refresh_token").map_err(Failure::refused)?,
    ))
}
