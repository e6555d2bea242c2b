//! The platform's signing keys, and the tokens that they sign. ES256, which every JWT library can check.

use std::sync::Arc;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use axum::{extract::State, http::StatusCode};
use chrono::{DateTime, TimeDelta, Utc};
use jsonwebtoken::{
    Algorithm, EncodingKey, Header,
    jwk::{Jwk, JwkSet, PublicKeyUse},
};
use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use tenantry_router::internal::Claims;
use utoipa::ToSchema;
use utoipa_axum::routes;
use uuid::Uuid;

use crate::{
    api::{Data, Json, Routes},
    app::App,
    catalog::{Catalog, Keyring},
    error::{ApiError, Result},
    tenants::Tenant,
};

const MAX_LIFETIME: TimeDelta = TimeDelta::days(366);

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(issue_token))
}

pub async fn ensure_signing_key(tx: &mut PgConnection, keyring: &Keyring) -> Result<()> {
    let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)
        .and_then(|key| key.to_pkcs8v1())
        .map_err(ApiError::internal)?;
    let id = Uuid::new_v4();
    let insert =
        sqlx::query("INSERT INTO signing_keys (id, sealed) SELECT $1, $2 WHERE NOT EXISTS (TABLE signing_keys)");
    insert.bind(id).bind(keyring.seal(id, &key.as_ref())).execute(tx).await?;
    Ok(())
}

/// Newest first.
async fn keys(catalog: &Catalog) -> Result<Vec<(String, EncodingKey)>> {
    let rows: Vec<(Uuid, Vec<u8>)> =
        sqlx::query_as("SELECT id, sealed FROM signing_keys ORDER BY created_at DESC").fetch_all(&catalog.pool).await?;
    let open = |(id, sealed): (Uuid, Vec<u8>)| {
        Ok((id.to_string(), EncodingKey::from_ec_der(&catalog.keyring.unseal::<Vec<u8>>(id, &sealed)?)))
    };
    rows.into_iter().map(open).collect()
}

pub(super) async fn public_keys(catalog: &Catalog) -> Result<JwkSet> {
    let public = |(id, key): (String, EncodingKey)| {
        let mut public = Jwk::from_encoding_key(&key, Algorithm::ES256).map_err(ApiError::internal)?;
        (public.common.key_id, public.common.public_key_use) = (Some(id), Some(PublicKeyUse::Signature));
        Ok(public)
    };
    Ok(JwkSet { keys: keys(catalog).await?.into_iter().map(public).collect::<Result<_>>()? })
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct NewToken {
    /// A slug or an id.
    tenant: String,
    /// An hour if absent, and at most a year.
    ttl_seconds: Option<u32>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Token {
    token: String,
    expires_at: DateTime<Utc>,
}

/// Issue a JWT for a tenant
#[utoipa::path(post, path = "/v1/tokens", tag = "tokens", responses((status = CREATED, body = Data<Token>)))]
async fn issue_token(State(app): State<Arc<App>>, Json(new): Json<NewToken>) -> Result<(StatusCode, Data<Token>)> {
    let lifetime = TimeDelta::seconds(new.ttl_seconds.unwrap_or(3600).into());
    if lifetime.is_zero() || lifetime > MAX_LIFETIME {
        return Err(ApiError::invalid("bad_ttl", "a token lives for at least a second and at most a year"));
    }
    let tenant = Tenant::find(app.db(), &new.tenant).await?;
    tenant.require_ready()?;
    let (issued_at, settings) = (Utc::now(), &app.settings);
    let expires_at = chrono::SubsecRound::trunc_subsecs(issued_at + lifetime, 0);
    let claims = Claims {
        iss: settings.jwt_issuer.clone(),
        aud: settings.jwt_audience.clone(),
        iat: issued_at.timestamp().cast_unsigned(),
        exp: expires_at.timestamp().cast_unsigned(),
        jti: Uuid::new_v4(),
        tenant_id: tenant.id.into(),
    };
    let (id, key) =
        keys(&app.catalog).await?.into_iter().next().ok_or_else(|| ApiError::internal("there is no signing key"))?;
    let header = Header { kid: Some(id), ..Header::new(Algorithm::ES256) };
    let token = jsonwebtoken::encode(&header, &claims, &key).map_err(ApiError::internal)?;
    Ok((StatusCode::CREATED, Token { token, expires_at }.into()))
}
