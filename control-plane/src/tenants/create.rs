//! Onboarding: claim a spare in one transaction, or else build the storage in a job.

use sqlx::{PgConnection, types::Json as Jsonb};
use tenantry_api_types::tenants::{NewTenant, Tenant, TenantStatus};
use tenantry_catalog::{Code, Error, ErrorKind, Result, input};
use tenantry_jobs::{Kind, Outcome, Stop, step};
use tenantry_tenant_schema::Isolation;
use uuid::Uuid;

use super::{profile::Profile, valid_labels, valid_name, valid_slug};
use crate::{
    access::features,
    app::App,
    clusters, people,
    placements::{self, Order, Purpose, StoredPlacement},
    releases::StoredRelease,
    run::{Run, Workflow},
};

pub static CREATE: Workflow<NewTenant> = Kind::cancellable("create-tenant")
    .steps(&[
        step!("reserve", reserve_again, undo: placements::clean_up),
        step!("create-host", placements::create_host),
        step!("create-storage", placements::create_storage),
        step!("migrate", placements::run_migrations),
        step!("activate", activate),
    ])
    .on_rollback(|tx, job| Box::pin(give_up(tx, job)));

/// The slug is free at once, even if the cluster is down and the clean-up has to wait. One that was approved
/// keeps its slug and its members, and can be approved again.
async fn give_up(tx: &mut PgConnection, job: Uuid) -> Result<()> {
    let sql = "WITH abandoned AS (UPDATE placements SET purpose = 'scratch' WHERE job_id = $1 RETURNING id),
              waiting AS (UPDATE tenants SET state = 'pending', placement_id = NULL WHERE placement_id IN (TABLE abandoned) AND request IS NOT NULL)
         DELETE FROM tenants WHERE placement_id IN (TABLE abandoned) AND request IS NULL";
    sqlx::query(sql).bind(job).execute(tx).await?;
    Ok(())
}

pub async fn create(app: &App, new: &NewTenant, idempotency_key: Option<&str>) -> Result<Outcome<Tenant>> {
    let new = validate(&new, app)?;
    let (id, job) = match (begin(app, &new, idempotency_key).await, idempotency_key) {
        (Err(error), Some(key)) if error.kind == ErrorKind::Conflict => {
            first_attempt(app, &new, key).await?.ok_or(error)?
        }
        (result, _) => result?,
    };
    tracing::Span::current().record("tenant_id", tracing::field::display(id));
    answer(app, id, job).await
}

pub(super) async fn answer(app: &App, id: Uuid, job: Option<Uuid>) -> Result<Outcome<Tenant>> {
    match job {
        Some(job) => super::after_job(app, id, job).await,
        None => Ok(Outcome::Done(super::get(app.db(), id).await?)),
    }
}

async fn begin(app: &App, new: &NewTenant, idempotency_key: Option<&str>) -> Result<(Uuid, Option<Uuid>)> {
    let (id, mut tx) = (Uuid::new_v4(), app.db().begin().await?);
    let job = register(new, app, &mut tx, id, idempotency_key).await?;
    if let Some(email) = &new.owner {
        people::add_first_owner(app, &mut tx, id, email).await?;
    }
    tx.commit().await?;
    Ok((id, job))
}

async fn attach(tx: &mut PgConnection, id: Uuid, placement: Uuid, ready: bool) -> Result<()> {
    let sql = "UPDATE tenants SET placement_id = $2, state = CASE WHEN $3 THEN 'ready' ELSE state END WHERE id = $1";
    sqlx::query(sql).bind(id).bind(placement).bind(ready).execute(tx).await?;
    Ok(())
}

/// What an earlier request with this key has started.
async fn first_attempt(app: &App, new: &NewTenant, key: &str) -> Result<Option<(Uuid, Option<Uuid>)>> {
    let sql = "SELECT t.id, CASE state WHEN 'provisioning' THEN job_id END, created_by
               FROM tenants t LEFT JOIN placements p ON p.id = placement_id WHERE idempotency_key = $1";
    match sqlx::query_as(sql).bind(key).fetch_optional(app.db()).await? {
        Some((id, job, Jsonb::<NewTenant>(first))) if first == new.impersonal() => Ok(Some((id, job))),
        Some(_) => Err(Error::invalid("idempotency_key_taken", "this Idempotency-Key was used for another request")
            .help("make a new key for each tenant")),
        None => Ok(None),
    }
}

/// The request has done this already, unless the job is being retried after its undo.
async fn reserve_again(run: &Run) -> Result<(), Stop> {
    if StoredPlacement::of_tenant(run.db(), run.subject).await?.is_some() {
        return Ok(());
    }
    let (new, mut tx) = (CREATE.input(run)?, run.tx().await?);
    if new.pending {
        return Err(Stop::Failed(format!("approve it again instead, with `tenantry tenant approve {}`", new.slug)));
    }
    insert(&new, &mut tx, run.subject, None).await?;
    let release = run.app.releases.current(&mut tx).await?;
    let placement = storage_order(&new, &run.app, &mut tx, &release).await?.reserve(&run.app, &mut tx, run.id).await?;
    attach(&mut tx, run.subject, placement, false).await?;
    Ok(tx.commit().await?)
}

