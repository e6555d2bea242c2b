//! Where a request comes from.

use std::net::IpAddr;

use tenantry_tenant_schema::TenantId;

pub struct Visitor {
    /// The tenant that the host names. `None` on the base domain.
    pub tenant: Option<TenantId>,
    pub address: Option<IpAddr>,
    pub user_agent: Option<String>,
}
