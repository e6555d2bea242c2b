//! Restoring and cloning. The copy is built beside whatever is live, checked, migrated, and only then switched in.

use std::sync::Arc;

use axum::{extract::State, http::StatusCode};
use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use tenantry_ops::copy::Source;
use tenantry_tenant_schema::Isolation;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{
    Backup, Owner,
    manifest::{Contents, TenantRecord},
    retire,
    stores::{MAIN, Vault, purged_key},
    unpack::{self, Target},
};
use crate::{
    api::{Data, Json, Outcome, Path},
    app::App,
    clusters,
    error::{ApiError, Result},
    jobs::{self, Job, Kind, Run, Stop, step},
    placements::{self, Migrator, Order, Purpose, StoredPlacement},
    tenants::{self, NewTenant, Tenant, TenantStatus},
};

pub static RESTORE: Kind = Kind {
    on_giving_up: Some(
        "DELETE FROM tenants WHERE id = (SELECT subject FROM jobs WHERE id = $1) AND state = 'provisioning'",
    ),
    ..Kind::attempt(
        "restore-tenant",
        &[
            step!("copy", copy, undo: placements::clean_up),
            step!("switch", switch),
            step!("close-old-storage", retire::close),
            step!("tell-store", unmark_purged),
        ],
    )
};

/// Where a restore or a clone goes.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Destination {
    /// For a restore: the backup's id. The newest if absent.
    #[arg(skip)]
    pub backup: Option<Uuid>,
    /// The slug of a new tenant. A restore without one is in place.
    #[arg(skip)]
    #[serde(rename = "as")]
    pub new_slug: Option<String>,
    /// Where to put it [default: where the tenant is]
    #[arg(long, value_name = "NAME")]
    pub cluster: Option<String>,
    /// `database` or `schema` [default: as the tenant is]
    #[arg(long, value_name = "MODE")]
    #[schema(value_type = Option<String>)]
    pub isolation: Option<Isolation>,
    /// Leave the copy at its own version, for data that a later migration fails on
    #[arg(long)]
    pub no_migrate: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Input {
    pub backup_id: Option<Uuid>,
    /// For a clone. With neither this nor a backup, the tenant starts empty.
    pub source_id: Option<Uuid>,
    /// What it is to be. The job's subject is its id.
    pub tenant: TenantRecord,
    pub cluster: Uuid,
    pub migration: Migration,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) enum Migration {
    Required,
    /// If it fails, the tenant is switched in all the same, and is behind.
    Tried,
    Skipped,
}

/// Restore a tenant from a backup, in place or as a new tenant
#[utoipa::path(post, path = "/v1/tenants/{tenant}/restore", tag = "backups",
    responses((status = OK, body = Data<Tenant>), (status = ACCEPTED, body = Data<Job>)))]
pub(super) async fn restore_tenant(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Json(to): Json<Destination>,
) -> Result<Outcome<Tenant>> {
    app.stores.require()?;
    let owner = Owner::find(&app, &tenant).await?;
    let backup = Backup::choose(app.db(), &owner, to.backup).await?;
    let record = match &owner.tenant {
        Some(tenant) if to.new_slug.is_none() || tenant.status == TenantStatus::Provisioning => {
            tenant.require_ready().and(TenantRecord::of(app.db(), owner.id).await)?
        }
        Some(_) => TenantRecord::of(app.db(), owner.id).await?,
        None => TenantRecord { deleted: false, ..backup.manifest(&app).await.map_err(Stop::into_refusal)?.1.tenant },
    };
    start(&app, record, to, Some(backup.id), None).await
}

/// Copy a tenant as it is now into a new tenant
#[utoipa::path(post, path = "/v1/tenants/{tenant}/clone", tag = "tenants",
    responses((status = OK, body = Data<Tenant>), (status = ACCEPTED, body = Data<Job>)))]
pub(super) async fn clone_tenant(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Json(to): Json<Destination>,
) -> Result<Outcome<Tenant>> {
    if to.new_slug.is_none() || to.backup.is_some() {
        return Err(ApiError::invalid("bad_destination", "a clone takes the new slug in `as`, and no backup"));
    }
    let source = Tenant::find(app.db(), &tenant).await?;
    source.require_ready()?;
    start(&app, TenantRecord::of(app.db(), source.id).await?, to, None, Some(source.id)).await
}

