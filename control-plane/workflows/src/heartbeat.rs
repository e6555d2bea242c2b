//! The heartbeat: keeps this server's row in `servers` alive, and reloads the fleet's settings and stores.

use std::{sync::Arc, time::Duration};

use tenantry_catalog::Result;
use tenantry_fleet::servers;

use crate::{backups, context::Context};

const HEARTBEAT: Duration = Duration::from_secs(1);

/// One heartbeat: renews this server's row, and reloads the fleet's settings and stores.
pub async fn check_in(cx: &Context) -> Result<()> {
    backups::report(cx).await?;
    cx.fleet.server.read_fleet_settings(cx.db()).await?;
    backups::sync_store_list(cx).await
}

/// Sends heartbeats until the process is stopping, and then deletes this server's row.
pub async fn keep_listed(cx: Arc<Context>) {
    while tokio::time::timeout(HEARTBEAT, cx.jobs.stopping.cancelled()).await.is_err() {
        if let Some(Err(error)) = cx.jobs.stopping.run_until_cancelled(check_in(&cx)).await {
            tracing::debug!(%error, "cannot tell the other servers of this one");
        }
    }
    let leave = servers::leave(cx.db(), cx.fleet.server.id);
    // If the catalog is unavailable, the row expires by itself.
    let _ = tokio::time::timeout(HEARTBEAT, leave).await;
}
