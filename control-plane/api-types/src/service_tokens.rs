//! Tokens with which services fetch tenants' URLs.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::{Secret, TenantId};
use utoipa::ToSchema;

/// Exactly one of `tenants`, `label` and `allTenants` says what it opens.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewServiceToken {
    pub name: String,
    /// Slugs or ids.
    #[serde(default)]
    pub tenants: Vec<String>,
    pub label: Option<String>,
    #[serde(default)]
    pub all_tenants: bool,
    /// It does not expire without this.
    pub ttl_seconds: Option<u64>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::FromRow))]
#[serde(rename_all = "camelCase")]
pub struct ServiceToken {
    pub name: String,
    #[schema(value_type = Vec<Uuid>)]
    pub tenant_ids: Vec<TenantId>,
    pub label: Option<String>,
    pub all_tenants: bool,
    pub expires_at: Option<DateTime<Utc>>,
    pub created_at: DateTime<Utc>,
    /// Shown once, when it is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    #[cfg_attr(feature = "sqlx", sqlx(skip))]
    pub token: Option<Secret>,
}
