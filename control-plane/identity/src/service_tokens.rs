//! Tokens with which a service reaches some tenants as their application: at the gateway, or by fetching their URLs.

use std::{collections::BTreeSet, time::Duration};

use serde::Serialize;
use tenantry_api_types::service_tokens::{NewServiceToken, ServiceToken};
use tenantry_catalog::{Catalog, Error, ErrorKind, Result, Table, input, table, token_hash};
use tenantry_fleet::tenants;
use tenantry_protocol::Scope;
use tenantry_settings::MAX_DURATION;
use tenantry_tenant_schema::{Secret, TenantId};
use utoipa::ToSchema;

pub const TABLE: Table = table!("service_tokens");
const MAX_TENANTS: usize = 1000;

/// An unexpired token, by its hash.
pub async fn find(catalog: &Catalog, hash: &[u8]) -> Result<Option<ServiceToken>> {
    let known = sqlx::query_as("SELECT * FROM service_tokens WHERE hash = $1 AND coalesce(expires_at > now(), true)");
    Ok(known.bind(hash).fetch_optional(catalog.db()).await?)
}

pub fn scope_of(token: &ServiceToken) -> Scope {
    let expires = token.expires_at.map(Into::into);
    Scope { tenants: token.tenant_ids.clone(), label: token.label.clone(), all: token.all_tenants, expires }
}

pub async fn check(catalog: &Catalog, token: &str) -> Result<ServiceToken> {
    find(catalog, &token_hash(token)).await?.ok_or_else(|| {
        Error::new(
            ErrorKind::Unauthenticated,
            "unauthorized",
            "the service token is missing, wrong, expired or revoked",
        )
        .help("make one with `tenantry service-token create NAME --tenant SLUG`")
    })
}

#[derive(Serialize, ToSchema)]
pub struct ServiceUrl {
    #[schema(value_type = Uuid)]
    pub id: TenantId,
    pub slug: String,
    /// The application's login. A restore, a move or a new password changes it.
    #[schema(value_type = String)]
    pub url: Secret,
}

pub async fn create(catalog: &Catalog, new: NewServiceToken) -> Result<ServiceToken> {
    let name = input::plain_name("name", &new.name)?;
    let label = new.label.map(|label| input::plain_name("label", &label)).transpose()?;
    let scopes = [!new.tenants.is_empty(), label.is_some(), new.all_tenants];
    if scopes.into_iter().filter(|given| *given).count() != 1 || new.tenants.len() > MAX_TENANTS {
        let message =
            format!("a service token opens up to {MAX_TENANTS} named tenants, those of one label, or all: choose one");
        return Err(Error::invalid("bad_scope", message));
    }
    let ttl = new.ttl_seconds.map(Duration::from_secs);
    if ttl.is_some_and(|ttl| ttl.is_zero() || ttl > MAX_DURATION) {
        return Err(Error::invalid("bad_ttl", "a service token lasts from 1 second to 10 years"));
    }
    let mut ids = BTreeSet::new();
    for tenant in &new.tenants {
        ids.insert(tenants::find(catalog.db(), tenant).await?.id);
    }
    let token = Secret::generate();
    let sql =
        "INSERT INTO service_tokens VALUES ($1, $2, $3, $4, $5, now() + $6) ON CONFLICT (name) DO NOTHING RETURNING *";
    let insert = sqlx::query_as(sql).bind(name).bind(token_hash(token.expose())).bind(Vec::from_iter(ids)).bind(label);
    let created = insert.bind(new.all_tenants).bind(ttl).fetch_optional(catalog.db()).await?;
    let created = created
        .ok_or_else(|| Error::conflict("name_taken", "another service token has this name").help("choose another"))?;
    Ok(ServiceToken { token: Some(token), ..created })
}

pub async fn list(catalog: &Catalog) -> Result<Vec<ServiceToken>> {
    Ok(sqlx::query_as("SELECT * FROM service_tokens ORDER BY name").fetch_all(catalog.db()).await?)
}

pub async fn revoke(catalog: &Catalog, name: &str) -> Result<ServiceToken> {
    let revoked = sqlx::query_as("DELETE FROM service_tokens WHERE name = lower($1) RETURNING *").bind(name);
    revoked.fetch_optional(catalog.db()).await?.ok_or_else(|| Error::not_found("service-token", name))
}
