//! Turns an archive off: its stream ends and its slot is dropped. What it holds stays until retention removes it.

use std::time::Duration;

use sqlx::PgConnection;
use tenantry_api_types::{archives::Archive, ids::ClusterId};
use tenantry_catalog::Result;
use tenantry_jobs::{Kind, Outcome, Stop, step};
use tenantry_ops::archive::drop_slot;

use super::{chains, slot_name, view};
use crate::{
    context::Context,
    run::{Run, Workflow},
};

pub(crate) static STOP: Workflow = Kind::must_finish("stop-archive").steps_aside().steps(&[step!("drop-slot", stop)]);

fn mark_stopping(cluster: ClusterId) -> tenantry_catalog::Statement {
    sqlx::query("UPDATE archives SET stopping = true WHERE cluster_id = $1").bind(cluster)
}

pub async fn turn_off(cx: &Context, name: &str) -> Result<Outcome<Archive>> {
    let archive = view::find(cx.db(), name).await?;
    let mut tx = cx.db().begin().await?;
    if mark_stopping(archive.id).execute(&mut *tx).await?.rows_affected() == 0 {
        return Ok(Outcome::Done(archive));
    }
    let job = STOP.job(&archive.name).on(archive.id).enqueue(&mut tx).await?;
    tx.commit().await?;
    Ok(match tenantry_jobs::outcome_of(&cx.jobs, job).await? {
        Outcome::Done(_) => Outcome::Done(view::find(cx.db(), name).await.unwrap_or(archive.turned_off())),
        Outcome::Pending(job) => Outcome::Pending(job),
    })
}

/// A step of a job whose subject is the cluster.
pub(crate) async fn stop(run: &Run) -> Result<(), Stop> {
    let cluster = ClusterId::from(run.subject);
    run.write(mark_stopping(cluster)).await?;
    let is_streaming = sqlx::query_scalar("SELECT streaming_until > now() FROM archives WHERE cluster_id = $1");
    match is_streaming.bind(cluster).fetch_optional(run.db()).await? {
        None => return Ok(()),
        Some(true) => return Err(Stop::Later(Duration::from_millis(500))),
        Some(false) => drop_slot(&*run.cluster(cluster).await?.admin().await?, &slot_name(cluster)).await?,
    }
    let mut tx = run.tx().await?;
    forget(&mut tx, cluster, "the archive was turned off").await?;
    Ok(tx.commit().await?)
}

/// Whether the cluster was archived.
async fn forget(tx: &mut PgConnection, cluster: ClusterId, because: &str) -> Result<bool> {
    let deleted = sqlx::query("DELETE FROM archives WHERE cluster_id = $1").bind(cluster).execute(&mut *tx).await?;
    chains::end(cluster, because, false).execute(tx).await?;
    Ok(deleted.rows_affected() > 0)
}

/// Ends the archive of a cluster that is forgotten without connecting to it. Returns a warning about its slot.
pub(crate) async fn left_by_forced_removal(tx: &mut PgConnection, cluster: ClusterId) -> Result<Option<String>> {
    let warning = || format!("if the server comes back, drop its replication slot {}", slot_name(cluster));
    Ok(forget(tx, cluster, "the cluster was removed").await?.then(warning))
}
