//! Pausing, resuming and aborting a rollout.

use std::{sync::Arc, time::Duration};

use axum::extract::State;
use tenantry_api_types::rollouts::{Rollout, RolloutStatus};
use uuid::Uuid;

use super::view;
use crate::{
    api::{Data, Path},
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

async fn once_settled(app: &App, id: Uuid) -> Result<Data<Rollout>> {
    jobs::wait(app, id, Duration::from_secs(30)).await?;
    Ok(view::get(app, id).await?.into())
}

/// Pause a rollout once the tenants that are being migrated are done
#[utoipa::path(post, path = "/v1/rollouts/{id}/pause", tag = "migrations", responses((status = OK, body = Data<Rollout>)))]
pub(super) async fn pause_rollout(State(app): State<Arc<App>>, Path(id): Path<Uuid>) -> Result<Data<Rollout>> {
    require_unfinished(&app, id).await?;
    let sql = "WITH asked AS (UPDATE rollouts SET pause_requested = true WHERE id = $1)
               UPDATE jobs SET status = 'paused' WHERE id = $1 AND status = 'queued' AND NOT undoing AND NOT cancel_requested";
    sqlx::query(sql).bind(id).execute(app.db()).await?;
    once_settled(&app, id).await
}

/// Resume a paused rollout
#[utoipa::path(post, path = "/v1/rollouts/{id}/resume", tag = "migrations", responses((status = OK, body = Data<Rollout>)))]
pub(super) async fn resume_rollout(State(app): State<Arc<App>>, Path(id): Path<Uuid>) -> Result<Data<Rollout>> {
    require_unfinished(&app, id).await?;
    let sql = "WITH asked AS (UPDATE rollouts SET pause_requested = false WHERE id = $1)
               UPDATE jobs SET status = 'queued', due_at = now() WHERE id = $1 AND status = 'paused'";
    sqlx::query(sql).bind(id).execute(app.db()).await?;
    Ok(view::get(&app, id).await?.into())
}

/// Abort a rollout. Tenants keep the migrations that they have run
#[utoipa::path(post, path = "/v1/rollouts/{id}/abort", tag = "migrations", responses((status = OK, body = Data<Rollout>)))]
pub(super) async fn abort_rollout(State(app): State<Arc<App>>, Path(id): Path<Uuid>) -> Result<Data<Rollout>> {
    require_unfinished(&app, id).await?;
    routes::cancel(&app, id).await?;
    once_settled(&app, id).await
}
