//! Detects drift: compares each tenant's schema with what its migrations produce in an empty database.

mod fix;

use std::{
    collections::{HashMap, hash_map::Entry},
    time::Duration,
};

use chrono::Utc;
pub(crate) use fix::FIX_DRIFT;
pub use fix::fix_now;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use sqlx::{PgConnection, PgTransaction};
use tenantry_api_types::{
    fleet::{DriftReport, Drifted, Selection, Unchecked},
    ids::{ClusterId, PlacementId},
};
use tenantry_catalog::{Catalog, Result};
use tenantry_fleet::{
    drift_patterns,
    placements::{PlacedTenant, Position, StoredPlacement, by_database, hosts, save_drift},
    tenants,
};
use tenantry_jobs::{Kind, Outcome, Stop, step};
use tenantry_tenant_schema::{Difference, Host, Shape};

use crate::{
    context::Context,
    run::{Run, Workflow},
    storage::{self, Migrator},
};

pub(crate) static CHECK_DRIFT: Workflow<Selection> =
    Kind::cancellable("check-drift").steps(&[step!("compare", compare, undo: storage::clean_up)]);

const PARALLEL: usize = 4;
const SAVED_AT_ONCE: usize = 100;
const MAX_DIFFERENCES: usize = 200;

/// The tenants that had drifted at their last check.
pub async fn last_found(catalog: &Catalog) -> Result<Vec<Drifted>> {
    let sql = "SELECT slug, drift AS differences, drift_checked_at AS checked_at FROM tenants JOIN placements p ON p.id = placement_id
               WHERE state = 'ready' AND drift <> '{}' ORDER BY slug";
    Ok(sqlx::query_as(sql).fetch_all(catalog.db()).await?)
}

pub async fn check_now(cx: &Context, selection: Selection) -> Result<Outcome<serde_json::Value>> {
    if !selection.tenants.is_empty() || selection.label.is_some() {
        tenants::select(&selection, cx.db()).await?;
    }
    tenantry_jobs::run_for_output(&cx.jobs, CHECK_DRIFT.job("on request").with(selection)).await
}

/// Returns all patterns.
pub async fn add_pattern(catalog: &Catalog, pattern: &str) -> Result<Vec<String>> {
    let mut tx = catalog.db().begin().await?;
    drift_patterns::add(&mut tx, pattern).await?;
    commit_patterns(tx).await
}

/// Returns the patterns that are left.
pub async fn remove_pattern(catalog: &Catalog, pattern: &str) -> Result<Vec<String>> {
    let mut tx = catalog.db().begin().await?;
    drift_patterns::remove(&mut tx, pattern).await?;
    commit_patterns(tx).await
}

/// What the last check found no longer holds.
async fn commit_patterns(mut tx: PgTransaction<'_>) -> Result<Vec<String>> {
    check_drift_soon(&mut tx).await?;
    let patterns = drift_patterns::list(&mut *tx).await?;
    tx.commit().await?;
    Ok(patterns)
}

/// Queues a check of every tenant. It starts after a moment, so that several rollouts in a row need only one.
pub(crate) async fn check_drift_soon(tx: &mut PgConnection) -> Result<()> {
    let queued = "SELECT FROM jobs WHERE kind = 'check-drift' AND background AND finished_at IS NULL AND epoch = 0";
    if sqlx::query(queued).fetch_optional(&mut *tx).await?.is_none() {
        let job = CHECK_DRIFT.job("of the fleet").with(Selection::default());
        job.in_background().after(Duration::from_secs(3)).enqueue(tx).await?;
    }
    Ok(())
}

/// Expected schemas by cluster and migration path, or why one could not be built.
type References = HashMap<(ClusterId, String), Result<Shape, String>>;

fn tolerate<T>(result: Result<T, Stop>) -> Result<Result<T, String>, Stop> {
    match result {
        Err(Stop::Failed(cause) | Stop::Trouble(cause)) => Ok(Err(cause)),
        result => result.map(Ok),
    }
}

