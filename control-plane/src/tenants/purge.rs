//! Dropping a tenant's storage for good.

use axum::http::StatusCode;
use sqlx::{PgConnection, PgTransaction};
use uuid::Uuid;

use super::{Tenant, TenantStatus};
use crate::{
    api::Outcome,
    app::App,
    error::Result,
    jobs::{self, Kind, Run, Settled, Stop, step},
    placements,
};

pub static PURGE: Kind = Kind::obligation(
    "purge-tenant",
    &[step!("take-storage", take_storage), step!("drop-storage", placements::clean_up), step!("forget", forget)],
);

pub(super) async fn now(app: &App, mut tx: PgTransaction<'_>, tenant: Tenant) -> Result<Outcome<Tenant>> {
    sqlx::query("UPDATE tenants SET state = 'purging', purge_at = now() WHERE id = $1")
        .bind(tenant.id)
        .execute(&mut *tx)
        .await?;
    let job = tenant.job(&PURGE).enqueue(&mut tx).await?;
    tx.commit().await?;
    Ok(match jobs::settle(app, job).await? {
        Settled::Done(_) => {
            Outcome::Done(StatusCode::OK, Tenant { status: TenantStatus::Purged, purge_at: None, ..tenant })
        }
        Settled::Pending(job) => Outcome::Pending(job),
    })
}

/// Starts purging the tenants whose grace period is over.
pub async fn purge_expired(tx: &mut PgConnection) -> Result<()> {
    let sql = "UPDATE tenants SET state = 'purging'
               WHERE id IN (SELECT id FROM tenants WHERE state = 'deleted' AND purge_at <= now() LIMIT 100 FOR NO KEY UPDATE SKIP LOCKED)
               RETURNING id, slug";
    let expired: Vec<(Uuid, String)> = sqlx::query_as(sql).fetch_all(&mut *tx).await?;
    for (id, slug) in expired {
        PURGE.job(slug).on(id).in_background().enqueue(tx).await?;
    }
    Ok(())
}

async fn take_storage(run: &Run) -> Result<(), Stop> {
    let sql = "UPDATE placements SET purpose = 'scratch', job_id = $2
               WHERE id = (SELECT placement_id FROM tenants WHERE id = $1 AND state = 'purging')";
    run.write(sqlx::query(sql).bind(run.subject).bind(run.id)).await
}

async fn forget(run: &Run) -> Result<(), Stop> {
    run.write(
        sqlx::query("DELETE FROM tenants WHERE id = $1 AND state = 'purging' AND placement_id IS NULL")
            .bind(run.subject),
    )
    .await
}
