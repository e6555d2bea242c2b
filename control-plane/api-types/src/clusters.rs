//! Clusters, and the requests that add and change them.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;

use crate::ids::ClusterId;

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Cluster {
    #[schema(value_type = Uuid)]
    pub id: ClusterId,
    pub name: String,
    pub region: Option<String>,
    /// Host and port.
    pub address: String,
    pub server_version: String,
    /// Its budget: the most connections that all of tenantry's processes hold together.
    pub max_connections: i32,
    /// How many they have open now.
    #[serde(default)]
    pub open_connections: i64,
    pub superuser: bool,
    pub tenants: i64,
    /// The most tenants that it takes.
    pub capacity: Option<i32>,
    /// It takes only tenants that ask for it by name.
    #[serde(default)]
    pub dedicated: bool,
    /// It takes no more tenants.
    #[serde(default)]
    pub cordoned: bool,
    /// It did not answer the last time that it was asked.
    #[serde(default)]
    pub down: bool,
    /// Spares that are ready to be claimed.
    pub spares: i64,
    /// What will not work here, and why.
    pub warnings: Vec<String>,
    pub created_at: DateTime<Utc>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewCluster {
    /// What to call it
    pub name: String,
    /// Its admin's postgres:// URL; on the command line, `-` reads it from standard input
    #[schema(value_type = String)]
    pub url: Secret,
    /// The most connections that tenantry may hold [default: half of its max_connections]
    pub max_connections: Option<u32>,
    /// Where it is, for tenants that must stay there
    pub region: Option<String>,
    /// The most tenants that it takes [default: no limit]
    pub capacity: Option<u32>,
    /// Take only tenants that ask for it by name
    #[serde(default)]
    pub dedicated: bool,
}

/// What is absent stays as it is.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct ClusterChange {
    /// Its admin's new postgres:// URL, such as after a failover; on the command line, `-` reads it from standard input
    #[schema(value_type = Option<String>)]
    pub url: Option<Secret>,
    /// Accept a URL of a server with another system identifier, such as after pg_upgrade
    pub force: bool,
    /// The most connections that tenantry may hold
    pub max_connections: Option<u32>,
    /// The most tenants that it takes; 0 is no limit
    pub capacity: Option<u32>,
    /// Whether it takes only tenants that ask for it by name
    pub dedicated: Option<bool>,
    /// Where it is
    pub region: Option<String>,
    /// A cordoned cluster serves its tenants, and takes no more.
    pub cordoned: Option<bool>,
}
