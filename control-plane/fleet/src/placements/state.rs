//! What a placement is for, and every change of that.
//!
//! | Transition | From | To |
//! |---|---|---|
//! | [`insert`] | | any |
//! | [`insert_adopted`] | | `Scratch` |
//! | [`claim_spare`] | `Spare` | `Tenant` |
//! | [`put_in_use`], [`take_over_from`] | `Scratch`, or `Tenant` that a job has been building | `Tenant` |
//! | [`make_template`] | `Scratch` | `Template` |
//! | [`take_template`] | `Template` | `Scratch` |
//! | [`retire`], [`retire_of_job`], [`retire_of_purged`], [`keep_after_move`] | any | `Scratch` |
//! | [`delete`], [`delete_on_cluster`] | any | |
//!
//! Apart from its purpose, a placement names the job that is building or dropping it, if one is. That job's clean-up
//! drops whatever still names it.

use std::time::Duration;

use sqlx::{PgConnection, PgExecutor, types::Json};
use tenantry_api_types::ids::{ClusterId, HostId, JobId, PlacementId};
use tenantry_catalog::{Keyring, Result, Statement};
use tenantry_tenant_schema::{Host, Isolation, Limits, Passwords, Placement, Survey, TenantId};

use super::Order;
use crate::context::Fleet;

#[derive(Clone, Copy, Debug, PartialEq, Eq, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub enum Purpose {
    /// A tenant's storage, or about to be.
    Tenant,
    /// Migrated and empty, for the next new tenant.
    Spare,
    /// What new databases are cloned from.
    Template,
    /// Nobody uses it: a copy that is being built or checked, or storage that is waiting to be dropped.
    Scratch,
    /// An empty database, for the gateway's clients that have chosen no tenant.
    Lobby,
}

/// Inserts a placement that `job` owns, and returns its id.
pub(super) async fn insert(
    tx: &mut PgConnection,
    keyring: &Keyring,
    order: &Order<'_>,
    job: JobId,
    host: Option<HostId>,
    template: Option<PlacementId>,
) -> Result<PlacementId> {
    let Placement { id, schema, .. } = Placement::new(host.map(|host| Host(host.into())));
    sqlx::query(
            "INSERT INTO placements (id, cluster_id, host_id, schema_name, purpose, job_id, template_id, sealed_passwords, limits,
                                     release_id, maybe_applied, owner_disclosed, tenant_id)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12,
                     (SELECT subject FROM jobs WHERE id = $6 AND kind IN ('move-tenant', 'restore-tenant')))",
        )
        .bind(id)
        .bind(order.cluster)
        .bind(host)
        .bind(order.copy_of.as_ref().unwrap_or(&schema).as_str())
        .bind(order.purpose)
        .bind(job)
        .bind(template)
        .bind(keyring.seal(id, &Passwords::generate()))
        .bind(order.limits.map(Json))
        .bind(order.release.id)
        .bind(order.release.length())
        // A copy has whatever code an owner put in its source, and a backup does not say whether one could.
        .bind(order.copy_of.is_some())
        .execute(tx)
        .await?;
    Ok(id.into())
}

/// Turns a spare that is just what `order` asks for into a tenant's storage.
pub(crate) async fn claim_spare(tx: &mut PgConnection, order: &Order<'_>) -> Result<Option<PlacementId>> {
    let sql = "UPDATE placements SET purpose = 'tenant' WHERE id = (
                   SELECT id FROM placements
                   WHERE purpose = 'spare' AND job_id IS NULL AND cluster_id = $1 AND (host_id IS NULL) = $2 AND release_id = $3 AND limits = $4
                   LIMIT 1 FOR UPDATE SKIP LOCKED)
               RETURNING id";
    let claim =
        sqlx::query_scalar(sql).bind(order.cluster).bind(order.isolation == Isolation::Database).bind(order.release.id);
    Ok(claim.bind(order.limits.map(Json)).fetch_optional(tx).await?)
}

/// Records existing storage that `job` is adopting. False if its cluster is being removed.
pub async fn insert_adopted(
    tx: &mut PgConnection,
    fleet: &Fleet,
    job: JobId,
    cluster: ClusterId,
    (placement, survey): (&Placement, &Survey),
    release: i64,
) -> Result<bool> {
    // Its former owners could have put any code in it, just as one who holds the owner's login could.
    let sql = "INSERT INTO placements (id, cluster_id, host_id, schema_name, purpose, job_id, sealed_passwords, limits, release_id,
                                       maybe_applied, owner_disclosed, adopted_database, borrowed_schemas, former_owners)
               SELECT $1, id, $3, $4, 'scratch', $5, $6, $7, $8, 0, true, $9, $10, $11 FROM clusters WHERE id = $2 AND NOT removing FOR SHARE";
    let inserted = sqlx::query(sql)
        .bind(placement.id)
        .bind(cluster)
        .bind(placement.host.map(|host| host.0))
        .bind(placement.schema.as_str())
        .bind(job)
        .bind(fleet.catalog.keyring.seal(placement.id, &Passwords::generate()))
        .bind(Json(fleet.server.fleet_settings().limits))
        .bind(release)
        .bind(placement.database().as_str())
        .bind(Json(&survey.borrowed))
        .bind(Json(&survey.owners));
    Ok(inserted.execute(tx).await?.rows_affected() > 0)
}

