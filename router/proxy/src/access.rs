//! Who a request is passed on as, and whether that still holds while its stream is open.

use std::{sync::Arc, time::Duration};

use axum::http::request::Parts;
use tenantry_router_core::{Caller, Tenant};
use tenantry_router_http::{Frontend, IdentityHeaders, Refusal, caller_headers, tenant_headers};
use tokio::time::sleep;

const RECHECK_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) enum Access {
    Caller(Box<Caller>),
    /// On a public path, with no token that counts.
    Anonymous(Tenant),
}

impl Access {
    pub(crate) async fn to_private_path(frontend: &Frontend, request: &Parts) -> Result<Self, Refusal> {
        Ok(Self::Caller(Box::new(frontend.check(request, &[]).await?)))
    }

    pub(crate) async fn to_public_path(
        frontend: &Frontend,
        request: &Parts,
        is_websocket: bool,
    ) -> Result<Self, Refusal> {
        match Self::to_private_path(frontend, request).await {
            Ok(access) => Ok(access),
            // A member who is past the limit must not look signed out.
            Err(refusal) if refusal.code() == "rate_limited" => Err(refusal),
            // No CORS keeps another origin's page from reading a WebSocket.
            Err(refusal) if is_websocket && refusal.code() == "cross_origin" => Err(refusal),
            Err(_) => Ok(Self::Anonymous(frontend.host_tenant(request).await?)),
        }
    }

    pub(crate) fn headers(&self) -> IdentityHeaders {
        match self {
            Self::Caller(caller) => caller_headers(caller),
            Self::Anonymous(tenant) => tenant_headers(tenant),
        }
    }

    /// Returns once the same request would be refused, or would be passed on as someone else.
    pub(crate) async fn lost(self, frontend: Arc<Frontend>, request: Parts) {
        let told = without_slug(self.headers());
        loop {
            sleep(RECHECK_INTERVAL).await;
            let now = match self {
                Self::Caller(_) => frontend.recheck(&request).await.map(|caller| caller_headers(&caller)),
                Self::Anonymous(_) => frontend.host_tenant(&request).await.map(|tenant| tenant_headers(&tenant)),
            };
            // An outage of the catalog is not a refusal.
            if now.map_or_else(|refusal| refusal.status().is_client_error(), |now| without_slug(now) != told) {
                return;
            }
        }
    }
}

/// A tenant that is renamed stays the same tenant.
fn without_slug(headers: IdentityHeaders) -> IdentityHeaders {
    headers.map(|(name, value)| (name, value.filter(|_| name != "x-tenant-slug")))
}
