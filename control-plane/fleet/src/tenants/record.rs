//! A tenant as its backups describe it. This is a stored format.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use tenantry_api_types::backups::Policy;
use tenantry_tenant_schema::{Isolation, Limits, TenantId};

/// All that the catalog says of a tenant, other than where its storage is.
#[derive(Clone, Debug, Serialize, Deserialize, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct TenantRecord {
    pub id: TenantId,
    pub slug: String,
    pub name: String,
    pub suspended: bool,
    pub deleted: bool,
    #[sqlx(json)]
    pub isolation: Isolation,
    pub cluster: String,
    /// The region that it is bound to.
    pub region: Option<String>,
    /// The region that it is in.
    pub cluster_region: Option<String>,
    pub labels: Vec<String>,
    pub domains: Vec<String>,
    pub pinned: bool,
    #[sqlx(json(nullable))]
    pub limits: Option<Limits>,
    #[sqlx(json(nullable))]
    pub backup_policy: Option<Policy>,
    pub created_at: DateTime<Utc>,
    /// Its features, sites, members and so on. Null in a backup from before there were any.
    #[serde(default)]
    pub access: serde_json::Value,
    /// The tenants that it was cloned or restored from, directly or indirectly.
    #[serde(default)]
    pub origins: Vec<TenantId>,
    /// It is a masked clone, or a copy of one.
    #[serde(default)]
    pub masked_copy: bool,
    /// When it is purged by itself.
    pub expires_at: Option<DateTime<Utc>>,
    /// When this record was read.
    pub as_of: DateTime<Utc>,
}
