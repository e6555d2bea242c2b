//! Keeps each cluster stocked with a template and spares of the current release, and drops those of others.

use sqlx::{PgConnection, types::Json};
use tenantry_api_types::ids::{ClusterId, JobId, PlacementId};
use tenantry_catalog::Result;
use tenantry_fleet::{
    placements::{self, Order, Purpose, StoredPlacement},
    servers::FleetSettings,
};
use tenantry_jobs::{Kind, Step, Stop, step};
use tenantry_settings::Settings;
use tenantry_tenant_schema::{Isolation, TenantId};

use super::{clean_up, create_host, create_storage, run_migrations};
use crate::{
    context::Context,
    run::{Run, Workflow},
};

const BUILD: &[Step<Run>] = &[
    step!("create-host", create_host, undo: clean_up),
    step!("create-storage", create_storage),
    step!("migrate", run_migrations),
    step!("shelve", shelve),
];

pub(super) const AUTOMATIC: &str = "tenantry builds another by itself";

pub(crate) static BUILD_SPARE: Workflow = Kind::cancellable("build-spare").steps(BUILD).instead_of_retry(AUTOMATIC);

pub(crate) static BUILD_TEMPLATE: Workflow =
    Kind::cancellable("build-template").steps(BUILD).instead_of_retry(AUTOMATIC);

pub(crate) static DROP_UNUSED: Workflow = Kind::must_finish("drop-unused").steps(&[step!("drop-storage", clean_up)]);

/// Jobs started for one cluster and mode in one turn, so that the transaction stays short.
const MAX_BUILDS_AT_ONCE: i64 = 20;

pub(super) async fn shelve(run: &Run) -> Result<(), Stop> {
    let mut tx = run.tx().await?;
    placements::detach_all(&mut *tx, run.id).await?;
    run.point_of_no_return(&mut tx).await?;
    tx.commit().await?;
    run.catalog.upkeep_due.notify_one();
    Ok(())
}

/// Hands a job's leftover storage to a background job, for when waiting for its clean-up would hold things up.
pub(crate) async fn abandon(tx: &mut PgConnection, job: JobId) -> Result<()> {
    for stored in StoredPlacement::of_job(&mut *tx, job).await? {
        discard(tx, stored.id, "scratch storage").await?;
    }
    Ok(())
}

/// Queues the drop of a purged tenant's other storage: what a move has kept, and what a finished job has left.
pub(crate) async fn discard_unattended(tx: &mut PgConnection, tenant: TenantId) -> Result<()> {
    // Requires a finished job, not the absence of an unfinished one: after a lock wait, the row may name a job that
    // this statement's snapshot cannot see.
    let sql = "SELECT p.id, c.name FROM placements p JOIN clusters c ON c.id = cluster_id
               WHERE tenant_id = $1 AND purpose <> 'tenant'
                 AND (job_id IS NULL OR EXISTS (SELECT FROM jobs WHERE id = job_id AND finished_at IS NOT NULL))
               FOR UPDATE OF p";
    for (id, cluster) in sqlx::query_as::<_, (PlacementId, String)>(sql).bind(tenant).fetch_all(&mut *tx).await? {
        discard(tx, id, &cluster).await?;
    }
    Ok(())
}

async fn discard(tx: &mut PgConnection, id: PlacementId, label: &str) -> Result<()> {
    let job = DROP_UNUSED.job(label).at(id).in_background().enqueue(tx).await?;
    placements::retire(tx, id, job).await?;
    Ok(())
}

#[derive(sqlx::FromRow)]
struct Stock {
    id: ClusterId,
    name: String,
    templates: i64,
    ready_templates: i64,
    database_spares: i64,
    schema_spares: i64,
}

pub(crate) async fn is_rolling_out(settings: &Settings, tx: &mut PgConnection) -> Result<bool> {
    let sql = "SELECT FROM jobs WHERE kind = 'rollout' AND finished_at IS NULL AND status <> 'paused' AND due_at < now() + $1";
    Ok(sqlx::query(sql).bind(settings.lease).fetch_optional(tx).await?.is_some())
}

