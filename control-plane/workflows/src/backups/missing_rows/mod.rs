//! Puts back only the rows that a tenant has lost. Its past is loaded beside it, migrated as far as it is, and compared.

mod files;
mod version;

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::{PgConnection, types::Json};
use tenantry_api_types::{
    backups::Destination,
    ids::{JobId, PlacementId},
    missing_rows::{RowConflict, RowReport, RowRestore, TableRows, UncoveredTable, remove_keys},
    tenants::TenantStatus,
};
use tenantry_catalog::{Error, Result};
use tenantry_fleet::{placements::StoredPlacement, tenants};
use tenantry_jobs::{Kind, Outcome, Stop, step};
use tenantry_migrations::Correction;
use tenantry_ops::missing_rows::{Conflict, Counts, MissingRows, NotCovered, Scope, Side, Waits, check_scope};
use tenantry_tenant_schema::TenantId;
use tokio::time::{Instant, sleep};
use tokio_postgres::types::Type;

use super::{Owner, past::Past, unpack::Target};
use crate::{
    context::Context,
    file_stores::Hold,
    run::{Run, Workflow},
    storage::{self, Migrator},
};

pub(crate) static RESTORE_ROWS: Workflow<Input> = Kind::cancellable("restore-rows")
    .steps_aside()
    .steps(&[step!("load", load, undo: storage::clean_up), step!("put-back", put_back), step!("drop-copy", drop_copy)])
    .on_rollback(|run, tx| Box::pin(Past::forget_login(run, tx)))
    .instead_of_retry("run `tenantry backup restore --missing-rows` again, which looks at the tenant as it is now");

const MAX_TABLES: usize = 1000;
/// Two of PostgreSQL's names, with every letter a doubled quote.
const MAX_NAME_BYTES: usize = 260;
/// Requests may be kept waiting for this many times a migration's lock timeout.
const HOLD_FACTOR: u32 = 15;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Input {
    #[serde(flatten)]
    past: Past,
    tables: Vec<String>,
    dry_run: bool,
}

impl Input {
    fn scope(&self, is_supabase: bool) -> Scope<'_> {
        Scope { tables: &self.tables, is_supabase, is_from_wal: self.past.backup_id().is_none() }
    }
}

/// The job's output while its transaction may or may not have committed.
#[derive(Serialize, Deserialize)]
struct Committing {
    placement: PlacementId,
    transaction: String,
    report: RowReport,
}

