use std::sync::Arc;

use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    api::Data,
    app::App,
    error::Result,
    rollouts::{FailureGroup, Rollout},
};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct FleetStatus {
    /// The version that new tenants get.
    pub version: Option<String>,
    /// Active and suspended tenants by version, newest first.
    pub versions: Vec<VersionCount>,
    /// Why tenants did not reach their last release.
    pub failures: Vec<FailureGroup>,
    /// The rollout that is under way or paused.
    pub rollout: Option<Rollout>,
}

#[derive(Serialize, Deserialize, ToSchema, sqlx::FromRow)]
pub struct VersionCount {
    pub version: Option<String>,
    pub tenants: i64,
    pub pinned: i64,
    pub failed: i64,
    /// As of the last check.
    pub drifted: i64,
}

/// Count tenants by version, and group their failures by cause
#[utoipa::path(get, path = "/v1/status", tag = "fleet", responses((status = OK, body = Data<FleetStatus>)))]
pub(super) async fn fleet_status(State(app): State<Arc<App>>) -> Result<Data<FleetStatus>> {
    let version = "SELECT version FROM releases WHERE id = (SELECT release_id FROM platform)";
    let versions = "SELECT version, count(*) AS tenants, count(*) FILTER (WHERE pinned) AS pinned, count(failure) AS failed,
                           count(*) FILTER (WHERE drift <> '{}') AS drifted
                    FROM tenants JOIN placements p ON p.id = placement_id WHERE state = 'ready' GROUP BY version ORDER BY max(applied) DESC";
    let failures = "SELECT slug, failure FROM tenants JOIN placements p ON p.id = placement_id WHERE state = 'ready' AND failure IS NOT NULL ORDER BY slug";
    let rollout = match sqlx::query_scalar("SELECT id FROM jobs WHERE kind = 'rollout' AND finished_at IS NULL")
        .fetch_optional(app.db())
        .await?
    {
        Some(id) => Some(Rollout::get(&app, id).await?),
        None => None,
    };
    Ok(Data::from(FleetStatus {
        version: sqlx::query_scalar(version).fetch_one(app.db()).await?,
        versions: sqlx::query_as(versions).fetch_all(app.db()).await?,
        failures: FailureGroup::of(sqlx::query_as(failures).fetch_all(app.db()).await?),
        rollout,
    }))
}
