//! Where a request comes from.

use std::net::IpAddr;

use uuid::Uuid;

pub struct Visitor {
    /// The tenant that the host names. `None` on the base domain.
    pub tenant: Option<Uuid>,
    pub address: Option<IpAddr>,
    pub user_agent: Option<String>,
}
