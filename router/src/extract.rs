//! The extractors: who is asking, of which tenant, and its connection.

use axum::{
    extract::FromRequestParts,
    http::{StatusCode, request::Parts},
};
use tenantry_router_core::{ConnectionGuard, Intent, Tenant};
use tenantry_router_http::Refusal;

use crate::{
    caller::Caller,
    db::{AnonymousDb, TenantDb},
    tenancy::Tenancy,
};

/// Extracts the tenant that the host names, **without asking for a token**. It is for public pages.
#[derive(Clone, Debug)]
pub struct HostTenant(pub Tenant);

/// Marks a request whose caller has passed a guard.
#[derive(Clone, Copy)]
pub(crate) struct Guarded;

fn tenancy(request: &Parts) -> Result<&Tenancy, Refusal> {
    request.extensions.get().ok_or_else(|| {
        Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, "missing_layer", "add `.layer(tenancy)` after this route")
    })
}

/// Identifies the caller once, however many extractors and guards ask.
pub(crate) async fn caller_of(request: &mut Parts) -> Result<Caller, Refusal> {
    if let Some(caller) = request.extensions.get::<Caller>() {
        return Ok(caller.clone());
    }
    let caller = Caller(tenancy(request)?.0.frontend.caller(request).await?);
    request.extensions.insert(caller.clone());
    Ok(caller)
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Refusal> {
        let caller = caller_of(request).await?;
        if request.extensions.get::<Guarded>().is_some() { Ok(caller) } else { Ok(Self(caller.0.reject_guest()?)) }
    }
}

impl<S: Sync> FromRequestParts<S> for HostTenant {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Refusal> {
        tenancy(request)?.0.frontend.host_tenant(request).await.map(Self)
    }
}

impl<S: Sync> FromRequestParts<S> for TenantDb {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Refusal> {
        let caller = Caller::from_request_parts(request, &()).await?;
        Ok(Self(
            ConnectionGuard::open(tenancy(request)?.pipeline(), &caller.0, Intent::MayWrite)
                .await?
                .into_sql_connection()
                .await?,
        ))
    }
}

impl<S: Sync> FromRequestParts<S> for AnonymousDb {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Refusal> {
        let tenancy = tenancy(request)?;
        TenantDb::anonymous(tenancy.pipeline(), &tenancy.0.frontend.host_tenant(request).await?).await.map(Self)
    }
}
