//! An entry of the audit log.

use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

/// One entry. It names people by id alone, so that erasing a person rewrites nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AuditEntry {
    /// A version 7 UUID, so it holds the entry's time.
    pub id: Uuid,
    pub tenant_id: TenantId,
    pub site_id: Option<Uuid>,
    /// Who really acted: `user:ID`, `operator:EMAIL`, `api-token:ID` or `tenant-token`.
    pub actor: String,
    pub user_id: Option<Uuid>,
    pub action: String,
    pub target: String,
    pub request_id: String,
    /// The tenant of a member who came through a share.
    pub home_id: Option<TenantId>,
}