async fn start(
    app: &App,
    mut tenant: TenantRecord,
    to: Destination,
    backup_id: Option<Uuid>,
    source_id: Option<Uuid>,
) -> Result<Outcome<Tenant>> {
    let mut tx = app.db().begin().await?;
    tenant.isolation = to.isolation.unwrap_or(tenant.isolation);
    if let Some(slug) = to.new_slug {
        // It has the data and its region, and nothing else of the original.
        let new = NewTenant { slug, region: tenant.region.clone(), ..NewTenant::default() }.validate(app)?;
        let (id, name, slug) = (Uuid::new_v4(), new.slug.clone(), new.slug.clone());
        new.insert(&mut tx, id, None).await?;
        let (labels, domains) = (Vec::new(), Vec::new());
        tenant = TenantRecord {
            id,
            slug,
            name,
            labels,
            domains,
            suspended: false,
            deleted: false,
            pinned: false,
            backup_policy: None,
            ..tenant
        };
    }
    tenant.insert(&mut tx).await?;
    Tenant::lock(&mut tx, &tenant.id.to_string()).await?;
    let cluster = match &to.cluster {
        Some(name) => clusters::choose(&mut tx, Some(name), tenant.region.as_deref()).await?,
        None => clusters::prefer(&mut tx, &tenant.cluster, tenant.region.as_deref()).await?,
    };
    let (id, migration) = (tenant.id, if to.no_migrate { Migration::Skipped } else { Migration::Required });
    let job = RESTORE
        .job(&tenant.slug)
        .on(id)
        .with(Input { backup_id, source_id, tenant, cluster, migration })
        .enqueue(&mut tx)
        .await?;
    tx.commit().await?;
    let outcome = Tenant::after(app, id, job, StatusCode::OK).await?;
    // The restore is done whatever becomes of the old storage, but its backup should be listed by the time we answer.
    if let Some(retiring) = retire::started_by(app, job).await? {
        let _ = jobs::settle(app, retiring).await;
    }
    Ok(outcome)
}

async fn copy(run: &Run) -> Result<(), Stop> {
    let (app, Input { backup_id, source_id, tenant, cluster, .. }) = (&run.app, run.input()?);
    // The request has done this already, unless the job is being retried after its undo.
    let mut tx = run.tx().await?;
    tenant.insert(&mut tx).await?;
    tx.commit().await?;
    let target = Target {
        cluster,
        isolation: tenant.isolation,
        alone: false,
        limits: tenant.limits.unwrap_or(app.settings.limits()),
    };
    match (backup_id, source_id) {
        (Some(id), _) => {
            let (vault, manifest) = Backup::get(app.db(), id).await?.manifest(app).await?;
            unpack::from_store(run, &vault, &manifest, &target).await?;
        }
        (None, Some(id)) => copy_live(run, id, &target).await?,
        (None, None) => return start_empty(run, &target).await,
    }
    // The planner knows nothing of rows that have just been loaded.
    let (stored, cluster) = (placements::reserved(run).await?, run.cluster(cluster).await?);
    Ok(tenantry_ops::copy::analyse(&*Migrator::new(app, &cluster).own_session(&stored).await?, &stored.placement())
        .await?)
}

async fn start_empty(run: &Run, target: &Target) -> Result<(), Stop> {
    placements::clean_up(run).await?;
    let release = run.app.releases.current(&mut *run.app.db().acquire().await?).await?;
    let (cluster, isolation, limits) = (target.cluster, target.isolation, Some(target.limits));
    placements::build_for_job(
        run,
        Order { purpose: Purpose::Scratch, cluster, isolation, release: &release, limits, copy_of: None },
    )
    .await?;
    placements::run_migrations(run).await
}

/// Needs three connections: the snapshot's, `pg_dump`'s and the target's.
async fn copy_live(run: &Run, source_id: Uuid, target: &Target) -> Result<(), Stop> {
    let source = StoredPlacement::of_tenant(run.app.db(), source_id)
        .await?
        .ok_or_else(|| Stop::Failed("the tenant has been purged".into()))?;
    let placement = source.placement();

    let stored = unpack::prepare(run, &placement.schema, source.position.release_id, target).await?;

    // Two jobs that each held one cluster and wanted the other would wait for ever, so they go in order.
    let (from, to) = match source.cluster_id.cmp(&target.cluster) {
        std::cmp::Ordering::Equal => (run.cluster_with(target.cluster, 3).await?, None),
        std::cmp::Ordering::Less => {
            (run.cluster_with(source.cluster_id, 2).await?, Some(run.cluster(target.cluster).await?))
        }
        std::cmp::Ordering::Greater => {
            let to = run.cluster(target.cluster).await?;
            (run.cluster_with(source.cluster_id, 2).await?, Some(to))
        }
    };
    let reader = Source::open(&from, &placement).await?;
    let snapshot = reader.snapshot().await?;
    let contents =
        Contents::describe(&run.app, source.id, reader.origin.clone(), &snapshot, snapshot.digests().await?).await?;
    unpack::fill(run, to.as_ref().unwrap_or(&from), &stored, &contents, Box::pin(reader.dump(Some(&snapshot)).await?))
        .await
}

