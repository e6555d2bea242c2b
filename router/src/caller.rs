//! The released interface of a caller. It wraps the core's type, which cannot be an axum extractor.

use std::fmt;

use tenantry_protocol::{Rank, Site, SiteLevel};
use tenantry_router_core::Tenant;
use tenantry_router_http::Refusal;
use uuid::Uuid;

/// Extracts whoever sent a valid token for the request's tenant.
///
/// A member of another tenant who holds a share gets in only on a route behind `require`.
#[derive(Clone)]
pub struct Caller(pub(crate) tenantry_router_core::Caller);

impl Caller {
    /// The tenant whose data the request is about.
    pub fn tenant(&self) -> &Tenant {
        self.0.tenant()
    }

    /// The tenant of the token. It differs from [`Self::tenant`] only through a share.
    pub fn home(&self) -> &Tenant {
        self.0.home()
    }

    /// The person, unless the token is the tenant's own or an API token.
    pub fn user_id(&self) -> Option<Uuid> {
        self.0.user_id()
    }

    /// Their rank in [`Self::tenant`], if they are a member of it.
    pub fn rank(&self) -> Option<Rank> {
        self.0.rank()
    }

    /// The site of this request. `None` where there is none, or all are chosen at once.
    pub fn site(&self) -> Option<&Site> {
        self.0.site()
    }

    /// Their level at the sites of this request.
    pub fn site_level(&self) -> Option<SiteLevel> {
        self.0.site_level()
    }

    /// The sites that they may choose, by slug.
    pub fn sites(&self) -> impl Iterator<Item = &Site> {
        self.0.sites()
    }

    /// The operator who is viewing as this caller. Pages should show a banner.
    pub fn operator(&self) -> Option<&str> {
        self.0.operator()
    }

    /// Whether their connections refuse to write.
    pub fn is_read_only(&self) -> bool {
        self.0.is_read_only()
    }

    /// Whether they hold a permission such as `orders.view`. Use it to decide what to show.
    pub fn allows(&self, permission: &str) -> bool {
        self.0.allows(permission)
    }

    /// Refuses with 403 unless they hold the permission. Use it before acting: it also records the use of a share.
    pub fn require(&self, permission: &str) -> Result<(), Refusal> {
        Ok(self.0.require(permission)?)
    }
}

impl fmt::Debug for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
