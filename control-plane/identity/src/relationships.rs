//! Relationships from a seller to a buyer. A relationship grants no access by itself.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use sqlx::PgExecutor;
use tenantry_catalog::{Catalog, Error, Result, Table, input, table};
use tenantry_fleet::tenants;
use tenantry_tenant_schema::TenantId;
use utoipa::ToSchema;

pub const TABLE: Table =
    table!("relationships", "seller_id IN (SELECT id FROM tenants) AND buyer_id IN (SELECT id FROM tenants)");

/// An edge, as one of its ends sees it.
#[derive(Serialize, Deserialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct Relationship {
    /// What the other tenant is to this one: `client` or `supplier`.
    pub side: String,
    #[schema(value_type = Uuid)]
    pub tenant_id: TenantId,
    pub slug: String,
    pub name: String,
    pub code: Option<String>,
    pub kind: String,
    #[schema(value_type = Object)]
    pub metadata: Value,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Metadata {
    #[schema(value_type = Option<Object>)]
    metadata: Option<Map<String, Value>>,
}

pub async fn of(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<Vec<Relationship>> {
    let sql = "SELECT CASE $1 WHEN seller_id THEN 'client' ELSE 'supplier' END AS side, t.id AS tenant_id, slug, name, code, r.kind, metadata
               FROM relationships r JOIN tenants t ON t.id = CASE $1 WHEN seller_id THEN buyer_id ELSE seller_id END
               WHERE $1 IN (seller_id, buyer_id) AND state NOT IN ('deleted', 'purging', 'rejected') ORDER BY side, slug, r.kind";
    Ok(sqlx::query_as(sql).bind(tenant).fetch_all(db).await?)
}

/// Looks up two tenants, and refuses if they are the same.
pub(crate) async fn pair(catalog: &Catalog, one: &str, other: &str) -> Result<(TenantId, TenantId)> {
    let one = tenants::find(catalog.db(), one).await?.id;
    let other = tenants::find(catalog.db(), other).await?.id;
    if one == other { Err(Error::invalid("same_tenant", "name two different tenants")) } else { Ok((one, other)) }
}

pub async fn set(catalog: &Catalog, seller: &str, buyer: &str, kind: &str, new: Metadata) -> Result<Vec<Relationship>> {
    let (seller, buyer) = pair(catalog, seller, buyer).await?;
    let sql = "INSERT INTO relationships AS r VALUES ($1, $2, $3, coalesce($4, '{}'))
               ON CONFLICT (seller_id, buyer_id, kind) DO UPDATE SET metadata = coalesce($4, r.metadata)";
    let set = sqlx::query(sql).bind(seller).bind(buyer).bind(input::plain_name("kind", kind)?);
    set.bind(input::object("metadata", &new.metadata)?).execute(catalog.db()).await?;
    of(catalog.db(), seller).await
}

pub async fn remove(catalog: &Catalog, seller: &str, buyer: &str, kind: &str) -> Result<Vec<Relationship>> {
    let (seller_id, buyer_id) = pair(catalog, seller, buyer).await?;
    let remove = sqlx::query("DELETE FROM relationships WHERE (seller_id, buyer_id, kind) = ($1, $2, lower($3))");
    if remove.bind(seller_id).bind(buyer_id).bind(kind).execute(catalog.db()).await?.rows_affected() == 0 {
        return Err(Error::not_found("relationship", format!("{seller} {buyer} {kind}")));
    }
    of(catalog.db(), seller_id).await
}