/// A rollout may have brought a new release in the meantime. It migrates only ready tenants, so we must.
async fn activate(run: &Run) -> Result<(), Stop> {
    loop {
        let mut tx = run.tx().await?;
        let current = run.app.releases.current(&mut tx).await?;
        let Some(stored) = StoredPlacement::of_job(&mut *tx, run.id).await?.pop() else {
            let status = super::get(&mut *tx, run.subject).await?.status;
            return if status == TenantStatus::Provisioning {
                Err(Stop::Failed("its storage is gone".into()))
            } else {
                Ok(())
            };
        };
        if stored.position.is_at(current.id) {
            sqlx::query("UPDATE placements SET job_id = NULL WHERE id = $1").bind(stored.id).execute(&mut *tx).await?;
            attach(&mut tx, run.subject, stored.id, true).await?;
            run.point_of_no_return(&mut tx).await?;
            return Ok(tx.commit().await?);
        }
        tx.rollback().await?;
        placements::catch_up(run, &stored, &current).await??;
    }
}

/// The same request, in the form that is stored.
pub fn validate(new: &NewTenant, app: &App) -> Result<NewTenant> {
    let slug = valid_slug(app, &new.slug)?.to_string();
    profile(&new).check()?;
    Ok(NewTenant {
        name: Some(valid_name(new.name.as_ref().unwrap_or(&slug))?),
        isolation: Some(new.isolation.unwrap_or(app.fleet_settings().isolation)),
        cluster: new.cluster.as_ref().map(|name| input::plain_name("cluster name", name)).transpose()?,
        region: new.region.as_ref().map(|region| input::plain_name("region", region)).transpose()?,
        labels: valid_labels(&new.labels)?,
        owner: new.owner.as_deref().map(people::valid_email).transpose()?,
        slug,
        ..new.clone()
    })
}

pub fn profile(new: &NewTenant) -> Profile<'_> {
    Profile { code: &new.code, branding: &new.branding, settings: &new.settings }
}

/// Chooses its cluster, and refuses if the release cannot run in its mode.
pub async fn storage_order<'a>(
    new: &NewTenant,
    app: &App,
    tx: &mut PgConnection,
    release: &'a StoredRelease,
) -> Result<Order<'a>> {
    let isolation = new.isolation.unwrap_or(app.fleet_settings().isolation);
    if let Some(reason) = release.database_only().filter(|_| isolation == Isolation::Schema) {
        return Err(Error::invalid(
            "database_only",
            format!("{reason}, so a schema tenant cannot run the current release"),
        )
        .help("use --isolation database, or write the migrations without naming a schema"));
    }
    let cluster = clusters::choose(tx, new.cluster.as_deref(), new.region.as_deref()).await?;
    Ok(Order {
        purpose: Purpose::Tenant,
        cluster,
        isolation,
        release,
        limits: Some(app.fleet_settings().limits),
        copy_of: None,
    })
}

/// Gives it a spare, or else a job that builds its storage.
pub async fn provide_storage(new: &NewTenant, app: &App, tx: &mut PgConnection, id: Uuid) -> Result<Option<Uuid>> {
    let release = app.releases.current(tx).await?;
    let order = storage_order(&new, app, tx, &release).await?;
    let (placement, job) = match placements::claim_spare(tx, &order).await? {
        Some(spare) => (spare, None),
        None => {
            let job = CREATE.job(&new.slug).on(id).at(order.cluster).with(new.impersonal()).enqueue(tx).await?;
            (order.reserve(app, tx, job).await?, Some(job))
        }
    };
    attach(tx, id, placement, job.is_none()).await?;
    Ok(job)
}

/// Takes the slug. The tenant has no storage yet.
pub async fn insert(new: &NewTenant, tx: &mut PgConnection, id: Uuid, idempotency_key: Option<&str>) -> Result<()> {
    let sql = "INSERT INTO tenants (id, slug, name, state, region, labels, idempotency_key, created_by, kind, request)
               VALUES ($1, $2, $3, CASE WHEN $9 IS NULL THEN 'provisioning' ELSE 'pending' END, $4, $5, $6, $7, $8, $9::jsonb)";
    let insert = sqlx::query(sql).bind(id).bind(&new.slug).bind(&new.name).bind(&new.region).bind(&new.labels);
    let insert = insert
        .bind(idempotency_key)
        .bind(idempotency_key.map(|_| Jsonb(new.impersonal())))
        .bind(new.kind.unwrap_or_default());
    match insert.bind(new.pending.then(|| Jsonb(new.impersonal()))).execute(&mut *tx).await.map_err(Error::from) {
        Err(error) if error.is(Code::SlugTaken) => {
            return Err(Error::conflict(Code::SlugTaken, format!("the slug \"{}\" is taken", new.slug))
                .help("choose another; a deleted tenant keeps its slug until it is purged"));
        }
        result => result?,
    };
    profile(&new).store(tx, id).await?;
    features::change_types(tx, id, &new.types, &[]).await
}

/// Adds the tenant, and returns its job unless it is pending or a spare has made that needless.
pub async fn register(
    new: &NewTenant,
    app: &App,
    tx: &mut PgConnection,
    id: Uuid,
    idempotency_key: Option<&str>,
) -> Result<Option<Uuid>> {
    insert(new, tx, id, idempotency_key).await?;
    if new.pending { Ok(None) } else { provide_storage(&new, app, tx, id).await }
}
