//! The states of a tenant, and every change of them.
//!
//! Suspension is a separate flag, so that a suspended tenant is still suspended after it is undeleted.

use std::time::Duration;

use serde_json::Value;
use sqlx::{PgConnection, Row, types::Json};
use tenantry_api_types::{
    ids::{ClusterId, JobId, PlacementId},
    tenants::NewTenant,
};
use tenantry_catalog::{Result, Statement};
use tenantry_tenant_schema::TenantId;

use self::State::{Deleted, Pending, Provisioning, Purging, Ready, Rejected};
use super::TenantRecord;

/// Operators see [`TenantStatus`](tenantry_api_types::tenants::TenantStatus), where `Ready` is `active` or `suspended`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub enum State {
    /// It has its slug and its members, and waits for approval. It has no storage.
    Pending,
    Rejected,
    /// A job is building its storage.
    Provisioning,
    Ready,
    /// It is purged at `purge_at`, and until then can be undeleted.
    Deleted,
    /// A job is dropping its storage, and then deletes its row.
    Purging,
}

#[derive(Clone, Copy)]
struct Transition {
    from: &'static [State],
    to: State,
}

const APPROVE: Transition = Transition { from: &[Pending, Rejected], to: Provisioning };
const REJECT: Transition = Transition { from: &[Pending, Rejected], to: Rejected };
const GIVE_UP: Transition = Transition { from: &[Provisioning], to: Pending };
const OPEN: Transition = Transition { from: &[Provisioning], to: Ready };
const RECOVER_DELETED: Transition = Transition { from: &[Provisioning], to: Deleted };
const DELETE: Transition = Transition { from: &[Pending, Rejected, Ready, Deleted], to: Deleted };
const UNDELETE: Transition = Transition { from: &[Deleted], to: Ready };
const UNDELETE_PENDING: Transition = Transition { from: &[Deleted], to: Pending };
const UNDELETE_REJECTED: Transition = Transition { from: &[Deleted], to: Rejected };
const PURGE: Transition = Transition { from: &[Pending, Rejected, Ready, Deleted, Purging], to: Purging };
const EXPIRE: Transition = Transition { from: &[Deleted], to: Purging };
const POSTPONE_PURGE: Transition = Transition { from: &[Purging], to: Deleted };

/// Builds the `UPDATE` for a transition. It changes nothing unless the tenant is in a `from` state. `$set` and
/// `$condition` add assignments and conditions, whose parameters start at `$4`.
macro_rules! transition {
    ($transition:expr, $tenant:expr, $set:literal, $condition:literal) => {
        sqlx::query(concat!("UPDATE tenants SET state = $2", $set, " WHERE id = $1 AND state = ANY($3)", $condition))
            .bind($tenant)
            .bind($transition.to)
            .bind($transition.from)
    };
}

/// Takes the slug, as `Pending` or `Provisioning`. The tenant has no storage yet.
pub(super) async fn insert_new(
    tx: &mut PgConnection,
    id: TenantId,
    new: &NewTenant,
    idempotency_key: Option<&str>,
) -> Result<()> {
    let sql = "INSERT INTO tenants (id, slug, name, state, region, labels, idempotency_key, created_by, kind, request)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)";
    let request = Json(new.without_owner());
    sqlx::query(sql)
        .bind(id)
        .bind(&new.slug)
        .bind(&new.name)
        .bind(if new.pending { Pending } else { Provisioning })
        .bind(&new.region)
        .bind(&new.labels)
        .bind(idempotency_key)
        .bind(idempotency_key.map(|_| &request))
        .bind(new.kind.unwrap_or_default())
        .bind(new.pending.then_some(&request))
        .execute(tx)
        .await?;
    Ok(())
}

/// Puts a tenant back as `Provisioning`, unless it is there. A domain that another tenant has now stays with that.
pub async fn insert_restored(tx: &mut PgConnection, tenant: &TenantRecord) -> Result<bool> {
    let sql = "WITH tenant AS (
                       INSERT INTO tenants (id, slug, name, state, suspended, region, labels, pinned, backup_policy, created_at, lives_until)
                       VALUES ($1, $2, $3, 'provisioning', $4, $5, $6, $7, $8, $9, $11) ON CONFLICT (id) DO NOTHING RETURNING id),
                   domains AS (INSERT INTO domains SELECT unnest($10::text[]), id FROM tenant ON CONFLICT DO NOTHING)
                   TABLE tenant";
    let insert = sqlx::query(sql)
        .bind(tenant.id)
        .bind(&tenant.slug)
        .bind(&tenant.name)
        .bind(tenant.suspended)
        .bind(&tenant.region)
        .bind(&tenant.labels)
        .bind(tenant.pinned)
        .bind(tenant.backup_policy.as_ref().map(Json))
        .bind(tenant.created_at)
        .bind(&tenant.domains)
        .bind(tenant.expires_at);
    Ok(insert.fetch_optional(tx).await?.is_some())
}

/// Puts back the row of a tenant that never had storage, in the state that it had. `None` if it is there.
pub async fn insert_unapproved(tx: &mut PgConnection, row: &Value) -> Result<Option<TenantId>> {
    let sql = "INSERT INTO tenants (id, slug, name, state, region, labels, request, rejection, created_at, purge_at)
                       SELECT id, slug, name, state, region, labels, request, rejection, created_at, purge_at FROM jsonb_populate_record(NULL::tenants, $1)
                       ON CONFLICT DO NOTHING RETURNING id";
    Ok(sqlx::query_scalar(sql).bind(row).fetch_optional(tx).await?)
}

