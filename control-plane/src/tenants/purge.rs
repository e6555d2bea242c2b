//! Dropping a tenant's storage for good.

use sqlx::{PgConnection, PgTransaction};
use tenantry_api_types::tenants::{Tenant, TenantStatus};
use tenantry_catalog::Result;
use tenantry_jobs::{Delayed, Kind, Outcome, Stop, step};
use uuid::Uuid;

use super::DELETE;
use crate::{
    app::App,
    backups::{self, Reason},
    copies::{self, Leftover},
    placements::{self, StoredPlacement},
    run::{Run, Workflow},
};

pub static PURGE: Workflow<bool> = Kind::cancellable("purge-tenant")
    .steps(&[
        step!("back-up", back_up, undo: backups::discard_unfinished),
        step!("take-storage", take_storage),
        step!("drop-storage", placements::clean_up),
        step!("forget", forget),
        step!("tell-store", backups::mark_purged),
        step!("find-leftovers", conclude),
    ])
    .on_rollback(|tx, job| Box::pin(give_up(tx, job)));

/// Without its last backup the tenant stays, deleted, and is tried again.
async fn give_up(tx: &mut PgConnection, job: Uuid) -> Result<()> {
    let sql = "UPDATE tenants SET state = 'deleted', purge_at = now() + interval '1 hour'
         WHERE id = (SELECT subject FROM jobs WHERE id = $1) AND state = 'purging' AND NOT EXISTS (
             SELECT FROM jobs WHERE subject = tenants.id AND kind = 'purge-tenant' AND finished_at IS NULL AND id <> $1)";
    sqlx::query(sql).bind(job).execute(tx).await?;
    Ok(())
}

pub async fn start_purge(tx: &mut PgConnection, id: Uuid, slug: &str, back_up: bool) -> Result<Uuid> {
    sqlx::query("UPDATE tenants SET state = 'purging', purge_at = now() WHERE id = $1")
        .bind(id)
        .execute(&mut *tx)
        .await?;
    // The last backup must have the last write.
    if back_up {
        DELETE.job(slug).on(id).enqueue(tx).await?;
    }
    PURGE.job(slug).on(id).with(back_up).enqueue(tx).await
}

pub(super) async fn now(
    app: &App,
    mut tx: PgTransaction<'_>,
    tenant: Tenant,
    back_up: bool,
) -> Result<Outcome<Tenant>> {
    let job = start_purge(&mut tx, tenant.id, &tenant.slug, back_up).await?;
    tx.commit().await?;
    Ok(match tenantry_jobs::outcome_of(&app.jobs, job).await? {
        Outcome::Done(_) => Outcome::Done(Tenant { status: TenantStatus::Purged, purge_at: None, ..tenant }),
        Outcome::Pending(job) => Outcome::Pending(job),
    })
}

/// Starts purging the tenants whose grace period is over.
pub async fn purge_expired(tx: &mut PgConnection) -> Result<()> {
    let sql = "UPDATE tenants SET state = 'purging'
               WHERE id IN (SELECT id FROM tenants WHERE state = 'deleted' AND purge_at <= now() LIMIT 100 FOR NO KEY UPDATE SKIP LOCKED)
               RETURNING id, slug";
    let expired: Vec<(Uuid, String)> = sqlx::query_as(sql).fetch_all(&mut *tx).await?;
    for (id, slug) in expired {
        PURGE.job(slug).on(id).with(true).in_background().enqueue(tx).await?;
    }
    Ok(())
}

async fn back_up(run: &Run) -> Result<(), Stop> {
    // The request has done this already, unless the job is being retried after giving up.
    let resume = "UPDATE tenants SET state = 'purging' WHERE id = $1 AND state = 'deleted' AND purge_at IS NOT NULL";
    run.write(sqlx::query(resume).bind(run.subject)).await?;
    if sqlx::query("SELECT FROM tenants WHERE id = $1 AND state <> 'purging'")
        .bind(run.subject)
        .fetch_optional(run.db())
        .await?
        .is_some()
    {
        return Err(Stop::Failed("the tenant has been undeleted".into()));
    }
    // Another server may have brought the fleet's first store a moment ago.
    run.app.stores.follow_servers(run.db()).await?;
    let wanted = PURGE.input(run)? && run.app.stores.are_set();
    let Some(stored) = StoredPlacement::of_tenant(run.db(), run.subject).await?.filter(|_| wanted) else {
        return Ok(());
    };
    backups::discard_unfinished(run).await?;
    let made = Stop::tolerate_failure(backups::back_up(run, run.subject, &stored, Reason::BeforePurge).await)?;
    made.map(drop).map_err(|cause| {
        Stop::Failed(format!(
            "its last backup failed, so it is only deleted (--no-backup purges it all the same): {cause}"
        ))
    })
}

async fn take_storage(run: &Run) -> Result<(), Stop> {
    let sql = "UPDATE placements SET purpose = 'scratch', job_id = $2
               WHERE id = (SELECT placement_id FROM tenants WHERE id = $1 AND state = 'purging')";
    let mut tx = run.tx().await?;
    sqlx::query(sql).bind(run.subject).bind(run.id).execute(&mut *tx).await?;
    tenantry_jobs::retry_delayed(&mut tx, Delayed::Holding(run.subject)).await?;
    run.point_of_no_return(&mut tx).await?;
    Ok(tx.commit().await?)
}

/// Fails if storage that should be gone is not. An erasure has a fuller account of its own.
async fn conclude(run: &Run) -> Result<(), Stop> {
    let (db, tenant) = (run.db(), run.subject);
    if sqlx::query("SELECT FROM erasures WHERE tenant_id = $1").bind(tenant).fetch_optional(db).await?.is_some() {
        return Ok(());
    }
    copies::await_storage(run, tenant).await?;
    copies::forget_gone(run, tenant).await?;
    let mut left = copies::storage(db, tenant).await?;
    left.extend(
        Leftover::of_tenant(db, tenant).await?.iter().filter(|leftover| leftover.unwanted).map(Leftover::describe),
    );
    if left.is_empty() {
        return Ok(());
    }
    Err(Stop::Failed(format!("the tenant is purged, but these still hold its rows:{}", copies::lines(&left))))
}

async fn forget(run: &Run) -> Result<(), Stop> {
    run.write(
        sqlx::query("DELETE FROM tenants WHERE id = $1 AND state = 'purging' AND placement_id IS NULL")
            .bind(run.subject),
    )
    .await
}
