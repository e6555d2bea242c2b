//! Shares: one tenant's members may view or edit one feature of another's data.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sqlx::PgExecutor;
use tenantry_api_types::access::ShareLevel;
use tenantry_catalog::{Catalog, Error, Result, Table, input, table};
use tenantry_tenant_schema::TenantId;
use utoipa::ToSchema;

use crate::{permissions::valid_permission, relationships::pair};

pub const TABLE: Table =
    table!("shares", "tenant_id IN (SELECT id FROM tenants) AND with_id IN (SELECT id FROM tenants)");

#[derive(Serialize, Deserialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct Share {
    /// The slug of the tenant whose data it is.
    pub tenant: String,
    #[schema(value_type = Uuid)]
    pub tenant_id: TenantId,
    /// The slug of the tenant whose members may use it.
    pub with: String,
    #[schema(value_type = Uuid)]
    pub with_id: TenantId,
    pub feature: String,
    pub level: ShareLevel,
    pub expires_at: Option<DateTime<Utc>>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewShare {
    level: ShareLevel,
    expires_at: Option<DateTime<Utc>>,
}

/// Those that a tenant gives and those that it holds, unless they have expired.
pub async fn of(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<Vec<Share>> {
    let sql = r#"SELECT s.*, t.slug AS tenant, w.slug AS "with" FROM shares s JOIN tenants t ON t.id = tenant_id JOIN tenants w ON w.id = with_id
                 WHERE $1 IN (tenant_id, with_id) AND coalesce(expires_at > now(), true) ORDER BY t.slug, w.slug, feature"#;
    Ok(sqlx::query_as(sql).bind(tenant).fetch_all(db).await?)
}

pub async fn set(catalog: &Catalog, tenant: &str, with: &str, feature: &str, new: NewShare) -> Result<Vec<Share>> {
    if valid_permission(&format!("{feature}.view")).is_err() || feature.ends_with(".view") || feature.ends_with(".edit")
    {
        return Err(Error::invalid(
            "bad_feature",
            format!("{} is not one feature, such as shipments", input::shown(feature)),
        ));
    }
    if new.expires_at.is_some_and(|end| end <= Utc::now()) {
        return Err(Error::invalid("bad_expiry", "the share would have expired already"));
    }
    let (tenant, with) = pair(catalog, tenant, with).await?;
    let sql = "INSERT INTO shares VALUES ($1, $2, $3, $4, $5) ON CONFLICT (tenant_id, with_id, feature) DO UPDATE SET level = $4, expires_at = $5";
    sqlx::query(sql)
        .bind(tenant)
        .bind(with)
        .bind(feature.trim().to_lowercase())
        .bind(new.level)
        .bind(new.expires_at)
        .execute(catalog.db())
        .await?;
    of(catalog.db(), tenant).await
}

pub async fn remove(catalog: &Catalog, tenant: &str, with: &str, feature: &str) -> Result<Vec<Share>> {
    let (tenant_id, with_id) = pair(catalog, tenant, with).await?;
    let remove = sqlx::query("DELETE FROM shares WHERE (tenant_id, with_id, feature) = ($1, $2, $3)");
    if remove.bind(tenant_id).bind(with_id).bind(feature.to_lowercase()).execute(catalog.db()).await?.rows_affected()
        == 0
    {
        return Err(Error::not_found("share", format!("{tenant} {with} {feature}")));
    }
    of(catalog.db(), tenant_id).await
}
