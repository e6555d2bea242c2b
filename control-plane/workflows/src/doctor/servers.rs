//! Whether the running servers agree on the fleet's settings.

use tenantry_api_types::words::counted;
use tenantry_catalog::Result;
use tenantry_fleet::{Fleet, servers};

use super::Part;

pub(super) async fn check(fleet: &Fleet) -> Result<Part> {
    let mut part = Part::new("servers");
    let running = servers::running(fleet.db()).await?;
    let shared = fleet.server.read_fleet_settings(fleet.db()).await?;
    let stores = running.iter().map(|server| &server.stores);
    let stores = stores.into_iter().find(|stores| stores.as_array().is_some_and(|named| !named.is_empty()));
    for server in &running {
        let mut differences = server.settings.differences(&shared);
        if stores.is_some_and(|stores| *stores != server.stores) {
            differences.push("TENANTRY_BACKUP_URL or TENANTRY_REGION_BACKUP_URLS");
        }
        if !differences.is_empty() {
            part.warn(
                format!("the server {} follows the fleet, and not its own {}", server.name, differences.join(", ")),
                "give all servers the same settings: the fleet takes those of whichever started last",
            );
        }
    }
    Ok(part.or_ok(&format!("{} with the fleet's settings", counted(running.len(), "server"))))
}
