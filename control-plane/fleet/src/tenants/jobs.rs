//! The kinds of job that a change of a tenant's state calls for. Their steps are in `tenantry-workflows`.

use sqlx::PgConnection;
use tenantry_api_types::{
    ids::JobId,
    tenants::{NewTenant, Tenant},
};
use tenantry_catalog::Result;
use tenantry_jobs::{Kind, NewJob};
use tenantry_tenant_schema::TenantId;

use super::state;

/// Its input says whether the tenant gets a last backup.
pub const PURGE_TENANT: Kind<bool> = Kind::cancellable("purge-tenant");
pub const DELETE_TENANT: Kind = Kind::must_finish("delete-tenant");
pub const SUSPEND_TENANT: Kind = Kind::must_finish("suspend-tenant");
pub const CREATE_TENANT: Kind<NewTenant> = Kind::cancellable("create-tenant");

pub fn job_on<I>(tenant: &Tenant, kind: &Kind<I>) -> NewJob<I> {
    kind.job(&tenant.slug).on(tenant.id)
}

pub async fn start_purge(tx: &mut PgConnection, id: TenantId, slug: &str, back_up: bool) -> Result<JobId> {
    state::purge(id).execute(&mut *tx).await?;
    // Lock the tenant out first, so that the final backup misses no write.
    if back_up {
        DELETE_TENANT.job(slug).on(id).enqueue(tx).await?;
    }
    PURGE_TENANT.job(slug).on(id).with(back_up).enqueue(tx).await
}

/// Starts purging the tenants whose grace period is over.
pub async fn purge_expired(tx: &mut PgConnection) -> Result<()> {
    let sql = "SELECT id, slug FROM tenants WHERE state = 'deleted' AND purge_at <= now() LIMIT 100 FOR NO KEY UPDATE SKIP LOCKED";
    let expired: Vec<(TenantId, String)> = sqlx::query_as(sql).fetch_all(&mut *tx).await?;
    for (id, slug) in expired {
        state::expire(id).execute(&mut *tx).await?;
        PURGE_TENANT.job(slug).on(id).with(true).in_background().enqueue(tx).await?;
    }
    Ok(())
}
