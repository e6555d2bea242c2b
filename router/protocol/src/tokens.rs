//! The tokens that the control plane issues and a router checks.

use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

use crate::permission::Rank;

/// An API token is this, its tenant's id, `_` and a secret.
pub const API_TOKEN_PREFIX: &str = "tnt_";

/// The claims of a JWT that the control plane has signed.
#[derive(Debug, Serialize, Deserialize)]
pub struct Claims {
    pub iss: String,
    pub aud: String,
    pub iat: u64,
    pub exp: u64,
    pub tenant_id: TenantId,
    /// Only a token with all of its tenant's features has one. Routers that know of no members require it, and so
    /// refuse the tokens that they could not restrict.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jti: Option<Uuid>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sub: Option<Uuid>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sid: Option<Uuid>,
    /// How often the session had switched tenants.
    #[serde(rename = "gen", skip_serializing_if = "Option::is_none")]
    pub generation: Option<i32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub org_id: Option<TenantId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub org_role: Option<Rank>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub act: Option<Actor>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub read_only: bool,
}

/// The operator behind a token, in the form of RFC 8693.
#[derive(Debug, Serialize, Deserialize)]
pub struct Actor {
    pub sub: String,
}
