//! The audit log.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::TenantId;
use utoipa::{IntoParams, ToSchema};

use crate::ids::{AccountId, SiteId};

#[derive(Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::FromRow))]
#[serde(rename_all = "camelCase")]
pub struct Entry {
    pub id: String,
    pub at: DateTime<Utc>,
    #[schema(value_type = Option<Uuid>)]
    pub tenant_id: Option<TenantId>,
    #[schema(value_type = Option<Uuid>)]
    pub site_id: Option<SiteId>,
    /// Who really acted: `operator:EMAIL`, `user:ID`, `api-token:ID`, `tenant-token`, `anonymous`, or `tenantry` itself.
    pub actor: String,
    /// The user that they acted as.
    #[schema(value_type = Option<Uuid>)]
    pub user_id: Option<AccountId>,
    pub action: String,
    pub target: String,
    pub request_id: String,
    #[schema(value_type = Object)]
    pub details: serde_json::Value,
}

#[derive(Debug, Default, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(default)]
pub struct AuditFilter {
    /// Only entries of this tenant, by slug or id; a purged one by id
    pub tenant: Option<String>,
    /// The tenant's writes through the data API, instead of administration and sign-ins
    pub data: bool,
    /// Only entries by or about this user, by email or id
    pub user: Option<String>,
    /// Only this real actor, such as operator:admin
    pub actor: Option<String>,
    /// Only this action, such as sign_in
    pub action: Option<String>,
    /// Only from this time on, such as 2026-01-31T00:00:00Z
    pub since: Option<DateTime<Utc>>,
    /// Only before this time
    pub until: Option<DateTime<Utc>>,
}