pub async fn restore_rows(cx: &Context, tenant: &str, wish: RowRestore) -> Result<Outcome<serde_json::Value>> {
    let RowRestore { backup, at, from_server, tables, dry_run } = wish;
    let is_name = |name: &String| (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains('\0');
    if tables.len() > MAX_TABLES || !tables.iter().all(is_name) {
        let message = format!("name at most {MAX_TABLES} tables, each in 1 to {MAX_NAME_BYTES} bytes");
        return Err(Error::invalid("bad_table", message));
    }
    let owner = Owner::find(&cx.catalog, tenant).await?;
    let Some(tenant) = &owner.tenant else {
        return Err(Error::conflict("purged", format!("the tenant {} has been purged", owner.slug))
            .help("bring all of it back with `tenantry backup restore`, without --missing-rows"));
    };
    tenants::require_ready(tenant)?;
    let past = Past::choose(cx, &owner, &Destination { backup, at, from_server, ..Destination::default() }).await?;
    let job = tenants::job_on(tenant, &RESTORE_ROWS).with(Input { past, tables, dry_run });
    tenantry_jobs::run_for_output(&cx.jobs, job).await
}

/// The tenant's storage, and whether it takes requests.
async fn live_storage(run: &Run) -> Result<(StoredPlacement, bool), Stop> {
    let tenant = tenants::get(run.db(), run.tenant()).await?;
    tenants::require_ready(&tenant)?;
    let stored = StoredPlacement::of_tenant(run.db(), run.tenant()).await?;
    Ok((
        stored.ok_or_else(|| Stop::Failed("the tenant has been purged".into()))?,
        tenant.status == TenantStatus::Active,
    ))
}

async fn load(run: &Run) -> Result<(), Stop> {
    let input = RESTORE_ROWS.input(run)?;
    let (live, _) = live_storage(run).await?;
    let placement = live.placement();
    // A mistyped name should not cost a whole restore.
    if !input.tables.is_empty() {
        let is_supabase = run.release(live.position.release_id).await?.is_supabase();
        let session = Migrator::new(&run.cx.fleet, &run.cluster(live.cluster_id).await?).own_session(&live).await?;
        check_scope(Side { session: &session, placement: &placement }, input.scope(is_supabase)).await?;
    }
    let limits = run.cx.settings.limits();
    let target = Target { cluster: live.cluster_id, isolation: placement.isolation(), alone: false, limits };
    Box::pin(input.past.load(run, &target)).await.map(drop)
}

async fn put_back(run: &Run) -> Result<(), Stop> {
    let output = sqlx::query_scalar("SELECT output FROM jobs WHERE id = $1").bind(run.id);
    if let Some(Json(output)) = output.fetch_one(run.db()).await? {
        // Any other output is the report.
        let Ok(committing) = serde_json::from_value(output) else { return Ok(()) };
        return conclude(run, committing).await;
    }
    let give_up_at = Instant::now() + Duration::from_millis(run.cx.settings.lock_retry.into());
    while !Box::pin(try_put_back(run)).await? {
        if Instant::now() >= give_up_at {
            let message = "nothing was put back, because the tenant is being migrated, or its last migration was \
                           interrupted: finish that with `tenantry migrate`, and try again";
            return Err(Stop::Failed(message.into()));
        }
        sleep(Duration::from_millis(250)).await;
    }
    Ok(())
}

async fn drop_copy(run: &Run) -> Result<(), Stop> {
    let mut tx = run.tx().await?;
    Past::forget_login(run, &mut tx).await?;
    tx.commit().await?;
    super::verify::drop_copy(run).await
}

/// For an erasure: takes the tenant's keys out of its jobs' reports.
pub(super) async fn erase_keys(tx: &mut PgConnection, tenant: TenantId) -> Result<()> {
    let sql = "SELECT id, output FROM jobs WHERE kind = 'restore-rows' AND subject = $1 AND output IS NOT NULL FOR NO KEY UPDATE";
    let reports: Vec<(JobId, Json<serde_json::Value>)> = sqlx::query_as(sql).bind(tenant).fetch_all(&mut *tx).await?;
    for (job, Json(mut report)) in reports {
        remove_keys(&mut report);
        tenantry_jobs::replace_output(tx, job, report).await?;
    }
    Ok(())
}

/// Returns false if a rollout is at work on the tenant.
async fn try_put_back(run: &Run) -> Result<bool, Stop> {
    let input = RESTORE_ROWS.input(run)?;
    let (live, is_active) = live_storage(run).await?;
    if !live.position.is_certain() {
        return Ok(false);
    }
    let copy = version::align(run, &live.position).await?;
    let release = run.release(live.position.release_id).await?;
    let ends = run.clusters((copy.cluster_id, 1), (live.cluster_id, 1)).await?;
    let mut migrator = Migrator::new(&run.cx.fleet, ends.to());
    let session = migrator.own_session(&live).await?;
    let placement = live.placement();
    match Correction::lock(&session, &placement, &release, migrator.options()).await {
        Err(failure) if failure.busy => return Ok(false),
        result => _ = result?,
    }
    // A rollout saves its intent before it takes that lock.
    let now = live_storage(run).await?.0;
    if !now.position.is_certain() || (now.id, now.position.path()) != (live.id, live.position.path()) {
        return Ok(false);
    }

    let lock_timeout = Duration::from_millis(run.cx.settings.lock_timeout.into());
    let waits = Waits {
        // Less than PostgreSQL's second for finding a deadlock, so that it is not a request that gives way.
        lock: lock_timeout / 2,
        retry: Duration::from_millis(run.cx.settings.lock_retry.into()),
        hold: (is_active && !lock_timeout.is_zero()).then(|| lock_timeout * HOLD_FACTOR),
    };
    let scope = input.scope(release.is_supabase());
    let past = Migrator::new(&run.cx.fleet, &ends.from).own_session(&copy).await?;
    let mut rows = MissingRows::find(
        Side { session: &session, placement: &placement },
        Side { session: &past, placement: &copy.placement() },
        scope,
        waits,
    )
    .await?;
    drop(past);

    // Before the locks for writing, so that little is left to do under them.
    let mut counts = rows.check().await?;
    let mut _hold = None;
    if scope.is_supabase {
        _hold = Some(Hold::take(run.db(), run.tenant()).await?);
        let found = files::provide(run, rows.contents().await?, live.cluster_id, input.dry_run).await?;
        rows.keep_files(&found).await?;
        counts = rows.check().await?;
    }
    let checked = report(&input, counts, &rows.not_covered);
    if input.dry_run || checked.restorable() == 0 {
        return run.set_output(checked).await.map(|()| true);
    }

    let mut inserted = rows.insert().await?;
    let report = report(&input, std::mem::take(&mut inserted.counts), &rows.not_covered);
    let committing = Committing { placement: live.id, transaction: inserted.transaction.clone(), report };
    let mut tx = run.tx().await?;
    run.output(&committing).execute(&mut *tx).await?;
    run.point_of_no_return(&mut tx).await?;
    tx.commit().await?;
    // Whatever the error, the next try asks PostgreSQL what has become of the transaction.
    inserted.commit().await.map_err(|error| Stop::Trouble(error.to_string()))?;
    run.set_output(committing.report).await.map(|()| true)
}

/// Finds out whether an interrupted attempt has committed. It writes no row: other jobs may have gone ahead of this one.
async fn conclude(run: &Run, committing: Committing) -> Result<(), Stop> {
    let live = StoredPlacement::of_tenant(run.db(), run.tenant()).await?;
    let cause = match live.filter(|live| live.id == committing.placement) {
        Some(live) => {
            let session = Migrator::new(&run.cx.fleet, &run.cluster(live.cluster_id).await?).own_session(&live).await?;
            // After a failover, the server may never have heard of it.
            let sql = "SELECT CASE WHEN $1::xid8 < pg_current_xact_id() THEN pg_xact_status($1::xid8) END";
            match session.query_typed_one(sql, &[(&committing.transaction, Type::TEXT)]).await?.get(0) {
                Some("committed") => return run.set_output(committing.report).await,
                Some("in progress") => return Err(Stop::Later(Duration::from_millis(250))),
                _ => "nothing was put back, because the job was interrupted before its commit",
            }
        }
        None => {
            "the job was interrupted at its commit and the tenant's storage has been replaced since, so the rows may not be there"
        }
    };
    // It is too late for a rollback to do this.
    storage::clean_up(run).await?;
    Err(Stop::Failed(format!("{cause}: run the command again")))
}

fn report(input: &Input, counts: Vec<Counts>, not_covered: &[NotCovered]) -> RowReport {
    let table = |Counts { table, missing, conflicts }| {
        let conflicts: Vec<_> =
            conflicts.into_iter().map(|Conflict { reason, rows, keys }| RowConflict { reason, rows, keys }).collect();
        let left_out: u64 = conflicts.iter().map(|conflict| conflict.rows).sum();
        TableRows { table, missing, restored: if input.dry_run { 0 } else { missing - left_out }, left_out, conflicts }
    };
    let uncovered = |each: &NotCovered| UncoveredTable { table: each.table.clone(), reason: each.reason.into() };
    RowReport {
        backup: input.past.backup_id(),
        at: match input.past {
            Past::Backup { .. } => None,
            Past::Server { at, .. } => at,
            Past::Moment { at, .. } => Some(at),
        },
        dry_run: input.dry_run,
        tables: counts.into_iter().map(table).collect(),
        not_covered: not_covered.iter().map(uncovered).collect(),
        warnings: Vec::new(),
    }
}
