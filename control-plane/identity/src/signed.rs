//! Posts that are signed as Standard Webhooks specifies.

use std::time::Duration;

use aws_lc_rs::hmac;
use base64::{Engine, prelude::BASE64_STANDARD};
use reqwest::{StatusCode, redirect::Policy};
use tenantry_catalog::Result;
use tenantry_settings::web_url;
use tenantry_tenant_schema::Secret;
use uuid::Uuid;

pub const SECRET_PREFIX: &str = "whsec_";

pub struct Endpoint {
    http: reqwest::Client,
    url: url::Url,
    key: hmac::Key,
}

impl Endpoint {
    pub fn new(url: &str, secret: &Secret) -> Result<Self, String> {
        let url = web_url(url)?;
        let secret = secret.expose().trim();
        let key = BASE64_STANDARD.decode(secret.trim_start_matches(SECRET_PREFIX)).ok().filter(|key| key.len() >= 24);
        let key = key.ok_or("a secret is 24 bytes or more in base64: make one with `openssl rand -base64 32`")?;
        let http =
            tenantry_router_core::client_for(url.as_str()).redirect(Policy::none()).timeout(Duration::from_secs(10));
        Ok(Self {
            http: http.build().map_err(|error| error.to_string())?,
            url,
            key: hmac::Key::new(hmac::HMAC_SHA256, &key),
        })
    }

    /// `id` stays the same when a message is sent again.
    pub async fn post(&self, id: Uuid, body: &str) -> Result<StatusCode, String> {
        let now = jsonwebtoken::get_current_timestamp();
        let signature = BASE64_STANDARD.encode(hmac::sign(&self.key, format!("{id}.{now}.{body}").as_bytes()));
        let request = self.http.post(self.url.clone()).header("content-type", "application/json").body(body.to_owned());
        let request = request
            .header("webhook-id", id.to_string())
            .header("webhook-timestamp", now)
            .header("webhook-signature", format!("v1,{signature}"));
        request.send().await.map(|response| response.status()).map_err(|error| {
            let error = error.without_url();
            std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source())
                .last()
                .map(ToString::to_string)
                .unwrap_or_default()
        })
    }
}