pub(crate) async fn restock(cx: &Context, tx: &mut PgConnection) -> Result<()> {
    discard_expired(tx).await?;
    // No restocking during a rollout: the release is about to change, and the rollout needs the connections.
    if is_rolling_out(&cx.settings, tx).await? {
        return Ok(());
    }
    let release_id = sqlx::query_scalar("SELECT release_id FROM platform").fetch_one(&mut *tx).await?;
    let settings = cx.fleet.server.read_fleet_settings(&mut *tx).await?;
    discard_stale(&settings, tx, release_id).await?;

    // A cluster where a build has just failed is left alone for a while.
    let sql = "SELECT c.id, c.name,
                      count(*) FILTER (WHERE purpose = 'template') AS templates,
                      count(*) FILTER (WHERE purpose = 'template' AND job_id IS NULL) AS ready_templates,
                      count(*) FILTER (WHERE purpose = 'spare' AND host_id IS NULL) AS database_spares,
                      count(*) FILTER (WHERE purpose = 'spare' AND host_id IS NOT NULL) AS schema_spares
               FROM clusters c LEFT JOIN placements ON cluster_id = c.id AND purpose <> 'tenant' AND release_id = $1
               WHERE NOT (removing OR cordoned OR dedicated) AND reachable
                 AND (SELECT jsonb_array_length(entries) FROM releases WHERE id = $1) > 0 AND c.name NOT IN (
                   SELECT label FROM jobs WHERE kind LIKE 'build-%' AND status = 'failed' AND finished_at > now() - interval '30s')
               GROUP BY c.id";
    let stocks: Vec<Stock> = sqlx::query_as(sql).bind(release_id).fetch_all(&mut *tx).await?;
    let spares = settings.spares;
    for stock in
        stocks.iter().filter(|stock| stock.templates == 0 || stock.database_spares.min(stock.schema_spares) < spares)
    {
        let release = cx.fleet.releases.get(tx, release_id).await?;
        let cloneable = release.is_cloneable();
        let confined = release.database_only().is_none();
        let wanted = [
            (&BUILD_TEMPLATE, Isolation::Database, i64::from(cloneable) - stock.templates),
            (
                &BUILD_SPARE,
                Isolation::Database,
                i64::from(!cloneable || stock.ready_templates > 0) * spares - stock.database_spares,
            ),
            (&BUILD_SPARE, Isolation::Schema, i64::from(confined) * spares - stock.schema_spares),
        ];
        // In turns, so that neither mode waits for all of the other's.
        for turn in 0..MAX_BUILDS_AT_ONCE {
            for (kind, isolation, _) in wanted.into_iter().filter(|(.., missing)| turn < *missing) {
                let limits = (kind.name == BUILD_SPARE.name).then_some(settings.limits);
                let purpose = if limits.is_some() { Purpose::Spare } else { Purpose::Template };
                let job = kind.job(&stock.name).at(stock.id).in_background().enqueue(tx).await?;
                Order { purpose, cluster: stock.id, isolation, release: &release, limits, copy_of: None }
                    .reserve(&cx.fleet, tx, job)
                    .await?;
            }
        }
    }
    Ok(())
}

/// Queues the drop of storage that moves have left, once its grace period ends or its tenant is purged.
async fn discard_expired(tx: &mut PgConnection) -> Result<()> {
    let sql = "SELECT p.id, c.name FROM placements p JOIN clusters c ON c.id = cluster_id
               WHERE purpose <> 'tenant' AND job_id IS NULL AND NOT removing
                 AND kept_until IS NOT NULL AND (kept_until <= now() OR kept_for IS NULL)
               LIMIT 100 FOR UPDATE OF p SKIP LOCKED";
    let expired: Vec<(PlacementId, String)> = sqlx::query_as(sql).fetch_all(&mut *tx).await?;
    for (id, cluster) in expired {
        discard(tx, id, &cluster).await?;
    }
    Ok(())
}

async fn discard_stale(settings: &FleetSettings, tx: &mut PgConnection, release_id: i64) -> Result<()> {
    // The template of a paused rollout's release will be needed.
    let sql = "SELECT p.id, c.name FROM placements p JOIN clusters c ON c.id = cluster_id
               WHERE NOT removing AND p.id IN (
                   SELECT id FROM (
                       SELECT *, row_number() OVER (PARTITION BY purpose, cluster_id, host_id IS NULL, release_id, limits ORDER BY id) AS nth
                       FROM placements WHERE purpose <> 'tenant' AND purpose <> 'lobby' AND job_id IS NULL AND kept_until IS NULL) shelved
                   WHERE CASE purpose
                       WHEN 'spare' THEN release_id <> $1 OR limits <> $2 OR nth > $3
                       ELSE nth > 1 OR release_id NOT IN (
                           SELECT $1 UNION ALL SELECT release_id FROM rollouts JOIN jobs USING (id) WHERE finished_at IS NULL)
                   END)
                 AND purpose <> 'tenant' AND job_id IS NULL
               FOR UPDATE OF p SKIP LOCKED";
    let stale = sqlx::query_as(sql).bind(release_id).bind(Json(settings.limits)).bind(settings.spares);
    let stale: Vec<(PlacementId, String)> = stale.fetch_all(&mut *tx).await?;
    for (id, cluster) in stale {
        if sqlx::query("SELECT FROM placements WHERE template_id = $1")
            .bind(id)
            .fetch_optional(&mut *tx)
            .await?
            .is_none()
        {
            discard(tx, id, &cluster).await?;
        }
    }
    Ok(())
}
