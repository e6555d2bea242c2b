//! Keeps this server in the list of servers, and up to date with what holds for the fleet.

use std::{sync::Arc, time::Duration};

use tenantry_catalog::Result;
use tenantry_fleet::servers;

use crate::{backups, context::Context};

const HEARTBEAT: Duration = Duration::from_secs(1);

/// Tells the others of this server, and learns what holds for the fleet.
pub async fn check_in(cx: &Context) -> Result<()> {
    backups::report(cx).await?;
    cx.fleet.server.read_fleet_settings(cx.db()).await?;
    backups::follow_servers(cx).await
}

/// Runs until the process is stopping, and then takes its row away.
pub async fn attend(cx: Arc<Context>) {
    while tokio::time::timeout(HEARTBEAT, cx.jobs.stopping.cancelled()).await.is_err() {
        if let Some(Err(error)) = cx.jobs.stopping.run_until_cancelled(check_in(&cx)).await {
            tracing::debug!(%error, "cannot tell the other servers of this one");
        }
    }
    let leave = servers::leave(cx.db(), cx.fleet.server.id);
    // Without the catalog, the row expires.
    let _ = tokio::time::timeout(HEARTBEAT, leave).await;
}
