//! Moves of tenants, one at a time or by a plan.

use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::{Isolation, TenantId};
use utoipa::ToSchema;

/// Where a tenant is to go.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(as = MoveDestination)]
pub struct Destination {
    /// The cluster; it may be the tenant's own, if the isolation changes
    pub to: String,
    /// `database` or `schema` [default: as the tenant is]
    #[schema(value_type = Option<String>)]
    pub isolation: Option<Isolation>,
    /// Bind the tenant to this region, in place of the one that it is bound to
    pub region: Option<String>,
    /// Copy it while it is read-only, even if it could be moved online
    #[serde(default)]
    pub offline: bool,
    /// If it cannot be moved online, it may be read-only while it is copied.
    #[serde(default)]
    pub allow_offline: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = MovePlan)]
pub struct Plan {
    pub moves: Vec<PlannedMove>,
    pub stranded: Vec<Stranded>,
}

/// A tenant that should leave its cluster, and cannot.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Stranded {
    pub slug: String,
    pub reason: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PlannedMove {
    #[schema(value_type = Uuid)]
    pub id: TenantId,
    pub slug: String,
    pub from: String,
    pub to: String,
    pub online: bool,
    /// Why it is not online.
    pub reasons: Vec<String>,
}

impl Plan {
    /// The request that carries out the plan. Only moves that were planned as offline may run offline.
    pub fn batch(&self) -> Batch {
        let agreed = |planned: &PlannedMove| BatchMove {
            tenant: planned.id.to_string(),
            to: planned.to.clone(),
            allow_offline: !planned.online,
        };
        Batch { moves: self.moves.iter().map(agreed).collect() }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Batch {
    pub moves: Vec<BatchMove>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct BatchMove {
    /// Its id or slug.
    pub tenant: String,
    pub to: String,
    #[serde(default)]
    pub allow_offline: bool,
}
