//! The clients of the SQL gateway, over all servers.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

#[derive(Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct GatewayFilter {
    /// Only this tenant's clients. A client of `_fleet` counts while it holds one of the tenant's connections
    pub tenant: Option<String>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct GatewayStatus {
    /// The servers with a gateway that have answered.
    pub servers: usize,
    /// Those that have not. Their clients are missing from the counts.
    pub silent_servers: usize,
    pub clients: u32,
    /// The clients that hold a server connection.
    pub active: u32,
    /// Those of them that keep it between transactions.
    pub pinned: u32,
    /// The largest groups of pinned clients, up to 20 of each server.
    pub pins: Vec<PinnedClients>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PinnedClients {
    pub slug: String,
    /// `advisory_lock`, `cursor`, `listen`, `prepare`, `setting` or `temporary_table`.
    pub reason: String,
    pub clients: u32,
}
