//! Compares what tenants hold with what their migrations give an empty database.
//!
//! The reference is built alone in a database, where no neighbour's objects can mislead a migration.

use std::{collections::HashMap, sync::Arc};

use axum::{extract::State, http::StatusCode};
use chrono::{DateTime, Utc};
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sqlx::{PgConnection, types::Json as Jsonb};
use tenantry_tenant_schema::{Host, Shape};
use utoipa::ToSchema;
use uuid::Uuid;

use super::Selection;
use crate::{
    api::{Data, Json, Outcome},
    app::App,
    error::Result,
    jobs::{self, Job, Kind, Run, Stop, step},
    placements::{self, Migrator, PlacedTenant, Position, StoredPlacement, by_database},
    rollouts,
};

pub static CHECK_DRIFT: Kind = Kind::attempt("check-drift", &[step!("compare", compare, undo: placements::clean_up)]);

const PARALLEL: usize = 4;
const MAX_DIFFERENCES: usize = 200;

/// The output of a `check-drift` job.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct DriftReport {
    pub checked: i64,
    pub drifted: Vec<Drifted>,
    pub unchecked: Vec<Unchecked>,
}

#[derive(Serialize, Deserialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct Drifted {
    pub slug: String,
    pub differences: Vec<String>,
    pub checked_at: DateTime<Utc>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Unchecked {
    pub slug: String,
    pub reason: String,
}

/// List the tenants that had drifted when they were last checked
#[utoipa::path(get, path = "/v1/drift", tag = "fleet", responses((status = OK, body = Data<Vec<Drifted>>)))]
pub(super) async fn last_drift(State(app): State<Arc<App>>) -> Result<Data<Vec<Drifted>>> {
    let sql = "SELECT slug, drift AS differences, drift_checked_at AS checked_at FROM tenants JOIN placements p ON p.id = placement_id
               WHERE state = 'ready' AND drift <> '{}' ORDER BY slug";
    Ok(sqlx::query_as(sql).fetch_all(app.db()).await?.into())
}

/// Check tenants for drift now
#[utoipa::path(post, path = "/v1/drift", tag = "fleet", responses((status = OK, body = Data<DriftReport>), (status = ACCEPTED, body = Data<Job>)))]
pub(super) async fn check_drift(
    State(app): State<Arc<App>>,
    Json(selection): Json<Selection>,
) -> Result<Outcome<serde_json::Value>> {
    if !selection.tenants.is_empty() || selection.label.is_some() {
        selection.resolve(app.db()).await?;
    }
    jobs::output_of(&app, CHECK_DRIFT.job("on request").with(selection), StatusCode::OK).await
}

/// Queues a check of every tenant. It starts after a moment, so that several rollouts in a row need only one.
pub async fn check_drift_soon(tx: &mut PgConnection) -> Result<()> {
    let queued = "SELECT FROM jobs WHERE kind = 'check-drift' AND background AND finished_at IS NULL AND epoch = 0";
    if sqlx::query(queued).fetch_optional(&mut *tx).await?.is_none() {
        let id = CHECK_DRIFT.job("of the fleet").with(Selection::default()).in_background().enqueue(tx).await?;
        sqlx::query("UPDATE jobs SET due_at = now() + interval '3s' WHERE id = $1").bind(id).execute(tx).await?;
    }
    Ok(())
}

/// The way that a tenant came: a whole release, and then perhaps the start of another.
fn path(position: &Position) -> String {
    match position.base_release_id {
        Some(base) if !position.complete => format!("{base}+{}:{}", position.release_id, position.applied),
        _ => position.release_id.to_string(),
    }
}

/// Expected shapes by cluster and path, or why one is not to be had.
type References = HashMap<(Uuid, String), Result<Shape, String>>;

fn tolerate<T>(result: Result<T, Stop>) -> Result<Result<T, String>, Stop> {
    match result {
        Err(Stop::Failed(cause) | Stop::Trouble(cause)) => Ok(Err(cause)),
        result => result.map(Ok),
    }
}

async fn compare(run: &Run) -> Result<(), Stop> {
    let tenants = run.input::<Selection>()?.resolve(run.app.db()).await?;
    let (tenants, moving): (Vec<_>, Vec<_>) =
        tenants.into_iter().partition(|tenant| tenant.stored.position.applied == tenant.stored.position.maybe_applied);
    let unchecked = moving.into_iter().map(|tenant| Unchecked { slug: tenant.slug, reason: MOVING.into() }).collect();
    let report = Mutex::new(DriftReport { unchecked, ..DriftReport::default() });

    let mut references = References::new();
    for PlacedTenant { stored, .. } in &tenants {
        if let std::collections::hash_map::Entry::Vacant(entry) =
            references.entry((stored.cluster_id, path(&stored.position)))
        {
            entry.insert(tolerate(reference(run, stored).await)?);
        }
    }
    let mut tx = run.tx().await?;
    placements::abandon(&mut tx, run.id).await?;
    tx.commit().await?;

    let queue = Mutex::new(by_database(tenants).into_iter());
    let next = || queue.lock().next();
    let work = async || {
        let mut found = Vec::new();
        while let Some(group) = next() {
            let shapes = tolerate(read_shapes(run, &group).await)?;
            found.extend(group.into_iter().enumerate().map(|(index, tenant)| {
                let expected = &references[&(tenant.stored.cluster_id, path(&tenant.stored.position))];
                let pair = expected.as_ref().and_then(|expected| Ok((&shapes.as_ref()?[index], expected)));
                (tenant, pair.map(|(actual, expected)| describe(actual, expected)).map_err(Clone::clone))
            }));
            if found.len() >= 100 {
                save(run, std::mem::take(&mut found), &report).await?;
            }
        }
        save(run, found, &report).await
    };
    try_join_all((0..PARALLEL).map(|_| work())).await?;
    let mut report = report.into_inner();
    report.drifted.sort_by(|left, right| left.slug.cmp(&right.slug));
    run.set_output(report).await
}

