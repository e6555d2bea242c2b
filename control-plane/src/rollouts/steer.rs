//! Pausing, resuming and aborting a rollout.

use std::time::Duration;

use tenantry_api_types::rollouts::{Rollout, RolloutStatus};
use tenantry_catalog::{Error, Result};
use uuid::Uuid;

use super::view;
use crate::app::App;

async fn require_unfinished(app: &App, id: Uuid) -> Result<()> {
    match view::get(app, id).await?.status {
        RolloutStatus::Running | RolloutStatus::Paused => Ok(()),
        _ => {
            Err(Error::conflict("rollout_ended", "the rollout has ended").help("`tenantry migrate DIR` starts another"))
        }
    }
}

async fn once_settled(app: &App, id: Uuid) -> Result<Rollout> {
    tenantry_jobs::wait_for_job(&app.jobs, id, Duration::from_secs(30)).await?;
    view::get(app, id).await
}

pub async fn pause(app: &App, id: Uuid) -> Result<Rollout> {
    require_unfinished(&app, id).await?;
    let mut tx = app.db().begin().await?;
    tenantry_jobs::pause(&mut tx, id).await?;
    sqlx::query("UPDATE rollouts SET pause_requested = true WHERE id = $1").bind(id).execute(&mut *tx).await?;
    tx.commit().await?;
    once_settled(&app, id).await
}

pub async fn resume(app: &App, id: Uuid) -> Result<Rollout> {
    require_unfinished(&app, id).await?;
    let mut tx = app.db().begin().await?;
    tenantry_jobs::resume(&mut tx, id).await?;
    sqlx::query("UPDATE rollouts SET pause_requested = false WHERE id = $1").bind(id).execute(&mut *tx).await?;
    tx.commit().await?;
    Ok(view::get(&app, id).await?)
}

pub async fn abort(app: &App, id: Uuid) -> Result<Rollout> {
    require_unfinished(&app, id).await?;
    tenantry_jobs::cancel(&app.jobs, id).await?;
    once_settled(&app, id).await
}