/// Starts provisioning, and returns the original creation request. The caller must have locked the tenant.
pub async fn approve(tx: &mut PgConnection, tenant: TenantId) -> Result<NewTenant> {
    let row = transition!(APPROVE, tenant, ", rejection = NULL", " RETURNING request").fetch_one(tx).await?;
    Ok(row.try_get::<Json<NewTenant>, _>(0)?.0)
}

pub fn reject(tenant: TenantId, reason: String) -> Statement {
    transition!(REJECT, tenant, ", rejection = $4", "").bind(reason)
}

/// Rolls back a failed creation. The slug is freed at once, even if the cluster is down and clean-up must wait. A
/// tenant that was approved returns to `Pending` instead, with its slug and members.
pub async fn give_up(tx: &mut PgConnection, placement: PlacementId) -> Result<()> {
    let tenant = sqlx::query_scalar("SELECT id FROM tenants WHERE placement_id = $1").bind(placement);
    if let Some(tenant) = tenant.fetch_optional(&mut *tx).await? {
        transition!(GIVE_UP, tenant, ", placement_id = NULL", " AND request IS NOT NULL").execute(&mut *tx).await?;
        remove_unfinished(tenant).execute(tx).await?;
    }
    Ok(())
}

/// Makes a provisioning tenant `Ready`, on this placement.
pub fn open(tenant: TenantId, placement: PlacementId) -> Statement {
    transition!(OPEN, tenant, ", placement_id = $4", "").bind(placement)
}

/// As [`open`], for a tenant that was deleted when it was backed up.
pub fn recover_deleted(tenant: TenantId, placement: PlacementId, grace: Duration) -> Statement {
    transition!(RECOVER_DELETED, tenant, ", placement_id = $4, purge_at = now() + $5", "").bind(placement).bind(grace)
}

pub fn delete(tenant: TenantId, grace: Duration) -> Statement {
    transition!(DELETE, tenant, ", purge_at = coalesce(purge_at, now() + $4)", "").bind(grace)
}

/// The first half of undeleting. It stays `Deleted` while it is migrated.
pub fn cancel_purge(tenant: TenantId) -> Statement {
    sqlx::query("UPDATE tenants SET purge_at = NULL WHERE id = $1").bind(tenant)
}

/// The second half of undeleting, unless it was deleted again since [`cancel_purge`]. A tenant that was never approved
/// returns to `Pending` or `Rejected`.
pub async fn undelete(tx: &mut PgConnection, tenant: TenantId) -> Result<()> {
    // The first that fits changes the state, so that no other does.
    for statement in [
        transition!(UNDELETE, tenant, "", " AND purge_at IS NULL AND placement_id IS NOT NULL"),
        transition!(
            UNDELETE_PENDING,
            tenant,
            "",
            " AND purge_at IS NULL AND placement_id IS NULL AND rejection IS NULL"
        ),
        transition!(UNDELETE_REJECTED, tenant, "", " AND purge_at IS NULL AND placement_id IS NULL"),
    ] {
        statement.execute(&mut *tx).await?;
    }
    Ok(())
}

pub(super) fn purge(tenant: TenantId) -> Statement {
    transition!(PURGE, tenant, ", purge_at = now()", "")
}

/// Marks a deleted tenant as `Purging`, unless it is being undeleted.
pub fn expire(tenant: TenantId) -> Statement {
    transition!(EXPIRE, tenant, "", " AND purge_at IS NOT NULL")
}

/// Its purge has failed, and is tried again in an hour, unless another purge is waiting.
pub fn postpone_purge(tenant: TenantId, failed_job: JobId) -> Statement {
    transition!(POSTPONE_PURGE, tenant, ", purge_at = now() + interval '1 hour'", " AND NOT EXISTS (SELECT FROM jobs WHERE subject = $1 AND kind = 'purge-tenant' AND finished_at IS NULL AND id <> $4)").bind(failed_job)
}

/// Deletes the row of a purging tenant whose storage has been dropped.
pub fn remove_purged(tenant: TenantId) -> Statement {
    sqlx::query("DELETE FROM tenants WHERE id = $1 AND state = $2 AND placement_id IS NULL").bind(tenant).bind(Purging)
}

/// Deletes the row of a pending or rejected tenant, which never had storage.
pub fn remove_unapproved(tenant: TenantId) -> Statement {
    sqlx::query("DELETE FROM tenants WHERE id = $1 AND state = ANY($2)").bind(tenant).bind([Pending, Rejected])
}

/// Deletes the row of a tenant whose provisioning has failed.
pub fn remove_unfinished(tenant: TenantId) -> Statement {
    sqlx::query("DELETE FROM tenants WHERE id = $1 AND state = $2").bind(tenant).bind(Provisioning)
}

/// Deletes the rows of the purging tenants of a cluster that is gone.
pub async fn delete_on_cluster(tx: &mut PgConnection, cluster: ClusterId) -> Result<()> {
    sqlx::query("DELETE FROM tenants WHERE placement_id IN (SELECT id FROM placements WHERE cluster_id = $1)")
        .bind(cluster)
        .execute(tx)
        .await?;
    Ok(())
}