const MOVING: &str = "it is being migrated, or its last migration was interrupted";

fn describe(actual: &Shape, expected: &Shape) -> Vec<String> {
    let differences = actual.differences(expected);
    let more =
        differences.len().checked_sub(MAX_DIFFERENCES).filter(|more| *more > 0).map(|more| format!("and {more} more"));
    differences.iter().take(MAX_DIFFERENCES).map(ToString::to_string).chain(more).collect()
}

/// What a placement should look like. If the catalog does not know yet, an empty tenant is taken the same way.
async fn reference(run: &Run, like: &StoredPlacement) -> Result<Shape, Stop> {
    let (position, path) = (&like.position, path(&like.position));
    let sql = "SELECT shape FROM shapes, clusters WHERE path = $1 AND id = $2 AND major_version = (capabilities->>'version')::integer / 10000";
    let known = || sqlx::query_scalar::<_, Jsonb<Shape>>(sql).bind(&path).bind(like.cluster_id);
    if let Some(shape) = known().fetch_optional(run.app.db()).await? {
        return Ok(shape.0);
    }
    let base = run.release(position.base_release_id.unwrap_or(position.release_id)).await?;
    let partial = run.release(position.release_id).await?.prefix(position.applied as usize);
    let empty = rollouts::empty_tenant(run, like.cluster_id, &base).await?;
    {
        let cluster = run.cluster(like.cluster_id).await?;
        Migrator::new(&run.app, &cluster).migrate(&empty, &base).await?;
        if !position.complete {
            Migrator::new(&run.app, &cluster).migrate(&empty, &partial).await?;
        }
    }
    rollouts::store_shape(run, &empty, &path).await?;
    placements::drop_one(run, &empty).await?;
    Ok(known().fetch_one(run.app.db()).await?.0)
}

async fn read_shapes(run: &Run, group: &[PlacedTenant]) -> Result<Vec<Shape>, Stop> {
    let first = &group[0].stored;
    let cluster = run.cluster(first.cluster_id).await?;
    let session = match first.host_id {
        Some(host) => cluster.host_migrator(Host(host), &placements::host_password(&run.app, host).await?.0).await?,
        None => Migrator::new(&run.app, &cluster).own_session(first).await?,
    };
    let placements: Vec<_> = group.iter().map(|tenant| tenant.stored.placement()).collect();
    Ok(Shape::read(&session, &placements.iter().collect::<Vec<_>>()).await?)
}

/// A finding counts only if the tenant is still where it was, since a rollout may have overtaken the check.
async fn save(
    run: &Run,
    found: Vec<(PlacedTenant, Result<Vec<String>, String>)>,
    report: &Mutex<DriftReport>,
) -> Result<(), Stop> {
    let rows: Vec<_> = (found.iter())
        .filter_map(|(PlacedTenant { stored, .. }, drift)| {
            let Position { release_id, applied, complete, .. } = stored.position;
            Some(serde_json::json!({ "id": stored.id, "release_id": release_id, "applied": applied, "complete": complete, "drift": drift.as_ref().ok()? }))
        })
        .collect();
    let sql = "UPDATE placements p SET drift = r.drift, drift_checked_at = now() FROM jsonb_populate_recordset(NULL::placements, $1) r
               WHERE p.id = r.id AND p.purpose = 'tenant'
                 AND (p.release_id, p.applied, p.maybe_applied, p.complete) = (r.release_id, r.applied, r.applied, r.complete)
               RETURNING p.id";
    let mut tx = run.tx().await?;
    let saved: Vec<Uuid> = sqlx::query_scalar(sql).bind(Jsonb(rows)).fetch_all(&mut *tx).await?;
    tx.commit().await?;
    let mut report = report.lock();
    for (PlacedTenant { slug, stored, .. }, drift) in found {
        match drift.and_then(|drift| if saved.contains(&stored.id) { Ok(drift) } else { Err(MOVING.into()) }) {
            Ok(differences) => {
                report.checked += 1;
                report.drifted.extend((!differences.is_empty()).then(|| Drifted {
                    slug,
                    differences,
                    checked_at: Utc::now(),
                }));
            }
            Err(reason) => report.unchecked.push(Unchecked { slug, reason }),
        }
    }
    Ok(())
}
