//! Looks at the catalog once a second, and starts the jobs that are due.

use std::{sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use sqlx::{Connection, PgConnection};
use tenantry_catalog::{Code, Lock, Result, audit, schedules::is_due};
use tenantry_fleet::{history, tenants, usage};
use tenantry_identity::expiry;
use tenantry_jobs::failpoints;
use tenantry_settings::Settings;
use tokio::time::timeout;

use crate::{backups, context::Context, drift, files, storage};

const KEEP_JOBS: Duration = Duration::from_secs(30 * 24 * 3600);

/// Runs the periodic chores until the process ends, calling `each_turn` after each round.
pub async fn run(cx: Arc<Context>, each_turn: impl Fn()) {
    let mut trouble = None;
    loop {
        assert!(!failpoints::is_off("upkeep"), "failpoint upkeep");
        let error = once(&cx).await.err();
        let before =
            std::mem::replace(&mut trouble, error.as_ref().and_then(|error| error.body.details.get("reason").cloned()));
        // A catalog outage may last, so it is logged only when its reason changes.
        if let Some(error) = error.filter(|error| !error.is(Code::CatalogUnavailable) || before != trouble) {
            tracing::error!(%error, "upkeep failed");
        }
        each_turn();
        let _ = timeout(Duration::from_secs(1), cx.catalog.upkeep_due.notified()).await;
    }
}

type Chore = for<'a> fn(&'a Context, &'a mut PgConnection) -> BoxFuture<'a, Result<()>>;

const CHORES: [(&str, Chore); 10] = [
    ("restock", |cx, tx| Box::pin(storage::restock(cx, tx))),
    ("purge", |_, tx| Box::pin(tenants::purge_expired(tx))),
    ("purge copies", |_, tx| Box::pin(tenants::purge_expired_copies(tx))),
    ("sweep", |_, tx| Box::pin(expiry::sweep(tx))),
    ("prune audit log", |cx, tx| Box::pin(audit::prune(tx, cx.settings.access.audit_retention))),
    ("back up", |cx, tx| Box::pin(backups::start_due(cx, tx))),
    ("archive", |cx, tx| Box::pin(backups::archives::start_due(tx, cx.settings.verify_interval))),
    ("check drift", |cx, tx| Box::pin(check_drift(&cx.settings, tx))),
    ("sweep files", |_, tx| Box::pin(files::start_due(tx))),
    ("forget", |_, tx| Box::pin(forget_old(tx))),
];

async fn once(cx: &Context) -> Result<()> {
    let mut tx = cx.db().begin().await?;
    Lock::Upkeep.take(&mut tx).await?;
    for (name, chore) in CHORES {
        // Each chore has a savepoint, so that one that keeps failing does not stop the others, such as the backups.
        let mut own = tx.begin().await?;
        match chore(cx, &mut own).await {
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

async fn check_drift(settings: &Settings, tx: &mut PgConnection) -> Result<()> {
    if is_due(tx, "drift", settings.drift_interval).await? {
        drift::check_drift_soon(tx).await?;
    }
    Ok(())
}

async fn forget_old(tx: &mut PgConnection) -> Result<()> {
    if is_due(tx, "forget-jobs", Duration::from_secs(3600)).await? {
        tenantry_jobs::forget_finished(&mut *tx, KEEP_JOBS).await?;
        history::forget_old(tx).await?;
        usage::forget_old(tx).await?;
    }
    Ok(())
}
