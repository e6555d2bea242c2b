//! Removing what a move has set up, whether it has succeeded or not.
//!
//! If the cluster that the tenant is not on is down, its cleanup passes to a separate job, so that it does not block
//! the tenant's other jobs.

use tenantry_catalog::Result;
use tenantry_fleet::placements::{self, StoredPlacement};
use tenantry_jobs::{Kind, Stop, step};

use super::Move;
use crate::{
    run::{Run, Workflow},
    storage::clean_up,
};

pub(crate) static TIDY: Workflow = Kind::must_finish("tidy-move").steps(&[step!("clean-up", finish)]);

/// The result at each end. A failure at one does not stop the cleanup of the other.
pub(super) struct Stopped {
    source: Result<(), Stop>,
    target: Result<(), Stop>,
}

impl Stopped {
    pub(super) fn both(self) -> Result<(), Stop> {
        self.source.and(self.target)
    }
}

pub(super) async fn stop_replication(run: &Run, record: &mut Move) -> Result<Stopped, Stop> {
    let Some(mut link) = record.state.link.clone() else { return Ok(Stopped { source: Ok(()), target: Ok(()) }) };
    let enter = async |id| {
        let Some(id) = id else { return Ok(None) };
        let stored = StoredPlacement::get(run.db(), id).await?;
        let cluster = run.cluster(stored.cluster_id).await?;
        let placement = stored.placement();
        match cluster.admin_in(placement.database()).await {
            Err(error) if error.code().is_some_and(|code| code.code() == "3D000") => Ok(None),
            session => Ok::<_, Stop>(Some(session?)),
        }
    };
    // The subscription first, because its workers make slots.
    let target = async {
        let Some(admin) = enter(record.target_id).await? else { return Ok(()) };
        Ok(link.unsubscribe(&admin).await?)
    };
    let target = target.await;
    let source = async {
        let Some(admin) = enter(record.source_id).await? else { return Ok(()) };
        Ok(link.unpublish(&admin).await?)
    };
    let source = source.await;
    record.state.link = (source.is_err() || target.is_err()).then_some(link);
    record.save(run).await?;
    Ok(Stopped { source, target })
}

/// The last step of the move, and of its rollback.
pub(super) async fn after_move(run: &Run) -> Result<(), Stop> {
    let Some(mut record) = Move::find(run).await? else { return Ok(()) };
    let Stopped { source, target } = stop_replication(run, &mut record).await?;
    // A restore may have taken the tenant to a third place.
    let lives_in = StoredPlacement::of_tenant(run.db(), run.tenant()).await?.map(|stored| stored.id);
    let (home, away) = match lives_in {
        Some(_) if lives_in == record.target_id => (target, source),
        Some(_) if lives_in == record.source_id => (source, target),
        _ => (Ok(()), source.and(target)),
    };
    home.map_err(until_done)?;
    match async {
        away?;
        forget(run, &record).await
    }
    .await
    {
        Err(Stop::Failed(_) | Stop::Trouble(_)) => {}
        result => return result,
    }
    let mut tx = run.tx().await?;
    let label: String =
        sqlx::query_scalar("SELECT label FROM jobs WHERE id = $1").bind(run.id).fetch_one(&mut *tx).await?;
    let heir = TIDY.job(label).enqueue(&mut tx).await?;
    sqlx::query("UPDATE moves SET job_id = $2, cluster_id = NULL WHERE job_id = $1")
        .bind(run.id)
        .bind(heir)
        .execute(&mut *tx)
        .await?;
    placements::hand_over(&mut tx, run.id, heir).await?;
    Ok(tx.commit().await?)
}

async fn finish(run: &Run) -> Result<(), Stop> {
    let Some(mut record) = Move::find(run).await? else { return Ok(()) };
    stop_replication(run, &mut record).await?.both().map_err(until_done)?;
    forget(run, &record).await.map_err(until_done)
}

/// Makes a failure retryable, since a replication slot that is left behind fills the disk.
fn until_done(stop: Stop) -> Stop {
    if let Stop::Failed(cause) = stop { Stop::Trouble(cause) } else { stop }
}

/// After a switch, the source is kept for its grace period. Without one, the target is dropped.
async fn forget(run: &Run, record: &Move) -> Result<(), Stop> {
    if record.switched {
        run.write(placements::release(record.source_id, run.id)).await?;
    }
    clean_up(run).await?;
    run.write(sqlx::query("DELETE FROM moves WHERE job_id = $1").bind(run.id)).await
}
