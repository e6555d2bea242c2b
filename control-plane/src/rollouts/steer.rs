//! Pausing, resuming and aborting a rollout.

use std::time::Duration;

use tenantry_api_types::rollouts::{Rollout, RolloutStatus};
use uuid::Uuid;

use super::view;
use crate::{
    app::App,
    error::{ApiError, Result},
    jobs::{self, routes},
};

async fn require_unfinished(app: &App, id: Uuid) -> Result<()> {
    match view::get(app, id).await?.status {
        RolloutStatus::Running | RolloutStatus::Paused => Ok(()),
        _ => {
            Err(ApiError::conflict("rollout_ended", "the rollout has ended")
                .help("`tenantry migrate DIR` starts another"))
        }
    }
}

async fn once_settled(app: &App, id: Uuid) -> Result<Rollout> {
    jobs::wait(app, id, Duration::from_secs(30)).await?;
    view::get(app, id).await
}

pub async fn pause(app: &App, id: Uuid) -> Result<Rollout> {
    require_unfinished(&app, id).await?;
    let sql = "WITH asked AS (UPDATE rollouts SET pause_requested = true WHERE id = $1)
               UPDATE jobs SET status = 'paused' WHERE id = $1 AND status = 'queued' AND NOT undoing AND NOT cancel_requested";
    sqlx::query(sql).bind(id).execute(app.db()).await?;
    once_settled(&app, id).await
}

pub async fn resume(app: &App, id: Uuid) -> Result<Rollout> {
    require_unfinished(&app, id).await?;
    let sql = "WITH asked AS (UPDATE rollouts SET pause_requested = false WHERE id = $1)
               UPDATE jobs SET status = 'queued', due_at = now() WHERE id = $1 AND status = 'paused'";
    sqlx::query(sql).bind(id).execute(app.db()).await?;
    Ok(view::get(&app, id).await?)
}

pub async fn abort(app: &App, id: Uuid) -> Result<Rollout> {
    require_unfinished(&app, id).await?;
    routes::cancel(&app, id).await?;
    once_settled(&app, id).await
}