/// Migrates the copy, again if a rollout overtakes it, and makes it the tenant's storage.
async fn switch(run: &Run) -> Result<(), Stop> {
    let (app, input, mut tried) = (&run.app, run.input::<Input>()?, None);
    loop {
        let Some(stored) = StoredPlacement::of_job(app.db(), run.id).await?.pop() else { return Ok(()) };
        let mut tx = run.tx().await?;
        let current = app.releases.current(&mut tx).await?;
        let old = StoredPlacement::of_tenant(&mut *tx, run.subject).await?;
        // A pinned tenant goes no further than it was, and a canary not back.
        let goal = match &old {
            Some(old) if input.tenant.pinned || old.position.applied > current.length() => old.position.base_release_id,
            None if input.tenant.pinned => None,
            _ => Some(current.id),
        };
        let goal = match goal.filter(|goal| {
            input.migration != Migration::Skipped && tried != Some(*goal) && !stored.position.is_at(*goal)
        }) {
            Some(goal) => {
                Some(app.releases.get(&mut tx, goal).await?).filter(|goal| stored.position.applied <= goal.length())
            }
            None => None,
        };
        let Some(goal) = goal else {
            put_in_place(run, &mut tx, &input, &stored, old).await?;
            return Ok(tx.commit().await?);
        };
        tx.rollback().await?;
        match placements::catch_up(run, &stored, &goal).await? {
            Err(failure) if failure.is_transient() => return Err(failure.into()),
            Err(failure) if input.migration == Migration::Required => {
                return Err(Stop::Failed(format!(
                    "the copy could not be migrated: {failure}; --no-migrate leaves it at its own version"
                )));
            }
            _ => tried = Some(goal.id),
        }
    }
}

async fn put_in_place(
    run: &Run,
    tx: &mut PgConnection,
    input: &Input,
    new: &StoredPlacement,
    old: Option<StoredPlacement>,
) -> Result<(), Stop> {
    let sql = "UPDATE tenants SET placement_id = $2, state = CASE WHEN state <> 'provisioning' THEN state WHEN $3 THEN 'deleted' ELSE 'ready' END,
                                  purge_at = CASE WHEN state = 'provisioning' AND $3 THEN now() + $4 ELSE purge_at END
               WHERE id = $1 AND state <> 'purging' RETURNING status";
    let update = sqlx::query_scalar(sql)
        .bind(run.subject)
        .bind(new.id)
        .bind(input.tenant.deleted)
        .bind(run.app.settings.delete_grace);
    let status: TenantStatus =
        update.fetch_optional(&mut *tx).await?.ok_or_else(|| Stop::Failed("the tenant is being purged".into()))?;
    let limits = old.as_ref().and_then(StoredPlacement::limits).or(new.limits()).map(sqlx::types::Json);
    sqlx::query("UPDATE placements SET purpose = 'tenant', job_id = NULL, limits = $2 WHERE id = $1")
        .bind(new.id)
        .bind(limits)
        .execute(&mut *tx)
        .await?;
    if status != TenantStatus::Active {
        tenants::SUSPEND.job(&input.tenant.slug).on(run.subject).enqueue(tx).await?;
    }
    if let Some(old) = old {
        retire::start(tx, &input.tenant, &old, run.id, input.backup_id).await?;
    }
    run.point_of_no_return(tx).await
}

/// A purged tenant that is restored must be recovered like any other.
async fn unmark_purged(run: &Run) -> Result<(), Stop> {
    if run.input::<Input>()?.backup_id.is_some()
        && let Some(vault) = Vault::if_ours(&run.app, MAIN).await?
    {
        vault.store.delete(&purged_key(run.subject)).await?;
    }
    Ok(())
}
