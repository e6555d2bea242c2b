use tenantry_api_types::fleet::FleetStatus;
use tenantry_catalog::Result;

use crate::{app::App, rollouts};

pub async fn status(app: &App) -> Result<FleetStatus> {
    let version = "SELECT version FROM releases WHERE id = (SELECT release_id FROM platform)";
    let versions = "SELECT version, count(*) AS tenants, count(*) FILTER (WHERE pinned) AS pinned, count(failure) AS failed,
                           count(*) FILTER (WHERE drift <> '{}') AS drifted
                    FROM tenants JOIN placements p ON p.id = placement_id WHERE state = 'ready' GROUP BY version ORDER BY max(applied) DESC";
    let failures = "SELECT slug, failure FROM tenants JOIN placements p ON p.id = placement_id WHERE state = 'ready' AND failure IS NOT NULL ORDER BY slug";
    let rollout = match sqlx::query_scalar("SELECT id FROM jobs WHERE kind = 'rollout' AND finished_at IS NULL")
        .fetch_optional(app.db())
        .await?
    {
        Some(id) => Some(rollouts::get(&app, id).await?),
        None => None,
    };
    Ok(FleetStatus {
        version: sqlx::query_scalar(version).fetch_one(app.db()).await?,
        versions: sqlx::query_as(versions).fetch_all(app.db()).await?,
        failures: rollouts::group_failures(sqlx::query_as(failures).fetch_all(app.db()).await?),
        rollout,
    })
}
