//! Upgrades the SCRAM verifiers of roles made by version 0.1.0 from one iteration, which some drivers refuse, to 4,096.
//!
//! The passwords stay as they are, and so do open sessions.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use tenantry_api_types::ids::{ClusterId, PlacementId};
use tenantry_catalog::{Catalog, Error, Result};
use tenantry_fleet::{
    Fleet, clusters,
    placements::{self, StoredPlacement, hosts::password_of},
    select_placements,
};
use tenantry_tenant_schema::{Passwords, Session};
use tokio::time::{sleep, timeout};

use crate::context::Context;

/// The check repeats, since a 0.1.0 server may still be running and creating roles with old verifiers.
const INTERVAL: Duration = Duration::from_secs(600);
const RETRY: Duration = Duration::from_secs(30);
/// Placements upgraded on one connection before it is returned to the budget.
const BATCH: usize = 50;
const BATCH_TIMEOUT: Duration = Duration::from_secs(120);

/// Runs for as long as the process does.
pub async fn upgrade_verifiers(cx: Arc<Context>) {
    loop {
        let is_done = upgrade_all(&cx.fleet).await.unwrap_or(false);
        sleep(if is_done { INTERVAL } else { RETRY }).await;
    }
}

/// The placements that are still to do, by cluster.
async fn outdated_verifiers(catalog: &Catalog) -> Result<BTreeMap<ClusterId, Vec<PlacementId>>> {
    let all = sqlx::query_as("SELECT cluster_id, id, sealed_passwords FROM placements ORDER BY purpose <> 'tenant'");
    let all: Vec<(ClusterId, PlacementId, Vec<u8>)> = all.fetch_all(catalog.db()).await?;
    let mut outdated = BTreeMap::<_, Vec<_>>::new();
    for (cluster, id, sealed) in all {
        if catalog.keyring.unseal::<Passwords>(id, &sealed)?.app_salted.is_none() {
            outdated.entry(cluster).or_default().push(id);
        }
    }
    Ok(outdated)
}

/// True if there was nothing to do.
async fn upgrade_all(fleet: &Fleet) -> Result<bool> {
    let outdated = outdated_verifiers(&fleet.catalog).await?;
    for (cluster, placements) in &outdated {
        for batch in placements.chunks(BATCH) {
            let upgraded = timeout(BATCH_TIMEOUT, upgrade_batch(fleet, *cluster, batch)).await;
            if let Err(error) = upgraded.unwrap_or_else(|silence| Err(Error::internal(silence))) {
                tracing::warn!(%cluster, %error, "cannot upgrade the SCRAM verifiers of a cluster yet");
                break;
            }
        }
    }
    Ok(outdated.is_empty())
}

fn failed(error: impl Into<tenantry_tenant_schema::Error>) -> Error {
    Error::conflict("cluster_failed", error.into().to_string())
}

async fn upgrade_batch(fleet: &Fleet, cluster: ClusterId, placements: &[PlacementId]) -> Result<()> {
    let cluster = clusters::open(fleet, cluster, "tenantry verifiers").await?;
    cluster.require_writable().await.map_err(failed)?;
    let admin = cluster.admin().await.map_err(failed)?;
    for id in placements {
        if let Err(error) = upgrade(fleet, &admin, *id).await {
            admin.batch_execute("ROLLBACK").await.map_err(failed)?;
            tracing::warn!(placement = %id, %error, "cannot upgrade the SCRAM verifiers of a placement yet");
        }
    }
    Ok(())
}

async fn upgrade(fleet: &Fleet, admin: &Session, id: PlacementId) -> Result<()> {
    // It may have been dropped since it was listed.
    let host = sqlx::query_scalar("SELECT host_id FROM placements WHERE id = $1").bind(id);
    let host_password = match host.fetch_optional(fleet.db()).await?.flatten() {
        Some(host) => Some(password_of(&fleet.catalog, host).await?.0),
        None => None,
    };
    let mut tx = fleet.db().begin().await?;
    let keyring = &fleet.catalog.keyring;
    // The row lock blocks a password rotation. Storage that a job is building or dropping is left for later.
    let sql = select_placements!("", "WHERE id = $1 AND job_id IS NULL FOR NO KEY UPDATE SKIP LOCKED");
    let stored: Option<StoredPlacement> = sqlx::query_as(sql).bind(id).fetch_optional(&mut *tx).await?;
    let Some(stored) = stored else { return Ok(()) };
    let mut passwords = stored.passwords(keyring)?;
    if passwords.app_salted.replace(passwords.app.salted()).is_some() {
        return Ok(());
    }
    let sql = format!(
        "BEGIN; SET LOCAL lock_timeout = '500ms'; SET LOCAL idle_in_transaction_session_timeout = '5s'; {}",
        stored.placement().verifiers_sql(&passwords, host_password.as_ref())
    );
    admin.batch_execute(&sql).await.map_err(failed)?;
    // If this succeeds, the row lock was still held when the roles were locked, so any rotation comes after this.
    placements::set_passwords(&mut *tx, id, keyring.seal(id, &passwords)).await?;
    admin.batch_execute("COMMIT").await.map_err(failed)?;
    Ok(tx.commit().await?)
}
