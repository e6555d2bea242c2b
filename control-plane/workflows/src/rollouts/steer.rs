//! Pausing, resuming and aborting a rollout.

use std::time::Duration;

use tenantry_api_types::{
    ids::JobId,
    rollouts::{Rollout, RolloutStatus},
};
use tenantry_catalog::{Error, Result};

use super::view;
use crate::context::Context;

async fn require_unfinished(cx: &Context, id: JobId) -> Result<()> {
    match view::get(cx, id).await?.status {
        RolloutStatus::Running | RolloutStatus::Paused | RolloutStatus::Waiting => Ok(()),
        _ => Err(Error::conflict("rollout_ended", "the rollout has ended").help("`tenantry migrate` starts another")),
    }
}

async fn once_settled(cx: &Context, id: JobId) -> Result<Rollout> {
    tenantry_jobs::wait_for_job(&cx.jobs, id, Duration::from_secs(30)).await?;
    view::get(cx, id).await
}

pub async fn pause(cx: &Context, id: JobId) -> Result<Rollout> {
    require_unfinished(cx, id).await?;
    let mut tx = cx.db().begin().await?;
    tenantry_jobs::pause(&mut tx, id).await?;
    sqlx::query("UPDATE rollouts SET pause_requested = true WHERE id = $1").bind(id).execute(&mut *tx).await?;
    tx.commit().await?;
    once_settled(cx, id).await
}

pub async fn resume(cx: &Context, id: JobId) -> Result<Rollout> {
    require_unfinished(cx, id).await?;
    let mut tx = cx.db().begin().await?;
    tenantry_jobs::resume(&mut tx, id).await?;
    sqlx::query("UPDATE rollouts SET pause_requested = false WHERE id = $1").bind(id).execute(&mut *tx).await?;
    tx.commit().await?;
    view::get(cx, id).await
}

pub async fn abort(cx: &Context, id: JobId) -> Result<Rollout> {
    require_unfinished(cx, id).await?;
    tenantry_jobs::cancel(&cx.jobs, id).await?;
    once_settled(cx, id).await
}
