//! Changes to a placement that leave its purpose as it is.

use std::time::Duration;

use serde_json::Value;
use sqlx::{PgConnection, PgExecutor, types::Json};
use tenantry_api_types::ids::{ClusterId, JobId, PlacementId};
use tenantry_catalog::{Catalog, Result, Statement};
use tenantry_tenant_schema::{Limits, TenantId};

use super::PlacedTenant;
use crate::select_placements;

/// Gives all storage of a cluster to the job that removes it.
pub async fn take_cluster(tx: &mut PgConnection, cluster: ClusterId, job: JobId) -> Result<()> {
    sqlx::query("UPDATE placements SET job_id = $2, template_id = NULL WHERE cluster_id = $1")
        .bind(cluster)
        .bind(job)
        .execute(&mut *tx)
        .await?;
    sqlx::query("UPDATE hosts SET job_id = $2 WHERE cluster_id = $1").bind(cluster).bind(job).execute(tx).await?;
    Ok(())
}

/// Gives one job's storage to another.
pub async fn hand_over(tx: &mut PgConnection, from: JobId, to: JobId) -> Result<()> {
    sqlx::query("UPDATE placements SET job_id = $2 WHERE job_id = $1").bind(from).bind(to).execute(&mut *tx).await?;
    sqlx::query("UPDATE hosts SET job_id = $2 WHERE job_id = $1").bind(from).bind(to).execute(tx).await?;
    Ok(())
}

/// Releases all of a job's placements, so that its clean-up does not drop them.
pub async fn detach_all(db: impl PgExecutor<'_>, job: JobId) -> Result<()> {
    sqlx::query("UPDATE placements SET job_id = NULL WHERE job_id = $1").bind(job).execute(db).await?;
    Ok(())
}

/// Releases one placement from a job, so that its clean-up does not drop it.
pub fn release(placement: Option<PlacementId>, job: JobId) -> Statement {
    sqlx::query("UPDATE placements SET job_id = NULL WHERE id = $1 AND job_id = $2").bind(placement).bind(job)
}

/// Clears its reference to the template once cloning is done, so that the template can be dropped.
pub async fn forget_template(db: impl PgExecutor<'_>, placement: PlacementId) -> Result<()> {
    sqlx::query("UPDATE placements SET template_id = NULL WHERE id = $1").bind(placement).execute(db).await?;
    Ok(())
}

/// Notes that scratch storage is about to get a tenant's rows.
pub fn note_contents(placement: PlacementId, tenant: TenantId) -> Statement {
    let sql = "UPDATE placements SET tenant_id = $2 WHERE id = $1 AND tenant_id IS NULL";
    sqlx::query(sql).bind(placement).bind(tenant)
}

/// Records that the owner's login was handed out, so the storage may hold untrusted code.
pub async fn note_owner_disclosed(db: impl PgExecutor<'_>, placement: PlacementId) -> Result<()> {
    sqlx::query("UPDATE placements SET owner_disclosed = true WHERE id = $1").bind(placement).execute(db).await?;
    Ok(())
}

pub async fn set_passwords(db: impl PgExecutor<'_>, placement: PlacementId, sealed: Vec<u8>) -> Result<()> {
    sqlx::query("UPDATE placements SET sealed_passwords = $2 WHERE id = $1")
        .bind(placement)
        .bind(sealed)
        .execute(db)
        .await?;
    Ok(())
}

pub async fn set_limits(db: impl PgExecutor<'_>, placement: Option<PlacementId>, limits: Limits) -> Result<()> {
    sqlx::query("UPDATE placements SET limits = $2 WHERE id = $1")
        .bind(placement)
        .bind(Json(limits))
        .execute(db)
        .await?;
    Ok(())
}

/// Keeps the rollouts of other lines off these placements. Returns those that no other running rollout has claimed.
pub async fn claim_for_rollout(tx: &mut PgConnection, ids: &[PlacementId], job: JobId) -> Result<Vec<PlacementId>> {
    let sql = "UPDATE placements SET rollout_id = $2 WHERE id IN (
                   SELECT id FROM placements p WHERE id = ANY($1)
                     AND NOT EXISTS (SELECT FROM jobs WHERE id = p.rollout_id AND id <> $2 AND status IN ('queued', 'running'))
                   FOR NO KEY UPDATE SKIP LOCKED)
               RETURNING id";
    Ok(sqlx::query_scalar(sql).bind(ids).bind(job).fetch_all(tx).await?)
}

