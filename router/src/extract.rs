//! Extractors for who is asking, and of which tenant.

use std::{fmt, sync::Arc};

use axum::{
    extract::FromRequestParts,
    http::{StatusCode, request::Parts},
};
use tenantry_tenant_schema::{Slug, TenantId};

use crate::{Caller, Refusal, Tenancy, directory::TenantRecord, require::Guarded};

/// An active tenant.
#[derive(Clone)]
pub struct Tenant(pub(crate) Arc<TenantRecord>);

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

/// Extracts the tenant that the host names, **without asking for a token**. It is for public pages.
#[derive(Clone, Debug)]
pub struct HostTenant(pub Tenant);

pub(crate) fn tenancy(request: &Parts) -> Result<&Tenancy, Refusal> {
    request.extensions.get().ok_or_else(|| {
        Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, "missing_layer", "add `.layer(tenancy)` after this route")
    })
}

/// Identifies the caller once, however many extractors and guards ask.
pub(crate) async fn caller_of(request: &mut Parts) -> Result<Caller, Refusal> {
    if let Some(caller) = request.extensions.get::<Caller>() {
        return Ok(caller.clone());
    }
    let caller = tenancy(request)?.caller(request).await?;
    request.extensions.insert(caller.clone());
    Ok(caller)
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Refusal> {
        let caller = caller_of(request).await?;
        if request.extensions.get::<Guarded>().is_some() { Ok(caller) } else { caller.at_home() }
    }
}

impl<S: Sync> FromRequestParts<S> for HostTenant {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Refusal> {
        tenancy(request)?.host_tenant(request).await.map(Self)
    }
}