/// Makes it a tenant's storage and releases it from its job. With no `limits`, it keeps its own.
pub async fn put_in_use(tx: &mut PgConnection, placement: PlacementId, limits: Option<Limits>) -> Result<()> {
    let sql = "UPDATE placements SET purpose = 'tenant', job_id = NULL, limits = coalesce($2, limits) WHERE id = $1";
    sqlx::query(sql).bind(placement).bind(limits.map(Json)).execute(tx).await?;
    Ok(())
}

/// Marks all of a job's placements as scratch, for its rollback to drop. Returns their ids.
pub async fn retire_of_job(tx: &mut PgConnection, job: JobId) -> Result<Vec<PlacementId>> {
    let sql = "UPDATE placements SET purpose = 'scratch' WHERE job_id = $1 RETURNING id";
    Ok(sqlx::query_scalar(sql).bind(job).fetch_all(tx).await?)
}

/// As [`put_in_use`], for a move's target, which also gets what the catalog knows of its source.
pub async fn take_over_from(db: impl PgExecutor<'_>, source: Option<PlacementId>, target: PlacementId) -> Result<()> {
    let sql = "UPDATE placements new SET purpose = 'tenant', job_id = NULL, limits = old.limits, owner_disclosed = old.owner_disclosed,
                        failure = old.failure, drift = old.drift, drift_checked_at = old.drift_checked_at
                 FROM placements old WHERE old.id = $1 AND new.id = $2";
    sqlx::query(sql).bind(source).bind(target).execute(db).await?;
    Ok(())
}

/// Turns an empty, fully migrated placement into a template.
pub fn make_template(placement: PlacementId) -> Statement {
    let sql = "UPDATE placements SET purpose = 'template', job_id = NULL WHERE id = $1";
    sqlx::query(sql).bind(placement)
}

/// Gives a template to a job. Returns 0 if something is being cloned from it.
pub async fn take_template(db: impl PgExecutor<'_>, placement: PlacementId, job: JobId) -> Result<u64> {
    let sql = "UPDATE placements SET purpose = 'scratch', job_id = $2 WHERE id = $1 AND NOT EXISTS (SELECT FROM placements WHERE template_id = $1)";
    Ok(sqlx::query(sql).bind(placement).bind(job).execute(db).await?.rows_affected())
}

/// Gives it to a job that drops it.
pub async fn retire(db: impl PgExecutor<'_>, placement: PlacementId, job: JobId) -> Result<()> {
    sqlx::query("UPDATE placements SET purpose = 'scratch', job_id = $2 WHERE id = $1")
        .bind(placement)
        .bind(job)
        .execute(db)
        .await?;
    Ok(())
}

/// As [`retire`], for the storage of a tenant that is being purged.
pub async fn retire_of_purged(db: impl PgExecutor<'_>, tenant: TenantId, job: JobId) -> Result<()> {
    let sql = "UPDATE placements SET purpose = 'scratch', job_id = $2
               WHERE id = (SELECT placement_id FROM tenants WHERE id = $1 AND state = 'purging')";
    sqlx::query(sql).bind(tenant).bind(job).execute(db).await?;
    Ok(())
}

/// As [`retire`], for a move's source, which is kept for a grace period.
pub async fn keep_after_move(
    db: impl PgExecutor<'_>,
    placement: Option<PlacementId>,
    job: JobId,
    tenant: TenantId,
    grace: Duration,
) -> Result<()> {
    let sql =
        "UPDATE placements SET purpose = 'scratch', job_id = $2, kept_for = $3, kept_until = now() + $4 WHERE id = $1";
    sqlx::query(sql).bind(placement).bind(job).bind(tenant).bind(grace).execute(db).await?;
    Ok(())
}

/// Deletes the row. Call it after the storage has been dropped.
pub async fn delete(db: impl PgExecutor<'_>, placement: PlacementId) -> Result<()> {
    sqlx::query("DELETE FROM placements WHERE id = $1").bind(placement).execute(db).await?;
    Ok(())
}

/// Deletes all placements and hosts of a cluster that is gone.
pub async fn delete_on_cluster(tx: &mut PgConnection, cluster: ClusterId) -> Result<()> {
    sqlx::query("DELETE FROM placements WHERE cluster_id = $1").bind(cluster).execute(&mut *tx).await?;
    sqlx::query("DELETE FROM hosts WHERE cluster_id = $1").bind(cluster).execute(tx).await?;
    Ok(())
}
