//! Looks at the catalog once a second, and starts the jobs that are due.

use std::{sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use sqlx::{Connection, PgConnection};
use tenantry_catalog::{Code, Lock, Result, audit, schedules::is_due};
use tenantry_fleet::{tenants, usage};
use tenantry_identity::expiry;
use tenantry_jobs::failpoints;
use tokio::time::timeout;

use crate::{app::App, backups, fleet, monitoring::Metrics, placements};

const KEEP_JOBS: Duration = Duration::from_secs(30 * 24 * 3600);

pub async fn run(app: Arc<App>, metrics: Metrics) {
    let mut trouble = None;
    loop {
        assert!(!failpoints::is_off("upkeep"), "failpoint upkeep");
        let error = once(&app).await.err();
        let before = std::mem::replace(&mut trouble, error.as_ref().map(|error| error.body.message.clone()));
        // The catalog's trouble may last, and is said once.
        if let Some(error) = error.filter(|error| !error.is(Code::CatalogUnavailable) || before != trouble) {
            tracing::error!(%error, "upkeep failed");
        }
        metrics.run_upkeep();
        let _ = timeout(Duration::from_secs(1), app.catalog.upkeep_due.notified()).await;
    }
}

type Chore = for<'a> fn(&'a App, &'a mut PgConnection) -> BoxFuture<'a, Result<()>>;

const CHORES: [(&str, Chore); 7] = [
    ("restock", |app, tx| Box::pin(placements::restock(app, tx))),
    ("purge", |_, tx| Box::pin(tenants::purge_expired(tx))),
    ("sweep", |_, tx| Box::pin(expiry::sweep(tx))),
    ("prune audit log", |app, tx| Box::pin(audit::prune(tx, app.settings.access.audit_retention))),
    ("back up", |app, tx| Box::pin(backups::start_due(app, tx))),
    ("check drift", |app, tx| Box::pin(check_drift(app, tx))),
    ("forget", |_, tx| Box::pin(forget_old(tx))),
];

async fn once(app: &App) -> Result<()> {
    let mut tx = app.db().begin().await?;
    Lock::Upkeep.take(&mut tx).await?;
    for (name, chore) in CHORES {
        // One that keeps failing must not stop the others, least of all the backups.
        let mut own = tx.begin().await?;
        match chore(app, &mut own).await {
            Ok(()) => own.commit().await?,
            Err(error) if error.is(Code::CatalogUnavailable) => return Err(error),
            Err(error) => {
                tracing::error!(%error, chore = name, "upkeep failed");
                own.rollback().await?;
            }
        }
    }
    Ok(tx.commit().await?)
}

async fn check_drift(app: &App, tx: &mut PgConnection) -> Result<()> {
    if is_due(tx, "drift", app.settings.drift_interval).await? {
        fleet::check_drift_soon(tx).await?;
    }
    Ok(())
}

async fn forget_old(tx: &mut PgConnection) -> Result<()> {
    if is_due(tx, "forget-jobs", Duration::from_secs(3600)).await? {
        tenantry_jobs::forget_finished(&mut *tx, KEEP_JOBS).await?;
        usage::forget_old(tx).await?;
    }
    Ok(())
}
