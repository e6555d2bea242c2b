//! Which tenants were cloned or restored from which, and which of them are masked.

use sqlx::{PgConnection, PgExecutor};
use tenantry_catalog::Result;
use tenantry_tenant_schema::TenantId;

#[derive(sqlx::FromRow)]
pub struct Descendant {
    pub id: TenantId,
    pub slug: String,
    /// It has not been purged.
    pub exists: bool,
    pub is_masked: bool,
}

/// The direct and indirect copies of this tenant that still have a row, a backup, files or storage.
pub async fn descendants(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<Vec<Descendant>> {
    let sql = "SELECT * FROM (
                   SELECT copy_id AS id, t.id IS NOT NULL AS exists, copy_id IN (TABLE masked_copies) AS is_masked, coalesce(
                       t.slug::text COLLATE \"default\",
                       (SELECT slug FROM backups WHERE tenant_id = copy_id ORDER BY created_at DESC LIMIT 1),
                       (SELECT min(slug) FROM leftovers WHERE tenant_id = copy_id),
                       (SELECT min(slug) FROM file_stores WHERE tenant_id = copy_id),
                       (SELECT min(tenant_id::text) FROM placements WHERE tenant_id = copy_id)) AS slug
                   FROM tenant_origins LEFT JOIN tenants t ON t.id = copy_id WHERE origin_id = $1) AS copies
               WHERE slug IS NOT NULL ORDER BY slug";
    Ok(sqlx::query_as(sql).bind(tenant).fetch_all(db).await?)
}

/// Notes that `copy` has the rows of these tenants, and so of those that they were made from.
pub async fn note_origins(tx: &mut PgConnection, copy: TenantId, origins: &[TenantId]) -> Result<()> {
    let sql = "INSERT INTO tenant_origins
               SELECT unnest($2::uuid[] || ARRAY(SELECT origin_id FROM tenant_origins WHERE copy_id = ANY ($2))), $1
               ON CONFLICT DO NOTHING";
    sqlx::query(sql).bind(copy).bind(origins).execute(tx).await?;
    Ok(())
}

pub async fn note_masked(tx: &mut PgConnection, copy: TenantId) -> Result<()> {
    sqlx::query("INSERT INTO masked_copies VALUES ($1) ON CONFLICT DO NOTHING").bind(copy).execute(tx).await?;
    Ok(())
}

pub async fn forget(tx: &mut PgConnection, tenant: TenantId) -> Result<()> {
    sqlx::query("DELETE FROM tenant_origins WHERE $1 IN (origin_id, copy_id)").bind(tenant).execute(tx).await?;
    Ok(())
}
