//! A rollout: an empty tenant first, then the canaries, and only then new tenants and the rest of the fleet.

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use tenantry_api_types::rollouts::RolloutOptions;
use tenantry_catalog::Result;
use tenantry_fleet::{
    placements::{self, PlacedTenant, Position, StoredPlacement},
    platform, select_placements,
};
use tenantry_jobs::{Kind, Stop, step};

use super::{RolloutRun, runs, trial, wave};
use crate::{
    backups::{self, Reason},
    drift,
    run::{Run, Workflow},
    storage::{self, Migrator},
};

pub(crate) static ROLL_OUT: Workflow<RolloutOptions> = Kind::cancellable("rollout")
    .steps(&[
        step!("trial", trial::run, undo: storage::clean_up),
        step!("back-up", back_up, undo: backups::discard_unfinished),
        step!("canaries", canaries, undo: resolve_interrupted),
        step!("promote", promote),
        step!("waves", waves),
        step!("follow-up", follow_up),
    ])
    .instead_of_retry("run `tenantry migrate` again; it picks up the tenants that are behind");

async fn back_up(run: &Run) -> Result<(), Stop> {
    let context = RolloutRun::load(run).await?;
    if !context.options.backup {
        return Ok(());
    }
    backups::discard_unfinished(run).await?;
    let back_up = |PlacedTenant { tenant_id, slug, stored }| async move {
        let made = Stop::tolerate_failure(backups::back_up(run, tenant_id, &stored, Reason::BeforeRollout).await)?;
        made.map(drop)
            .map_err(|cause| Stop::Failed(format!("{slug} could not be backed up, so no tenant was migrated: {cause}")))
    };
    let tenants = context.remaining(None).await?;
    let parallel = run.cx.settings.backups_per_cluster as usize;
    stream::iter(tenants).map(Ok).try_for_each_concurrent(parallel, back_up).await
}

async fn canaries(run: &Run) -> Result<(), Stop> {
    let context = RolloutRun::load(run).await?;
    let Some(label) = &context.options.canary else { return Ok(()) };
    wave::migrate(&context, context.remaining(Some(label)).await?, true).await?;
    match context.tally(true).await? {
        (_, 0) => context.hold_before_wave(0).await,
        (tried, failed) => {
            Err(Stop::Failed(format!("{failed} of {tried} canaries failed, so no other tenant was migrated")))
        }
    }
}

/// From here on, new tenants get the release. This waits for those that are being made ready on the old one.
///
/// If another line has been released since the trial, the two are tried together first.
async fn promote(run: &Run) -> Result<(), Stop> {
    loop {
        let RolloutRun { release, based_on, .. } = RolloutRun::load(run).await?;
        let mut tx = run.tx().await?;
        if platform::replace_release(&mut *tx, based_on, release.id).await? {
            return Ok(tx.commit().await?);
        }
        tx.rollback().await?;
        trial::run(run).await?;
    }
}

async fn waves(run: &Run) -> Result<(), Stop> {
    let context = RolloutRun::load(run).await?;
    let size = context.options.wave_size.map_or(i64::MAX, i64::from);
    loop {
        let mut remaining = context.remaining(None).await?;
        if remaining.is_empty() {
            return Ok(());
        }
        let (tried, failed) = context.tally(false).await?;
        if context.options.max_failures.is_some_and(|limit| failed >= limit.max(1).into()) {
            return Err(Stop::Failed(format!(
                "stopped at the limit of failures, with {} tenants not tried",
                remaining.len()
            )));
        }
        if tried >= size {
            context.hold_before_wave(tried / size).await?;
        }
        remaining.truncate((size - tried % size) as usize);
        wave::migrate(&context, remaining, false).await?;
    }
}

impl RolloutRun<'_> {
    /// Pauses or waits as the options say, once for each wave.
    async fn hold_before_wave(&self, wave: i64) -> Result<(), Stop> {
        let hold = match self.options.wave_delay_ms {
            _ if self.options.confirm_waves => Stop::Pause,
            Some(delay) => Stop::Later(Duration::from_millis(delay.into())),
            None => return Ok(()),
        };
        // The pause is written together with the wave count, so that a crash cannot skip a confirmation.
        let sql = "UPDATE rollouts SET waves_started = $2 + 1, pause_requested = pause_requested OR $3 WHERE id = $1 AND waves_started <= $2";
        let mut tx = self.run.tx().await?;
        let is_first_time = sqlx::query(sql)
            .bind(self.run.id)
            .bind(wave)
            .bind(self.options.confirm_waves)
            .execute(&mut *tx)
            .await?
            .rows_affected()
            > 0;
        let paused = self.is_paused(&mut tx).await?;
        tx.commit().await?;
        match (paused, is_first_time) {
            (true, _) => Err(Stop::Pause),
            (false, true) => Err(hold),
            (false, false) => Ok(()),
        }
    }

    pub(super) async fn is_paused(&self, db: &mut sqlx::PgConnection) -> Result<bool, Stop> {
        Ok(sqlx::query_scalar("SELECT pause_requested FROM rollouts WHERE id = $1")
            .bind(self.run.id)
            .fetch_one(db)
            .await?)
    }
}

async fn follow_up(run: &Run) -> Result<(), Stop> {
    let context = RolloutRun::load(run).await?;
    let is_idle = context.based_on == Some(context.release.id)
        && context.tally(false).await?.0 + context.tally(true).await?.0 == 0;
    let mut tx = run.tx().await?;
    if !is_idle {
        Position::join_current_release(&mut tx).await?;
        drift::check_drift_soon(&mut tx).await?;
    }
    run.point_of_no_return(&mut tx).await?;
    Ok(tx.commit().await?)
}

/// The rollback. It undoes no migration, but reads how far each interrupted tenant got, so that a file that it did not
/// run can still be corrected. An unreachable tenant's position stays uncertain.
async fn resolve_interrupted(run: &Run) -> Result<(), Stop> {
    runs::close_all(run).await?;
    let RolloutRun { release, line, .. } = RolloutRun::load(run).await?;
    let sql = select_placements!(
        "t.id AS tenant_id, t.slug,",
        "JOIN tenants t ON t.placement_id = p.id
         WHERE t.state = 'ready' AND (p.release_id = $1 OR p.unfinished_lines ? $2) AND p.maybe_applied > p.applied"
    );
    let in_doubt: Vec<PlacedTenant> = sqlx::query_as(sql).bind(release.id).bind(line).fetch_all(run.db()).await?;
    for PlacedTenant { stored, .. } in in_doubt {
        let mut tx = run.tx().await?;
        let is_ours = !placements::claim_for_rollout(&mut tx, &[stored.id], run.id).await?.is_empty();
        let stored = StoredPlacement::get(&mut *tx, stored.id).await;
        tx.commit().await?;
        let Some(stored) = stored.ok().filter(|stored| is_ours && !stored.position.complete) else { continue };
        let release = run.release(stored.position.release_id).await?;
        let Ok(cluster) = run.cluster(stored.cluster_id).await else { continue };
        let Ok(session) = Migrator::new(&run.cx.fleet, &cluster).own_session(&stored).await else { continue };
        if let Ok(Some(applied)) = tenantry_migrations::observe(&session, &stored.placement(), &release).await {
            let mut tx = run.tx().await?;
            Position::save(&mut tx, [(stored.id, stored.position.seen_at(&release, applied))]).await?;
            tx.commit().await?;
        }
    }
    run.write(placements::end_rollout_claims(None, run.id)).await
}
