//! Who may log in to the SQL gateway, and what servers ask of each other's gateways.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

/// Which of a tenant's two roles a connection has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TenantRole {
    App,
    Owner,
}

/// The user of a tenant's own URL. It names the tenant by id, so it outlives every slug and placement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct GatewayUser {
    pub tenant: TenantId,
    pub role: TenantRole,
}

impl GatewayUser {
    pub fn name(self) -> String {
        let role = if self.role == TenantRole::Owner { "owner" } else { "app" };
        format!("{role}_{}", Uuid::from(self.tenant).simple())
    }

    pub fn parse(name: &str) -> Option<Self> {
        let (role, id) = name.split_once('_')?;
        let role = if role == "owner" { TenantRole::Owner } else { TenantRole::App };
        Some(Self { tenant: id.parse::<Uuid>().ok()?.into(), role }).filter(|user| user.name() == name)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum GrantKey {
    User(GatewayUser),
    /// By its SHA-256.
    ServiceToken(Vec<u8>),
    Lobby,
}

impl GrantKey {
    /// The id in the [`crate::Change::Caller`] that invalidates this key.
    pub fn topic(&self) -> Uuid {
        match self {
            Self::User(user) => user.tenant.into(),
            Self::ServiceToken(_) | Self::Lobby => Uuid::nil(),
        }
    }
}

/// The tenants that a service token opens.
#[derive(Debug)]
pub struct Scope {
    pub tenants: Vec<TenantId>,
    pub label: Option<String>,
    pub all: bool,
    pub expires: Option<SystemTime>,
}

impl Scope {
    pub fn opens(&self, tenant: TenantId, labels: &[String]) -> bool {
        self.all || self.tenants.contains(&tenant) || self.label.as_ref().is_some_and(|label| labels.contains(label))
    }
}

/// Every gateway answers with a [`GatewayReport`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum GatewayQuestion {
    /// Cancels the statement of the client that has this key. The report is empty.
    Cancel(u64),
    /// About the clients of one tenant, or all.
    Clients(Option<TenantId>),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct GatewayReport {
    pub clients: u32,
    /// The clients that hold a server connection.
    pub active: u32,
    pub pinned: u32,
    /// The largest groups of pinned clients.
    pub pins: Vec<Pins>,
    /// The server processes that one tenant's clients hold.
    pub pids: Vec<i32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pins {
    pub tenant: TenantId,
    pub reason: String,
    pub clients: u32,
}
