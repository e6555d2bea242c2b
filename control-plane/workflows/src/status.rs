//! Tenants by version, and their failures by cause.

use tenantry_api_types::fleet::FleetStatus;
use tenantry_catalog::Result;

use crate::{context::Context, rollouts};

pub async fn status(cx: &Context) -> Result<FleetStatus> {
    let version = "SELECT version FROM releases WHERE id = (SELECT release_id FROM platform)";
    let versions = "SELECT version, count(*) AS tenants, count(*) FILTER (WHERE pinned) AS pinned, count(failure) AS failed,
                           count(*) FILTER (WHERE drift <> '{}') AS drifted
                    FROM tenants JOIN placements p ON p.id = placement_id WHERE state = 'ready' GROUP BY version ORDER BY max(applied) DESC";
    let failures = "SELECT slug, failure FROM tenants JOIN placements p ON p.id = placement_id WHERE state = 'ready' AND failure IS NOT NULL ORDER BY slug";
    let rollout = match sqlx::query_scalar("SELECT id FROM jobs WHERE kind = 'rollout' AND finished_at IS NULL")
        .fetch_optional(cx.db())
        .await?
    {
        Some(id) => Some(rollouts::get(cx, id).await?),
        None => None,
    };
    Ok(FleetStatus {
        version: sqlx::query_scalar(version).fetch_one(cx.db()).await?,
        versions: sqlx::query_as(versions).fetch_all(cx.db()).await?,
        failures: rollouts::group_failures(sqlx::query_as(failures).fetch_all(cx.db()).await?),
        rollout,
    })
}
