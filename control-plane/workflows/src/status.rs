//! Tenants by version, and their failures by cause.

use tenantry_api_types::fleet::{FleetStatus, LineStatus};
use tenantry_catalog::Result;

use crate::{context::Context, rollouts};

pub async fn status(cx: &Context) -> Result<FleetStatus> {
    let sql = "SELECT name, lines -> name ->> 'version' FROM platform JOIN releases r ON r.id = release_id,
                      LATERAL (SELECT jsonb_object_keys(lines) UNION SELECT 'default') AS each (name)
               ORDER BY name <> 'default', name";
    let mut lines = Vec::new();
    for (name, version) in sqlx::query_as::<_, (String, _)>(sql).fetch_all(cx.db()).await? {
        let sql = "SELECT CASE $1 WHEN 'default' THEN version ELSE line_versions ->> $1 END AS version, count(*) AS tenants,
                          count(*) FILTER (WHERE pinned) AS pinned, count(*) FILTER (WHERE drift <> '{}') AS drifted,
                          count(failure) FILTER (WHERE unfinished_lines ? $1 OR unfinished_lines = '{}') AS failed
                   FROM tenants JOIN placements p ON p.id = placement_id WHERE state = 'ready' GROUP BY 1 ORDER BY max(applied) DESC";
        let versions = sqlx::query_as(sql).bind(&name).fetch_all(cx.db()).await?;
        lines.push(LineStatus { name, version, versions });
    }
    let LineStatus { version, versions, .. } = lines.remove(0);
    let failures = "SELECT slug, failure FROM tenants JOIN placements p ON p.id = placement_id WHERE state = 'ready' AND failure IS NOT NULL ORDER BY slug";
    let behind =
        "SELECT count(*) FROM tenants JOIN placements p ON p.id = placement_id WHERE state = 'ready' AND is_behind(p)";
    let open =
        sqlx::query_scalar("SELECT id FROM jobs WHERE kind = 'rollout' AND finished_at IS NULL ORDER BY position");
    let mut rollouts = Vec::new();
    for id in open.fetch_all(cx.db()).await? {
        rollouts.push(rollouts::get(cx, id).await?);
    }
    Ok(FleetStatus {
        version,
        versions,
        failures: rollouts::group_failures(sqlx::query_as(failures).fetch_all(cx.db()).await?),
        rollout: rollouts.first().cloned(),
        rollouts,
        lines,
        behind: sqlx::query_scalar(behind).fetch_one(cx.db()).await?,
    })
}
