//! A tenant that may be served.

use std::{fmt, sync::Arc};

use tenantry_protocol::TenantRecord;
use tenantry_tenant_schema::{Slug, TenantId};

use crate::error::{Reason, RouteError};

/// An active tenant.
#[derive(Clone)]
pub struct Tenant(#[doc(hidden)] pub Arc<TenantRecord>);

impl Tenant {
    /// Its identity. Key caches and files by this, since a slug can pass to another tenant.
    pub fn id(&self) -> TenantId {
        self.0.id
    }

    /// Its subdomain.
    pub fn slug(&self) -> &Slug {
        &self.0.slug
    }

    /// Its name for people.
    pub fn name(&self) -> &str {
        &self.0.name
    }
}

impl fmt::Debug for Tenant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tenant").field("id", &self.0.id).field("slug", &self.0.slug).finish_non_exhaustive()
    }
}

/// Refuses a suspended tenant.
pub fn require_active(record: Arc<TenantRecord>) -> Result<Tenant, RouteError> {
    if record.suspended {
        return Err(RouteError::new(Reason::TenantSuspended, "this tenant is suspended"));
    }
    Ok(Tenant(record))
}
