//! Checks a JWT against the platform's keys.

use std::{collections::HashMap, sync::Arc};

use axum::http::{HeaderMap, StatusCode, header};
use jsonwebtoken::{Algorithm, DecodingKey, Validation, errors::ErrorKind};
use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

use crate::{Refusal, directory::Platform};

const MAX_TOKEN_BYTES: usize = 8192;
const REMEMBERED_BYTES: u64 = 8 << 20;

/// What a token says.
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Claims {
    pub iss: String,
    pub aud: String,
    pub iat: u64,
    pub exp: u64,
    pub jti: Uuid,
    pub tenant_id: TenantId,
}

pub(crate) struct Verifier {
    keys: HashMap<String, DecodingKey>,
    validation: Validation,
    /// Checking a signature costs more than the rest of a point read.
    verified: moka::sync::Cache<String, Arc<Claims>>,
}

fn expired() -> Refusal {
    Refusal::invalid_token("the token has expired")
}

impl Verifier {
    pub(crate) fn new(platform: &Platform) -> Self {
        let mut validation = Validation::new(Algorithm::ES256);
        // Otherwise a token that lacks `iss` or `aud` would pass.
        validation.set_required_spec_claims(&["exp", "iss", "aud"]);
        validation.set_issuer(&[&platform.issuer]);
        validation.set_audience(&[&platform.audience]);
        (validation.leeway, validation.validate_nbf) = (0, true);
        let keys = platform
            .keys
            .keys
            .iter()
            .filter_map(|key| Some((key.common.key_id.clone()?, DecodingKey::from_jwk(key).ok()?)));
        let verified = moka::sync::Cache::builder()
            .max_capacity(REMEMBERED_BYTES)
            .weigher(|token: &String, _| token.len() as u32 + 300)
            .build();
        Self { keys: keys.collect(), validation, verified }
    }

    pub(crate) fn verify(&self, headers: &HeaderMap) -> Result<Arc<Claims>, Refusal> {
        let token = bearer(headers).ok_or_else(|| {
            Refusal::new(StatusCode::UNAUTHORIZED, "missing_token", "send a token as `Authorization: Bearer TOKEN`")
        })?;
        let claims = match self.verified.get(token) {
            Some(claims) => claims,
            None => {
                let claims = Arc::new(self.decode(token)?);
                self.verified.insert(token.to_owned(), claims.clone());
                claims
            }
        };
        if claims.exp <= jsonwebtoken::get_current_timestamp() { Err(expired()) } else { Ok(claims) }
    }

    fn decode(&self, token: &str) -> Result<Claims, Refusal> {
        let header = (token.len() <= MAX_TOKEN_BYTES).then(|| jsonwebtoken::decode_header(token).ok()).flatten();
        let header = header.ok_or_else(|| Refusal::invalid_token("the token is not a signed JWT of at most 8 kB"))?;
        let foreign = || Refusal::invalid_token("the token was not signed by this platform");
        let key = header.kid.and_then(|id| self.keys.get(&id)).ok_or_else(foreign)?;
        jsonwebtoken::decode(token, key, &self.validation).map(|data| data.claims).map_err(|error| match error.kind() {
            ErrorKind::ExpiredSignature => expired(),
            ErrorKind::InvalidIssuer => Refusal::invalid_token("the token has another issuer"),
            ErrorKind::InvalidAudience => Refusal::invalid_token("the token is for another audience"),
            ErrorKind::InvalidSignature | ErrorKind::InvalidAlgorithm => foreign(),
            _ => Refusal::invalid_token("the token's claims are not valid"),
        })
    }
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}
