//! Suspending, resuming, deleting and undeleting.
//!
//! The request changes the catalog, which routers obey at once. The job then makes the logins agree with it.

use serde::Deserialize;
use tenantry_api_types::tenants::{Disposal, Tenant, TenantStatus};
use tenantry_catalog::{Code, Error, Result};
use tenantry_fleet::{clusters, leftovers, placements::StoredPlacement, tenants};
use tenantry_jobs::{Kind, Outcome, Stop, step};
use utoipa::IntoParams;

use super::{logins::set_logins, purge};
use crate::{
    context::Context,
    run::{Run, Workflow},
    storage, tenant_jobs,
};

pub(crate) static SUSPEND: Workflow = tenants::SUSPEND_TENANT.steps(&[step!("close-logins", set_logins)]);

pub(crate) static RESUME: Workflow = Kind::must_finish("resume-tenant").steps(&[step!("open-logins", set_logins)]);

pub(crate) static DELETE: Workflow = tenants::DELETE_TENANT.steps(&[step!("close-logins", set_logins)]);

pub(crate) static UNDELETE: Workflow = Kind::must_finish("undelete-tenant")
    .rescues()
    .steps(&[step!("catch-up", revive), step!("open-logins", set_logins)]);

pub async fn set_suspended(cx: &Context, name: &str, suspended: bool) -> Result<Outcome<Tenant>> {
    let mut tx = cx.db().begin().await?;
    let tenant = tenants::lock(&mut tx, name).await?;
    tenants::require_ready(&tenant)?;
    tenants::set_suspended(&mut *tx, tenant.id, suspended).await?;
    tenant_jobs::carry_out(&tenant, cx, tx, tenants::job_on(&tenant, if suspended { &SUSPEND } else { &RESUME })).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Deletion {
    /// Drop its storage and free its slug now, instead of after the grace period.
    #[serde(default)]
    pub purge: bool,
    /// Purge it without the last backup that is otherwise taken when there is a store.
    #[serde(default, rename = "noBackup")]
    pub no_backup: bool,
    /// What its purge does with storage that was adopted. Purging such a tenant now needs this; otherwise it is kept.
    #[param(inline)]
    adopted: Option<Disposal>,
}

pub async fn delete(cx: &Context, tenant: &str, deletion: Deletion) -> Result<Outcome<Tenant>> {
    if deletion.no_backup && !deletion.purge {
        return Err(Error::invalid("bad_options", "only a purge takes a backup, so only a purge can go without")
            .help("add --purge"));
    }

    let mut tx = cx.db().begin().await?;
    let tenant = tenants::lock(&mut tx, tenant).await?;
    match tenant.status {
        TenantStatus::Deleted | TenantStatus::Purging if deletion.purge => {}
        TenantStatus::Deleted => {}
        TenantStatus::Pending | TenantStatus::Rejected if !deletion.purge => {}
        // It has no storage to drop.
        TenantStatus::Pending | TenantStatus::Rejected => {
            tenants::remove_unapproved(tenant.id).execute(&mut *tx).await?;
            tx.commit().await?;
            return Ok(Outcome::Done(Tenant { status: TenantStatus::Purged, ..tenant }));
        }
        _ => tenants::require_ready(&tenant)?,
    }
    let is_adopted = leftovers::set_disposal(&mut tx, tenant.id, deletion.adopted.unwrap_or(Disposal::Keep)).await?;
    if is_adopted && deletion.purge && deletion.adopted.is_none() {
        return Err(Error::conflict(
            "adopted_storage",
            format!("tenantry did not make the storage of {}", tenant.slug),
        )
        .help("add --adopted keep to give it back to its former owners, or --adopted drop to drop it"));
    }
    if deletion.purge {
        return purge::now(&cx.jobs, tx, tenant, !deletion.no_backup).await;
    }
    tenants::delete(tenant.id, cx.fleet.server.fleet_settings().delete_grace).execute(&mut *tx).await?;
    match tenant_jobs::carry_out(&tenant, cx, tx, tenants::job_on(&tenant, &DELETE)).await {
        // With no grace period it may be gone already.
        Err(error) if error.is(Code::NotFound) => Ok(Outcome::Done(Tenant { status: TenantStatus::Purged, ..tenant })),
        result => result,
    }
}

pub async fn undelete(cx: &Context, tenant: &str) -> Result<Outcome<Tenant>> {
    let mut tx = cx.db().begin().await?;
    let tenant = tenants::lock(&mut tx, tenant).await?;
    if tenant.status != TenantStatus::Deleted {
        tenants::require_ready(&tenant)?;
        return Err(Error::conflict("not_deleted", format!("the tenant {} is not deleted", tenant.slug)));
    }

    tenants::cancel_purge(tenant.id).execute(&mut *tx).await?;
    leftovers::set_disposal(&mut tx, tenant.id, Disposal::Keep).await?;
    tenant_jobs::carry_out(&tenant, cx, tx, tenants::job_on(&tenant, &UNDELETE)).await
}

/// Runs the migrations that it has missed. If one fails it comes back all the same, like any tenant that is behind.
async fn revive(run: &Run) -> Result<(), Stop> {
    let mut tried = None;
    loop {
        let mut tx = run.tx().await?;
        let current = run.cx.fleet.releases.current(&mut tx).await?;
        let pinned = tenants::lock(&mut tx, &run.tenant().to_string()).await?.pinned;
        let stored = StoredPlacement::of_tenant(&mut *tx, run.tenant()).await?;
        // Migration is skipped if the cluster is down: the tenant must be undeleted before it can be restored
        // elsewhere.
        let is_down = match &stored {
            Some(stored) => clusters::is_down(&mut *tx, stored.cluster_id).await?,
            None => false,
        };
        let is_behind = |stored: &StoredPlacement| !stored.position.is_at(current.id);
        let Some(stored) =
            stored.filter(|stored| is_behind(stored) && !pinned && !is_down && tried != Some(current.id))
        else {
            tenants::undelete(&mut tx, run.tenant()).await?;
            return Ok(tx.commit().await?);
        };
        tx.rollback().await?;
        match storage::catch_up(run, &stored, &current).await? {
            Err(failure) if failure.is_transient() => return Err(failure.into()),
            _ => tried = Some(current.id),
        }
    }
}
