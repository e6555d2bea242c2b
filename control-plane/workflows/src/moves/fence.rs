//! Stopping a tenant's writers without failing a routed request.
//!
//! When a placement is marked as held, routers queue new requests and close each connection once its request is done.
//! Their sessions thus drain, and only then are the remaining sessions terminated.

use std::time::{Duration, Instant};

use tenantry_catalog::Result;
use tenantry_fleet::{
    gateways,
    placements::{self, StoredPlacement},
};
use tenantry_jobs::{Stop, failpoints};
use tenantry_protocol::GatewayQuestion;
use tokio::time::sleep;
use tokio_postgres::Client;

use super::Move;
use crate::run::Run;

/// How long a slow request may delay the fence.
const LULL_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a router has to notice the hold, and how long a request in flight has to finish.
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);
const BUSY_TIMEOUT: Duration = Duration::from_secs(4);

/// The server processes that the tenant's clients hold through the gateways.
async fn gateway_pids(run: &Run) -> Result<Vec<i32>> {
    let answers = gateways::ask(&run.catalog, GatewayQuestion::Clients(Some(run.tenant()))).await?;
    Ok(answers.reports.into_iter().flat_map(|report| report.pids).collect())
}

/// Waits for a moment when no routed request has been running for long, since all others would wait for that one.
pub(super) async fn wait_for_slow_requests(run: &Run, admin: &Client, source: &StoredPlacement) -> Result<(), Stop> {
    let placement = source.placement();
    let started = Instant::now();
    loop {
        let pids = gateway_pids(run).await?;
        let before = placement.router_sessions(admin, &pids).await?;
        if before.iter().all(Option::is_none) {
            return Ok(());
        }
        sleep(Duration::from_millis(100)).await;
        let after = placement.router_sessions(admin, &pids).await?;
        if started.elapsed() > LULL_TIMEOUT || !after.iter().any(|now| now.is_some() && before.contains(now)) {
            return Ok(());
        }
    }
}

/// Fences the source: on return, neither of its logins has a session or can open one.
pub(super) async fn raise(run: &Run, admin: &Client, source: &StoredPlacement) -> Result<(), Stop> {
    if failpoints::is_off("fence") {
        return Ok(());
    }
    let placement = source.placement();
    let mut tx = run.tx().await?;
    placements::hold_requests(&mut *tx, source.id).await?;
    // Before the commit notifies the routers, so that no request can open a connection after they have closed theirs.
    placement.refuse_logins(admin).await?;
    tx.commit().await?;
    // A gateway that answers has heard of the hold, and starts no other transaction.
    let pids = gateway_pids(run).await?;
    let started = Instant::now();
    loop {
        let sessions = placement.router_sessions(admin, &pids).await?;
        let patience = if sessions.iter().any(Option::is_some) { BUSY_TIMEOUT } else { IDLE_TIMEOUT };
        if sessions.is_empty() || started.elapsed() > patience {
            return Ok(placement.end_sessions(admin).await?);
        }
        sleep(Duration::from_millis(1)).await;
    }
}

/// Ends the hold, so that routers serve requests again: only reads, or all.
pub(super) async fn release(run: &Run, source: &StoredPlacement, read_only: bool) -> Result<(), Stop> {
    run.write(placements::release_requests(source.id, read_only)).await
}

pub(super) async fn is_active(run: &Run) -> Result<bool, Stop> {
    let active = sqlx::query("SELECT FROM tenants WHERE id = $1 AND status = 'active'").bind(run.tenant());
    Ok(active.fetch_optional(run.db()).await?.is_some())
}

/// Opens the logins, unless the tenant is suspended or deleted.
pub(super) async fn open(run: &Run, admin: &Client, stored: &StoredPlacement) -> Result<(), Stop> {
    if is_active(run).await? {
        stored.placement().accept_logins(admin).await?;
    }
    Ok(())
}

/// The rollback: reopens the source. The target needs no fence, since its passwords were never handed out.
pub(super) async fn lift(run: &Run) -> Result<(), Stop> {
    let Some(record) = Move::find(run).await? else { return Ok(()) };
    let current = StoredPlacement::of_tenant(run.db(), run.tenant()).await?;
    let Some(source) = current.filter(|current| Some(current.id) == record.source_id) else { return Ok(()) };
    let admin = run.cluster(source.cluster_id).await?.admin().await?;
    if record.state.frozen {
        // Ends the open sessions, which would otherwise stay read-only.
        Stop::tolerate_failure(raise(run, &admin, &source).await).map(drop)?;
        source.placement().allow_writes(&admin).await?;
    }
    open(run, &admin, &source).await?;
    release(run, &source, false).await
}
