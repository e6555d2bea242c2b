//! Onboarding: claim a spare in one transaction, or else build the storage in a job.

use sqlx::{PgConnection, types::Json as Jsonb};
use tenantry_api_types::{
    ids::JobId,
    tenants::{NewTenant, Tenant, TenantStatus},
};
use tenantry_catalog::{Catalog, Error, ErrorKind, Result};
use tenantry_fleet::{
    placements::{Order, Purpose, StoredPlacement, put_in_use, retire_of_job},
    tenants::{self, insert, register, storage_order, validate},
};
use tenantry_identity::members;
use tenantry_jobs::{Outcome, Stop, step};
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

use crate::{
    context::Context,
    run::{Run, Workflow},
    storage, tenant_jobs,
};

pub(crate) static CREATE: Workflow<NewTenant> = tenants::CREATE_TENANT
    .steps(&[
        step!("reserve", reserve_again, undo: storage::clean_up),
        step!("create-host", storage::create_host),
        step!("create-storage", storage::create_storage),
        step!("migrate", storage::run_migrations),
        step!("activate", activate),
    ])
    .on_rollback(|run, tx| Box::pin(on_rollback(run, tx)));

pub async fn create(cx: &Context, new: &NewTenant, idempotency_key: Option<&str>) -> Result<Outcome<Tenant>> {
    let new = validate(new, &cx.fleet)?;
    let (id, job) = match (begin(cx, &new, idempotency_key).await, idempotency_key) {
        (Err(error), Some(key)) if error.kind == ErrorKind::Conflict => {
            first_attempt(&cx.catalog, &new, key).await?.ok_or(error)?
        }
        (result, _) => result?,
    };
    tracing::Span::current().record("tenant_id", tracing::field::display(id));
    answer(cx, id, job).await
}

pub(super) async fn answer(cx: &Context, id: TenantId, job: Option<JobId>) -> Result<Outcome<Tenant>> {
    match job {
        Some(job) => tenant_jobs::after_job(cx, id, job).await,
        None => Ok(Outcome::Done(tenants::get(cx.db(), id).await?)),
    }
}

async fn begin(cx: &Context, new: &NewTenant, idempotency_key: Option<&str>) -> Result<(TenantId, Option<JobId>)> {
    let id = TenantId::from(Uuid::new_v4());
    let mut tx = cx.db().begin().await?;
    let job = register(new, &cx.fleet, &mut tx, id, idempotency_key).await?;
    if let Some(email) = &new.owner {
        members::add_first_owner(&cx.identity, &mut tx, id, email).await?;
    }
    tx.commit().await?;
    Ok((id, job))
}

/// What an earlier request with this key has started.
async fn first_attempt(catalog: &Catalog, new: &NewTenant, key: &str) -> Result<Option<(TenantId, Option<JobId>)>> {
    let sql = "SELECT t.id, CASE state WHEN 'provisioning' THEN job_id END, created_by
               FROM tenants t LEFT JOIN placements p ON p.id = placement_id WHERE idempotency_key = $1";
    match sqlx::query_as(sql).bind(key).fetch_optional(catalog.db()).await? {
        Some((id, job, Jsonb::<NewTenant>(first))) if first == new.without_owner() => Ok(Some((id, job))),
        Some(_) => Err(Error::invalid("idempotency_key_taken", "this Idempotency-Key was used for another request")
            .help("make a new key for each tenant")),
        None => Ok(None),
    }
}

/// The request has reserved the storage already, unless the job is being retried after a rollback.
async fn reserve_again(run: &Run) -> Result<(), Stop> {
    if StoredPlacement::of_tenant(run.db(), run.tenant()).await?.is_some() {
        return Ok(());
    }
    let new = CREATE.input(run)?;
    let mut tx = run.tx().await?;
    if new.pending {
        return Err(Stop::Failed(format!("approve it again instead, with `tenantry tenant approve {}`", new.slug)));
    }
    insert(&new, &mut tx, run.tenant(), None).await?;
    let release = run.cx.fleet.releases.current(&mut tx).await?;
    let placement =
        storage_order(&new, &run.cx.fleet, &mut tx, &release).await?.reserve(&run.cx.fleet, &mut tx, run.id).await?;
    tenants::attach(run.tenant(), placement).execute(&mut *tx).await?;
    Ok(tx.commit().await?)
}

/// Opens the tenant, first migrating it if a new release has come out meanwhile: rollouts skip tenants not yet ready.
async fn activate(run: &Run) -> Result<(), Stop> {
    let mut tried = None;
    loop {
        let mut tx = run.tx().await?;
        let current = run.cx.fleet.releases.current(&mut tx).await?;
        let Some(stored) = StoredPlacement::of_job(&mut *tx, run.id).await?.pop() else {
            let status = tenants::get(&mut *tx, run.tenant()).await?.status;
            return if status == TenantStatus::Provisioning {
                Err(Stop::Failed("its storage is gone".into()))
            } else {
                Ok(())
            };
        };
        if stored.position.is_at(current.id) {
            put_in_use(&mut tx, stored.id, None).await?;
            tenants::open(run.tenant(), stored.id).execute(&mut *tx).await?;
            run.point_of_no_return(&mut tx).await?;
            return Ok(tx.commit().await?);
        }
        if stored.position.base_release_id.is_none() {
            tx.rollback().await?;
            storage::create(run, &stored).await?;
            storage::migrate_new(run, &stored).await?;
        } else if tried.replace(current.id) != Some(current.id) {
            tx.rollback().await?;
            storage::catch_up(run, &stored, &current).await??;
        } else {
            // Files do not take it there, as when the release has a new command. New storage needs none.
            storage::abandon(&mut tx, run.id).await?;
            let (cluster, isolation, limits) = (stored.cluster_id, stored.placement().isolation(), stored.limits());
            let order =
                Order { purpose: Purpose::Tenant, cluster, isolation, release: &current, limits, copy_of: None };
            let placement = order.reserve(&run.cx.fleet, &mut tx, run.id).await?;
            tenants::attach(run.tenant(), placement).execute(&mut *tx).await?;
            tx.commit().await?;
        }
    }
}

/// Frees the slug at once, even if the cleanup must wait for the cluster. An approved tenant goes back to pending.
async fn on_rollback(run: &Run, tx: &mut PgConnection) -> Result<(), Stop> {
    for placement in retire_of_job(tx, run.id).await? {
        tenants::give_up(tx, placement).await?;
    }
    Ok(())
}
