//! Keeps this server in the list of servers, and up to date with what holds for the fleet.

use std::{sync::Arc, time::Duration};

use tenantry_catalog::Result;
use tenantry_fleet::servers;

use crate::{app::App, backups};

const HEARTBEAT: Duration = Duration::from_secs(1);

/// Tells the others of this server, and learns what holds for the fleet.
pub async fn check_in(app: &App) -> Result<()> {
    backups::report(app).await?;
    app.fleet.server.read_fleet_settings(app.db()).await?;
    app.stores.follow_servers(app.db()).await
}

/// Runs until the process is stopping, and then takes its row away.
pub async fn attend(app: Arc<App>) {
    while tokio::time::timeout(HEARTBEAT, app.stopping.cancelled()).await.is_err() {
        if let Some(Err(error)) = app.stopping.run_until_cancelled(check_in(&app)).await {
            tracing::debug!(%error, "cannot tell the other servers of this one");
        }
    }
    let leave = servers::leave(app.db(), app.fleet.server.id);
    // Without the catalog, the row expires.
    let _ = tokio::time::timeout(HEARTBEAT, leave).await;
}