/// Undoes [`claim_for_rollout`] for these placements, or with `None` for all in which no command runs.
pub fn end_rollout_claims(ids: Option<Vec<PlacementId>>, job: JobId) -> Statement {
    sqlx::query(
        "UPDATE placements SET rollout_id = NULL WHERE rollout_id = $2 AND coalesce(id = ANY($1), id NOT IN (SELECT placement_id FROM command_runs))",
    )
    .bind(ids)
    .bind(job)
}

/// Routers make new requests wait.
pub async fn hold_requests(db: impl PgExecutor<'_>, placement: PlacementId) -> Result<()> {
    sqlx::query("UPDATE placements SET held = true WHERE id = $1").bind(placement).execute(db).await?;
    Ok(())
}

/// Lets routers resume the requests that [`hold_requests`] paused, optionally read-only.
pub fn release_requests(placement: PlacementId, read_only: bool) -> Statement {
    sqlx::query("UPDATE placements SET held = false, read_only = $2 WHERE id = $1").bind(placement).bind(read_only)
}

/// Saves each of `rows` whose placement is still at the position that it names. Returns the ids of those.
pub async fn save_drift(tx: &mut PgConnection, rows: Vec<Value>) -> Result<Vec<PlacementId>> {
    let sql = "UPDATE placements p SET drift = r.drift, drift_checked_at = now() FROM jsonb_populate_recordset(NULL::placements, $1) r
               WHERE p.id = r.id AND p.purpose = 'tenant'
                 AND (p.release_id, p.applied, p.maybe_applied, p.complete) = (r.release_id, r.applied, r.applied, r.complete)
               RETURNING p.id";
    Ok(sqlx::query_scalar(sql).bind(Json(rows)).fetch_all(tx).await?)
}

/// Sets whether the tenant's adopted storage is dropped or given back. Returns whether its current storage is adopted.
pub(crate) async fn set_drop_adopted(tx: &mut PgConnection, tenant: TenantId, drop: bool) -> Result<bool> {
    let sql = "WITH held AS (UPDATE placements SET drop_adopted = $2 WHERE tenant_id = $1 AND adopted_database IS NOT NULL RETURNING id)
               SELECT EXISTS (SELECT FROM tenants WHERE id = $1 AND placement_id IN (TABLE held))";
    Ok(sqlx::query_scalar(sql).bind(tenant).bind(drop).fetch_one(tx).await?)
}

/// Schedules their next size measurement, `offset` into the next UTC day.
pub(crate) async fn note_measured(tx: &mut PgConnection, placements: &[PlacementId], offset: Duration) -> Result<()> {
    let sql = "UPDATE placements SET size_due_at = date_trunc('day', now(), 'UTC') + interval '24 hours' + $2
               WHERE id IN (SELECT id FROM placements WHERE id = ANY($1) FOR NO KEY UPDATE SKIP LOCKED)";
    sqlx::query(sql).bind(placements).bind(offset).execute(tx).await?;
    Ok(())
}

/// Claims placements whose size is due, new ones first. Advancing `size_due_at` is both the lease and the retry delay.
pub(crate) async fn claim_unmeasured(catalog: &Catalog) -> Result<Vec<PlacedTenant>> {
    let sql = concat!(
        "WITH due AS (
             SELECT p.id FROM placements p JOIN tenants t ON t.placement_id = p.id JOIN clusters c ON c.id = p.cluster_id
             WHERE purpose = 'tenant' AND size_due_at <= now() AND t.state = 'ready' AND c.reachable AND NOT p.held
             ORDER BY size_due_at, host_id LIMIT 100 FOR NO KEY UPDATE OF p SKIP LOCKED),
         claimed AS (UPDATE placements SET size_due_at = now() + interval '10 minutes' WHERE id IN (TABLE due) RETURNING id) ",
        select_placements!(
            "t.id AS tenant_id, t.slug,",
            "JOIN claimed ON claimed.id = p.id JOIN tenants t ON t.placement_id = p.id"
        )
    );
    Ok(sqlx::query_as(sql).fetch_all(catalog.db()).await?)
}
