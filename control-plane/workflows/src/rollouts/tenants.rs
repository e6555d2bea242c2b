//! How far each tenant is: in one rollout, and in its own history.

use chrono::{DateTime, Utc};
use serde::Serialize;
use tenantry_api_types::{ids::JobId, paging::Page};
use tenantry_catalog::{Catalog, Error, PageQuery, Result};
use tenantry_fleet::{releases, tenants};
use utoipa::ToSchema;

#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub struct RolloutTenant {
    slug: String,
    /// `migrated`, `failed`, or `waiting` while the rollout may still reach it.
    status: String,
}

pub async fn list_tenants(catalog: &Catalog, id: JobId, page: PageQuery) -> Result<Page<RolloutTenant>> {
    let sql = "SELECT release_id, line, finished_at IS NULL AND kind = 'rollout' FROM rollouts JOIN jobs USING (id) WHERE id = $1";
    let found = sqlx::query_as(sql).bind(id).fetch_optional(catalog.db()).await?;
    let (release, line, goes_on): (i64, String, bool) = found.ok_or_else(|| Error::not_found("rollout", id))?;
    let sql = "SELECT slug, status FROM (
                   SELECT slug, coalesce(
                       (SELECT CASE WHEN failure IS NULL THEN 'migrated' ELSE 'failed' END FROM rollout_results
                        WHERE (rollout_id, tenant_id) = ($1, t.id)),
                       (SELECT 'waiting' FROM placements p
                        WHERE $3 AND id = placement_id AND state = 'ready' AND NOT pinned AND is_due(p, $2, $6))
                   ) AS status FROM tenants t WHERE slug > $4 ORDER BY slug OFFSET 0) each
               WHERE status IS NOT NULL ORDER BY slug LIMIT $5";
    let tenants = sqlx::query_as(sql).bind(id).bind(release).bind(goes_on);
    let tenants = tenants.bind(page.cursor.as_deref().unwrap_or_default()).bind(page.fetch_limit()?).bind(line);
    Ok(page.of(tenants.fetch_all(catalog.db()).await?, |tenant: &RolloutTenant| tenant.slug.clone()))
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct TenantMigrations {
    /// Those that it has run, and then those of the current release that it has not.
    files: Vec<TenantMigration>,
    /// What the last check found changed in its schema.
    drift: Vec<String>,
    drift_checked_at: Option<DateTime<Utc>>,
}

#[derive(Serialize, ToSchema)]
struct TenantMigration {
    /// Null for the default line.
    line: Option<String>,
    version: String,
    file: String,
    applied: bool,
}

pub async fn migrations_of(catalog: &Catalog, tenant: &str) -> Result<TenantMigrations> {
    let mut db = catalog.db().acquire().await?;
    let tenant = tenants::find(&mut *db, tenant).await?;
    tenants::require_ready(&tenant)?;
    let sql = "SELECT p.release_id, applied, platform.release_id, drift, drift_checked_at
               FROM tenants t JOIN placements p ON p.id = placement_id, platform WHERE t.id = $1";
    let found = sqlx::query_as(sql).bind(tenant.id).fetch_optional(&mut *db).await?;
    let (own, applied, current, drift, drift_checked_at): (i64, i32, i64, _, _) =
        found.ok_or_else(|| Error::not_found("tenant", &tenant.slug))?;
    let mut run = releases::entries(&mut db, own).await?;
    run.truncate(applied as usize);
    let current = releases::entries(&mut db, current).await?;
    let pending =
        current.iter().filter(|entry| !entry.repeatable && run.iter().all(|done| done.identity() != entry.identity()));
    let files = run.iter().map(|entry| (entry, true)).chain(pending.map(|entry| (entry, false)));
    let files = files.map(|(entry, applied)| TenantMigration {
        line: entry.line.clone(),
        version: entry.version().into(),
        file: entry.path.clone(),
        applied,
    });
    Ok(TenantMigrations { files: files.collect(), drift, drift_checked_at })
}
