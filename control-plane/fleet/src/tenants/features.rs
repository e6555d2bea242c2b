//! A tenant's features, and the types whose defaults are copied into them.

use serde::{Deserialize, Serialize};
use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::tenants::Tenant;
use tenantry_catalog::{
    Catalog, Code, Error, Result, Table,
    input::{self, valid_patterns},
    table,
};
use tenantry_tenant_schema::TenantId;
use utoipa::ToSchema;

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Features {
    /// Patterns, such as `orders.*`.
    pub features: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema, sqlx::FromRow)]
pub struct TenantType {
    pub name: String,
    /// Copied to a tenant when it is given the type.
    pub features: Vec<String>,
}

impl TenantType {
    pub async fn list(db: impl PgExecutor<'_>) -> Result<Vec<Self>> {
        Ok(sqlx::query_as("SELECT * FROM tenant_types ORDER BY name").fetch_all(db).await?)
    }

    pub async fn set(db: impl PgExecutor<'_>, name: &str, features: &[String]) -> Result<Self> {
        let sql = "INSERT INTO tenant_types VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET features = $2 RETURNING *";
        let set = sqlx::query_as(sql).bind(input::plain_name("type", name)?).bind(valid_patterns(features)?);
        Ok(set.fetch_one(db).await?)
    }

    /// Deletes a type that no tenant has. After an error the caller must roll back.
    pub async fn remove(tx: &mut PgConnection, name: &str) -> Result<Self> {
        let removed = sqlx::query_as("DELETE FROM tenant_types WHERE name = lower($1) RETURNING *").bind(name);
        let removed: Self = removed.fetch_optional(&mut *tx).await?.ok_or_else(|| Error::not_found("type", name))?;
        let holder = sqlx::query_scalar("SELECT min(slug) FROM tenants WHERE $1 = ANY(types)").bind(&removed.name);
        if let Some::<String>(slug) = holder.fetch_one(&mut *tx).await? {
            return Err(Error::conflict(Code::InUse, format!("the tenant {slug} has the type {}", removed.name))
                .help(format!("`tenantry tenant set {slug} --remove-type {}` takes it away", removed.name)));
        }
        Ok(removed)
    }
}

pub async fn set_features(catalog: &Catalog, tenant: &str, new: Features) -> Result<Tenant> {
    let features = valid_patterns(&new.features)?;
    let id = super::find(catalog.db(), tenant).await?.id;
    sqlx::query("UPDATE tenants SET features = $2 WHERE id = $1").bind(id).bind(features).execute(catalog.db()).await?;
    super::get(catalog.db(), id).await
}

/// Resets a tenant's features to its types' defaults, or to every feature if it has no type.
pub async fn reset_features(catalog: &Catalog, tenant: &str) -> Result<Tenant> {
    let id = super::find(catalog.db(), tenant).await?.id;
    let sql = "UPDATE tenants t SET features = CASE WHEN types <> '{}'
                   THEN ARRAY(SELECT DISTINCT unnest(features) FROM tenant_types WHERE name = ANY(t.types) ORDER BY 1) END WHERE id = $1";
    sqlx::query(sql).bind(id).execute(catalog.db()).await?;
    super::get(catalog.db(), id).await
}

/// Refuses a name that is no type's. The types cannot be removed until the transaction ends.
pub async fn require_types(tx: &mut PgConnection, names: &[String]) -> Result<Vec<String>> {
    input::at_most(names.len(), 32, "types for a tenant")?;
    let names: Vec<_> = names.iter().map(|name| name.trim().to_lowercase()).collect();
    let known = sqlx::query_scalar("SELECT name FROM tenant_types WHERE name = ANY($1) FOR SHARE").bind(&names);
    let known: Vec<String> = if names.is_empty() { Vec::new() } else { known.fetch_all(tx).await? };
    names
        .iter()
        .find(|name| !known.contains(name))
        .map_or(Ok(known), |name| Err(Error::not_found("type", name).in_body()))
}

/// A type that is new to the tenant adds its default features. One that is taken away leaves them.
pub async fn change_types(tx: &mut PgConnection, tenant: TenantId, add: &[String], remove: &[String]) -> Result<()> {
    if add.is_empty() && remove.is_empty() {
        return Ok(());
    }
    let add = require_types(tx, add).await?;
    let remove = require_types(tx, remove).await?;
    let sql = "UPDATE tenants t SET types = ARRAY(SELECT unnest(types || $2) EXCEPT SELECT unnest($3::text[]) ORDER BY 1),
                   features = CASE WHEN types @> $2 THEN features ELSE ARRAY(
                       SELECT unnest(t.features) UNION SELECT unnest(features) FROM tenant_types WHERE name = ANY($2) AND name <> ALL(t.types)
                       ORDER BY 1) END
               WHERE id = $1";
    sqlx::query(sql).bind(tenant).bind(add).bind(remove).execute(tx).await?;
    Ok(())
}

pub const TYPES: Table = table!("tenant_types");
