//! The platform's signing keys, and the tokens that they sign. ES256, which every JWT library can check.

use std::time::Duration;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use chrono::{DateTime, Utc};
use jsonwebtoken::{
    Algorithm, EncodingKey, Header,
    jwk::{Jwk, JwkSet, PublicKeyUse},
};
use serde::Serialize;
use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::{ids::AccountId, people::Rank, tenants::TenantKind};
use tenantry_catalog::{Catalog, Code, Error, Keyring, Lock, Result};
use tenantry_protocol::Claims;
use tenantry_settings::Settings;
use tenantry_tenant_schema::{Secret, TenantId};
use utoipa::ToSchema;
use uuid::Uuid;

/// The delay before a new key signs, so that every router has loaded it first.
pub const ACTIVATION_DELAY: Duration = Duration::from_secs(1);

/// Generates a signing key. Unless `always` is set, it is stored only if there is none yet.
pub async fn add_key(db: impl PgExecutor<'_>, keyring: &Keyring, always: bool) -> Result<()> {
    let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)
        .and_then(|key| key.to_pkcs8v1())
        .map_err(Error::internal)?;
    let id = Uuid::new_v4();
    let insert =
        sqlx::query("INSERT INTO signing_keys (id, sealed) SELECT $1, $2 WHERE $3 OR NOT EXISTS (TABLE signing_keys)");
    insert.bind(id).bind(keyring.seal(id, &key.as_ref())).bind(always).execute(db).await?;
    Ok(())
}

pub async fn ensure_signing_key(tx: &mut PgConnection, keyring: &Keyring) -> Result<()> {
    add_key(tx, keyring, false).await
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct SigningKey {
    /// The `kid` of its tokens.
    id: Uuid,
    created_at: DateTime<Utc>,
    #[serde(skip)]
    sealed: Vec<u8>,
}

impl SigningKey {
    /// All keys, with the one that signs first.
    pub async fn all(db: impl PgExecutor<'_>) -> Result<Vec<Self>> {
        let sql = "SELECT * FROM signing_keys ORDER BY CASE WHEN created_at <= now() - $1 THEN created_at END DESC NULLS LAST, created_at";
        Ok(sqlx::query_as(sql).bind(ACTIVATION_DELAY).fetch_all(db).await?)
    }

    fn open(&self, keyring: &Keyring) -> Result<EncodingKey> {
        Ok(EncodingKey::from_ec_der(&keyring.unseal::<Vec<u8>>(self.id, &self.sealed)?))
    }
}

pub async fn public_keys(catalog: &Catalog) -> Result<JwkSet> {
    let public = |key: &SigningKey| {
        let mut public =
            Jwk::from_encoding_key(&key.open(&catalog.keyring)?, Algorithm::ES256).map_err(Error::internal)?;
        (public.common.key_id, public.common.public_key_use) =
            (Some(key.id.to_string()), Some(PublicKeyUse::Signature));
        Ok(public)
    };
    Ok(JwkSet { keys: SigningKey::all(&catalog.pool).await?.iter().map(public).collect::<Result<_>>()? })
}

/// What every token says.
pub(crate) fn claims(settings: &Settings, tenant: TenantId, lifetime: Duration) -> Claims {
    let iat = jsonwebtoken::get_current_timestamp();
    Claims {
        iss: settings.jwt_issuer.clone(),
        aud: settings.jwt_audience.clone(),
        iat,
        exp: iat + lifetime.as_secs(),
        tenant_id: tenant,
        jti: None,
        sub: None,
        sid: None,
        generation: None,
        device_id: None,
        org_id: None,
        org_role: None,
        act: None,
        read_only: false,
    }
}

pub(crate) fn name_member(claims: &mut Claims, user: AccountId, kind: TenantKind, rank: Rank) {
    claims.sub = Some(user.into());
    (claims.org_id, claims.org_role) =
        (kind == TenantKind::Organization).then(|| (claims.tenant_id, rank.into())).unzip();
}

pub fn expiry(claims: &Claims) -> DateTime<Utc> {
    DateTime::from_timestamp(claims.exp.cast_signed(), 0).unwrap_or_default()
}

pub async fn sign(catalog: &Catalog, db: &mut PgConnection, claims: &Claims) -> Result<Secret> {
    let keys = SigningKey::all(db).await?;
    let key = keys.first().ok_or_else(|| Error::internal("there is no signing key"))?;
    let header = Header { kid: Some(key.id.to_string()), ..Header::new(Algorithm::ES256) };
    Ok(jsonwebtoken::encode(&header, claims, &key.open(&catalog.keyring)?).map_err(Error::internal)?.into())
}

/// Deletes a key that no longer signs, and returns the remaining keys.
pub async fn retire(catalog: &Catalog, id: Uuid) -> Result<Vec<SigningKey>> {
    let mut tx = catalog.db().begin().await?;
    Lock::Bootstrap.take(&mut tx).await?;
    let mut keys = SigningKey::all(&mut *tx).await?;
    match keys.iter().position(|key| key.id == id) {
        None => return Err(Error::not_found("signing-key", id)),
        Some(0) => {
            return Err(Error::conflict(Code::InUse, "this key signs new tokens")
                .help("run `tenantry signing-key rotate` first"));
        }
        Some(position) => drop(keys.remove(position)),
    }
    sqlx::query("DELETE FROM signing_keys WHERE id = $1").bind(id).execute(&mut *tx).await?;
    tx.commit().await?;
    Ok(keys)
}

pub async fn restore(db: impl PgExecutor<'_>, id: &Uuid, sealed: Vec<u8>, created_at: &DateTime<Utc>) -> Result<()> {
    sqlx::query("INSERT INTO signing_keys VALUES ($1, $2, $3) ON CONFLICT DO NOTHING")
        .bind(id)
        .bind(sealed)
        .bind(created_at)
        .execute(db)
        .await?;
    Ok(())
}
