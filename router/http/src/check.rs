//! The check for a request that an application will serve, and the headers that tell it who is calling. Forward auth
//! and the front door share both.

use std::borrow::Cow;

use axum::http::{StatusCode, request::Parts};
use tenantry_protocol::Pattern;
use tenantry_router_core::{Caller, RouteError, Tenant};

use crate::{frontend::Frontend, headers::intended_method, refusal::Refusal};

/// Every name, with no value where none applies.
pub type IdentityHeaders = [(&'static str, Option<String>); 7];

impl Frontend {
    /// The caller, who must hold each of the permissions. With none to check, a guest is refused.
    pub async fn check(&self, request: &Parts, permissions: &[Cow<'_, str>]) -> Result<Caller, Refusal> {
        let mut caller = self.caller(request).await?;
        if permissions.is_empty() {
            caller = caller.reject_guest()?;
        }
        // The application has connections of its own, on which we cannot enforce it.
        if caller.is_read_only() && !intended_method(request).is_safe() {
            return Err(RouteError::read_only().into());
        }
        for permission in permissions {
            if !permission.parse::<Pattern>().is_ok_and(|pattern| pattern.is_exact()) {
                let message = "a permission is feature.action, such as orders.view, with no wildcard";
                return Err(Refusal::new(StatusCode::FORBIDDEN, "bad_permission", message));
            }
            caller.require(permission.trim())?;
        }
        Ok(caller)
    }
}

pub fn caller_headers(caller: &Caller) -> IdentityHeaders {
    identity_headers(caller.tenant(), Some(caller))
}

/// For a request with no caller.
pub fn tenant_headers(tenant: &Tenant) -> IdentityHeaders {
    identity_headers(tenant, None)
}

fn identity_headers(tenant: &Tenant, caller: Option<&Caller>) -> IdentityHeaders {
    [
        ("x-tenant-id", Some(tenant.id().to_string())),
        ("x-tenant-slug", Some(tenant.slug().to_string())),
        ("x-user-id", caller.and_then(Caller::user_id).map(|id| id.to_string())),
        ("x-user-rank", caller.and_then(Caller::rank).map(|rank| rank.as_str().to_owned())),
        ("x-site-id", caller.and_then(Caller::site).map(|site| site.id.to_string())),
        ("x-site-level", caller.and_then(Caller::site_level).map(|level| level.as_str().to_owned())),
        ("x-actor-id", caller.and_then(Caller::operator).map(str::to_owned)),
    ]
}
