//! Measures each tenant's storage once a day, one database at a time.

use std::{sync::Arc, time::Duration};

use tenantry_catalog::{Code, Error, Result};
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use crate::{
    app::App,
    clusters,
    placements::{PlacedTenant, by_database, select_placements},
};

const PAUSE: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(30);

/// Runs for as long as the process does. Processes share the work.
pub async fn measure(app: Arc<App>) {
    loop {
        sleep(PAUSE).await;
        let due = claim(&app).await.unwrap_or_else(|error| {
            if !error.is(Code::CatalogUnavailable) {
                tracing::error!(%error, "cannot find the tenants to measure");
            }
            Vec::new()
        });
        for tenants in by_database(due) {
            let cause = match timeout(PATIENCE, measure_database(&app, &tenants)).await {
                Ok(Ok(())) => continue,
                Ok(Err(error)) => error.to_string(),
                Err(_) => "no answer".to_owned(),
            };
            tracing::warn!(cause, tenant_id = %tenants[0].tenant_id, "cannot measure a tenant; it will be tried again");
        }
    }
}

/// New storage comes first. Putting a tenant off keeps other processes from it, and is the wait before another try.
async fn claim(app: &App) -> Result<Vec<PlacedTenant>> {
    let sql = concat!(
        "WITH due AS (
             SELECT p.id FROM placements p JOIN tenants t ON t.placement_id = p.id JOIN clusters c ON c.id = p.cluster_id
             WHERE purpose = 'tenant' AND size_due_at <= now() AND t.state = 'ready' AND c.reachable AND NOT p.held
             ORDER BY size_due_at, host_id LIMIT 100 FOR NO KEY UPDATE OF p SKIP LOCKED),
         claimed AS (UPDATE placements SET size_due_at = now() + interval '10 minutes' WHERE id IN (TABLE due) RETURNING id) ",
        select_placements!(
            "t.id AS tenant_id, t.slug,",
            "JOIN claimed ON claimed.id = p.id JOIN tenants t ON t.placement_id = p.id"
        )
    );
    Ok(sqlx::query_as(sql).fetch_all(app.db()).await?)
}

async fn measure_database(app: &App, tenants: &[PlacedTenant]) -> Result<()> {
    let placements: Vec<_> = tenants.iter().map(|tenant| tenant.stored.placement()).collect();
    let cluster = clusters::open(app, tenants[0].stored.cluster_id, "tenantry usage").await?;
    let sizes = cluster.sizes(&placements.iter().collect::<Vec<_>>()).await.map_err(Error::internal)?;
    drop(cluster);
    // Each database has its own second of a day's first hour, which spreads the work and keeps a host's tenants together.
    let second = (tenants[0].stored.database_key().as_u128() % 3600) as u64;
    let sql = "WITH done AS (
                   UPDATE placements SET size_due_at = date_trunc('day', now(), 'UTC') + interval '24 hours' + $3
                   WHERE id IN (SELECT id FROM placements WHERE id = ANY($1) FOR NO KEY UPDATE SKIP LOCKED))
               INSERT INTO usage (tenant_id, day, slug, size_bytes)
               SELECT t.id, (now() AT TIME ZONE 'UTC')::date, t.slug, size
               FROM unnest($1::uuid[], $2::bigint[]) AS measured (placement, size) JOIN tenants t ON t.placement_id = placement ORDER BY 1
               ON CONFLICT (tenant_id, day) DO UPDATE SET size_bytes = excluded.size_bytes, slug = excluded.slug";
    let ids: Vec<Uuid> = placements.iter().map(|placement| placement.id).collect();
    sqlx::query(sql).bind(ids).bind(sizes).bind(Duration::from_secs(second)).execute(app.db()).await?;
    Ok(())
}
