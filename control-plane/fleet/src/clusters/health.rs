//! Health checks of clusters, so that new tenants are not placed on one that is down.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tenantry_api_types::ids::ClusterId;
use tenantry_catalog::{Catalog, Result, schedules::is_due};
use tokio::{
    task::{AbortHandle, JoinSet},
    time::timeout,
};

use super::connect;
use crate::context::Fleet;

const INTERVAL: Duration = Duration::from_secs(2);
/// With one cluster there is no placement to decide, and only the metrics need the result.
const LONE_INTERVAL: Duration = Duration::from_secs(15);
/// Longer than the default connect timeout. A check that times out waiting for the budget records nothing.
const TIMEOUT: Duration = Duration::from_secs(8);

/// Checks each cluster periodically, for the life of the process. One process runs each round.
pub async fn watch(fleet: Arc<Fleet>) {
    let mut checks = JoinSet::new();
    let mut pending = HashMap::<ClusterId, AbortHandle>::new();
    loop {
        tokio::time::sleep(INTERVAL).await;
        while checks.try_join_next().is_some() {}
        pending.retain(|_, check| !check.is_finished());
        for id in due(&fleet.catalog).await.unwrap_or_default() {
            // Each check is its own task, so that a slow cluster delays no other.
            let fleet = fleet.clone();
            pending
                .entry(id)
                .or_insert_with(|| checks.spawn(async move { timeout(TIMEOUT, check_health(&fleet, id)).await }));
        }
    }
}

async fn due(catalog: &Catalog) -> Result<Vec<ClusterId>> {
    let sql = "SELECT id, NOT reachable OR count(*) OVER () > 1 FROM clusters WHERE NOT removing";
    let mut db = catalog.db().acquire().await?;
    let (ids, urgent): (Vec<ClusterId>, Vec<bool>) =
        sqlx::query_as::<_, (ClusterId, bool)>(sql).fetch_all(&mut *db).await?.into_iter().unzip();
    let interval = if urgent.contains(&true) { INTERVAL / 2 } else { LONE_INTERVAL };
    Ok(if !ids.is_empty() && is_due(&mut db, "cluster-health", interval).await? { ids } else { Vec::new() })
}

async fn check_health(fleet: &Fleet, id: ClusterId) -> Result<()> {
    let answer = connect::open_to_examine(fleet, id, "tenantry check").await?.require_writable().await;
    let note =
        sqlx::query_scalar("UPDATE clusters SET reachable = $2 WHERE id = $1 AND reachable <> $2 RETURNING name");
    let changed: Option<String> = note.bind(id).bind(answer.is_ok()).fetch_optional(fleet.db()).await?;
    match (changed, answer) {
        (Some(cluster), Err(error)) => tracing::warn!(cluster, %error, "a cluster is down, and gets no new tenants"),
        (Some(cluster), Ok(())) => tracing::info!(cluster, "a cluster is back"),
        (None, _) => {}
    }
    Ok(())
}
