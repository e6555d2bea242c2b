//! Changes to a tenant that leave its state as it is.

use std::time::Duration;

use chrono::{DateTime, Utc};
use serde_json::Value;
use sqlx::{PgConnection, PgExecutor, types::Json};
use tenantry_api_types::{backups::Policy, ids::PlacementId, tenants::TenantStatus};
use tenantry_catalog::{Result, Statement};
use tenantry_tenant_schema::TenantId;

use crate::platform;

/// Links a tenant to the placement that is being built for it.
pub fn attach(tenant: TenantId, placement: PlacementId) -> Statement {
    sqlx::query("UPDATE tenants SET placement_id = $2 WHERE id = $1").bind(tenant).bind(placement)
}

/// A restore's copy takes the place of its storage. `None` if it is being purged.
pub async fn replace_storage(
    tx: &mut PgConnection,
    tenant: TenantId,
    placement: PlacementId,
) -> Result<Option<TenantStatus>> {
    let sql = "UPDATE tenants SET placement_id = $2 WHERE id = $1 AND state <> 'purging' RETURNING status";
    Ok(sqlx::query_scalar(sql).bind(tenant).bind(placement).fetch_optional(tx).await?)
}

/// Sets a tenant's backup policy, or with no tenant the fleet's. A `policy` of `None` resets it.
pub async fn set_backup_policy(tx: &mut PgConnection, tenant: Option<TenantId>, policy: Option<Policy>) -> Result<()> {
    let Some(tenant) = tenant else {
        // Update rows that are null already too: upkeep may be setting them right now, from the old schedule.
        sqlx::query("UPDATE tenants SET backup_due_at = NULL WHERE backup_policy IS NULL").execute(&mut *tx).await?;
        return platform::set_backup_policy(tx, policy.as_ref()).await;
    };
    sqlx::query("UPDATE tenants SET backup_policy = $2, backup_due_at = NULL WHERE id = $1")
        .bind(tenant)
        .bind(policy.map(Json))
        .execute(tx)
        .await?;
    Ok(())
}

/// Makes their next backup due within `time`.
pub async fn back_up_within(tx: &mut PgConnection, tenants: &[TenantId], time: Duration) -> Result<()> {
    let sql = "UPDATE tenants SET backup_due_at = least(backup_due_at, now() + $2) WHERE id = ANY($1)";
    sqlx::query(sql).bind(tenants).bind(time).execute(tx).await?;
    Ok(())
}

/// Restores a profile from a backed-up `tenants` row. Returns whether the row is this tenant's own, since only then is
/// its code restored.
pub async fn restore_profile(tx: &mut PgConnection, tenant: TenantId, profile: &Value) -> Result<bool> {
    let sql = "UPDATE tenants t SET (kind, logo_url, color, settings, types, features, rate_limit)
                                  = (r.kind, r.logo_url, r.color, r.settings, r.types, r.features, r.rate_limit),
                   code = (SELECT r.code WHERE r.id = $1 AND NOT EXISTS (SELECT FROM tenants WHERE lower(code) = lower(r.code)))
               FROM jsonb_populate_record(NULL::tenants, $2) r WHERE t.id = $1 RETURNING r.id = $1";
    Ok(sqlx::query_scalar(sql).bind(tenant).bind(profile).fetch_one(tx).await?)
}

/// Sets the flag, which routers obey at once. A job then disables or enables the tenant's logins.
pub async fn set_suspended(db: impl PgExecutor<'_>, tenant: TenantId, suspended: bool) -> Result<()> {
    sqlx::query("UPDATE tenants SET suspended = $2 WHERE id = $1").bind(tenant).bind(suspended).execute(db).await?;
    Ok(())
}

/// -1 is the server's setting.
pub async fn set_rate_limit(db: impl PgExecutor<'_>, tenant: TenantId, rate: i32) -> Result<()> {
    sqlx::query("UPDATE tenants SET rate_limit = nullif($2, -1) WHERE id = $1")
        .bind(tenant)
        .bind(rate)
        .execute(db)
        .await?;
    Ok(())
}

/// Sets the slug, name, pin and labels. `None` leaves a value unchanged.
pub async fn update_details(
    db: impl PgExecutor<'_>,
    tenant: TenantId,
    slug: Option<String>,
    name: Option<String>,
    pinned: Option<bool>,
    labels: Vec<String>,
) -> Result<()> {
    let sql = "UPDATE tenants SET slug = coalesce($2, slug), name = coalesce($3, name), pinned = coalesce($4, pinned), labels = $5 WHERE id = $1";
    sqlx::query(sql).bind(tenant).bind(slug).bind(name).bind(pinned).bind(labels).execute(db).await?;
    Ok(())
}

/// A move's target takes the place of its source. Returns 0 if the tenant is no longer there.
pub async fn switch_storage(
    db: impl PgExecutor<'_>,
    tenant: TenantId,
    source: Option<PlacementId>,
    target: PlacementId,
) -> Result<u64> {
    let sql = "UPDATE tenants SET placement_id = $3 WHERE id = $1 AND placement_id = $2";
    Ok(sqlx::query(sql).bind(tenant).bind(source).bind(target).execute(db).await?.rows_affected())
}

/// `None` leaves it as it is.
pub async fn bind_region(db: impl PgExecutor<'_>, tenant: TenantId, region: &Option<String>) -> Result<()> {
    let sql = "UPDATE tenants SET region = lower($2) WHERE id = $1 AND $2 IS NOT NULL";
    sqlx::query(sql).bind(tenant).bind(region).execute(db).await?;
    Ok(())
}

pub async fn set_backup_times(
    db: impl PgExecutor<'_>,
    tenants: Vec<TenantId>,
    times: Vec<DateTime<Utc>>,
) -> Result<()> {
    let sql = "UPDATE tenants t SET backup_due_at = due.at FROM unnest($1::uuid[], $2::timestamptz[]) AS due (id, at) WHERE t.id = due.id";
    sqlx::query(sql).bind(tenants).bind(times).execute(db).await?;
    Ok(())
}