async fn compare(run: &Run) -> Result<(), Stop> {
    let tenants = tenants::select(&CHECK_DRIFT.input(run)?, run.db()).await?;
    let (tenants, moving): (Vec<_>, Vec<_>) =
        tenants.into_iter().partition(|tenant| tenant.stored.position.is_certain());
    let unchecked = moving.into_iter().map(|tenant| Unchecked { slug: tenant.slug, reason: MOVING.into() }).collect();
    let report = Mutex::new(DriftReport { unchecked, ..DriftReport::default() });

    let mut references = References::new();
    for PlacedTenant { stored, .. } in &tenants {
        if let Entry::Vacant(entry) = references.entry((stored.cluster_id, stored.position.path())) {
            entry.insert(tolerate(storage::expected_shape(run, stored.cluster_id, &stored.position).await)?);
        }
    }
    let mut tx = run.tx().await?;
    storage::abandon(&mut tx, run.id).await?;
    tx.commit().await?;

    let references = &references;
    let patterns = &drift_patterns::list(run.db()).await?;
    let unsaved = &Mutex::new(Vec::new());
    let findings = &report;
    let check = |group: Vec<PlacedTenant>| async move {
        let shapes = tolerate(read_shapes(run, &group).await)?;
        let batch = {
            let mut unsaved = unsaved.lock();
            unsaved.extend(group.into_iter().enumerate().map(|(index, tenant)| {
                let expected = &references[&(tenant.stored.cluster_id, tenant.stored.position.path())];
                let pair = expected.as_ref().and_then(|expected| Ok((&shapes.as_ref()?[index], expected)));
                (
                    tenant,
                    pair.map(|(actual, expected)| describe(&actual.drift_from(expected, patterns)))
                        .map_err(Clone::clone),
                )
            }));
            if unsaved.len() < SAVED_AT_ONCE {
                return Ok(());
            }
            std::mem::take(&mut *unsaved)
        };
        save(run, batch, findings).await
    };
    stream::iter(by_database(tenants)).map(Ok).try_for_each_concurrent(PARALLEL, check).await?;
    let rest = std::mem::take(&mut *unsaved.lock());
    save(run, rest, &report).await?;
    let mut report = report.into_inner();
    report.drifted.sort_by(|left, right| left.slug.cmp(&right.slug));
    run.set_output(report).await
}

const MOVING: &str = "its last migration has not run to its end";

fn describe(differences: &[Difference]) -> Vec<String> {
    let more =
        differences.len().checked_sub(MAX_DIFFERENCES).filter(|more| *more > 0).map(|more| format!("and {more} more"));
    differences.iter().take(MAX_DIFFERENCES).map(ToString::to_string).chain(more).collect()
}

async fn read_shapes(run: &Run, group: &[PlacedTenant]) -> Result<Vec<Shape>, Stop> {
    let first = &group[0].stored;
    let cluster = run.cluster(first.cluster_id).await?;
    let session = match first.host_id {
        Some(host) => {
            cluster
                .host_migrator(
                    Host(host.into()),
                    first.placement().database(),
                    &hosts::password_of(&run.cx.fleet.catalog, host).await?.0,
                )
                .await?
        }
        None => Migrator::new(&run.cx.fleet, &cluster).own_session(first).await?,
    };
    let placements: Vec<_> = group.iter().map(|tenant| tenant.stored.placement()).collect();
    Ok(Shape::read(&session, &placements.iter().collect::<Vec<_>>()).await?)
}

/// A row for [`save_drift`].
fn finding(stored: &StoredPlacement, drift: &[String]) -> serde_json::Value {
    let Position { release_id, applied, complete, .. } = stored.position;
    serde_json::json!({ "id": stored.id, "release_id": release_id, "applied": applied, "complete": complete, "drift": drift })
}

/// Saves a result only if the tenant's migration position is unchanged, since a rollout may have run during the check.
async fn save(
    run: &Run,
    found: Vec<(PlacedTenant, Result<Vec<String>, String>)>,
    report: &Mutex<DriftReport>,
) -> Result<(), Stop> {
    let rows = found.iter().filter_map(|(tenant, drift)| Some(finding(&tenant.stored, drift.as_ref().ok()?))).collect();
    let mut tx = run.tx().await?;
    let saved: Vec<PlacementId> = save_drift(&mut tx, rows).await?;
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
