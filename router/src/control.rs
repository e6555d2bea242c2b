//! What the control plane asks of the router in its own process.

use std::sync::Arc;

use axum::http::request::Parts;
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

use crate::{
    Caller, Refusal, Tenancy, Tenant,
    budget::Reservation,
    directory::{Change, Directory},
    host,
    memory::Memory,
    rest,
    tenancy::{Options, admit, gone},
};

/// The router, as the control plane that runs in the same process holds it.
#[derive(Clone)]
pub struct Control(pub Tenancy);

#[allow(missing_docs)]
impl Control {
    pub fn new(directory: Arc<dyn Directory>, options: Options) -> Self {
        Self(Tenancy::new(directory, options))
    }

    pub fn hear(&self, change: &Change) {
        self.0.0.hear(change);
    }

    /// Waits for room for `count` connections.
    pub async fn reserve(&self, cluster: Uuid, count: usize) -> Reservation {
        self.0.budget(cluster).reserve(count).await
    }

    /// Waits for room for one connection, in a turn of its subject's own: a tenant, or the cluster itself.
    pub async fn reserve_errand(&self, cluster: Uuid, subject: Uuid) -> Reservation {
        self.0.budget(cluster).reserve_errand(subject).await
    }

    /// A caller in their own tenant, with their session and their name in the audit log.
    pub async fn caller(&self, request: &Parts) -> Result<(Caller, Option<Uuid>, String), Refusal> {
        let caller = self.0.caller(request).await?.at_home()?;
        let (session, actor) = (caller.identity.session, caller.actor());
        Ok((caller, session, actor))
    }

    /// The tenant that a request names, even if it is suspended. `None` on the bare base domain.
    pub async fn host_tenant(&self, request: &Parts) -> Result<Option<Tenant>, Refusal> {
        Ok(self.0.destination(request, &*self.0.0.cache.ground().await?).await?.tenant.map(Tenant))
    }

    /// Whether this host is a tenant's, or one of its sites', even if the tenant is suspended.
    pub async fn is_tenants_host(&self, name: &str) -> Result<bool, Refusal> {
        let (cache, ground) = (&self.0.0.cache, self.0.0.cache.ground().await?);
        let (site, front) = host::split_site(name, &ground.platform.base_domain);
        let Ok(Some(key)) = host::tenant_key(front, &ground.platform.base_domain) else { return Ok(false) };
        let tenant = cache.tenant(&key, &ground.platform).await?;
        Ok(tenant.is_some_and(|tenant| site.is_none_or(|label| tenant.has_site_host(label))))
    }

    /// The features of a tenant's tables, views and functions in the data API.
    pub async fn features(&self, tenant: TenantId) -> Result<Vec<String>, Refusal> {
        let record = self.0.0.cache.tenant_by_id(tenant).await?.ok_or_else(gone)?;
        rest::features(&self.0, &admit(record)?).await
    }

    pub fn memory(&self) -> &Memory {
        &self.0.0.options.memory
    }

    pub fn cors(&self) -> tower_http::cors::CorsLayer {
        self.0.cors()
    }

    /// Whether it can answer requests.
    pub async fn is_ready(&self) -> bool {
        self.0.0.cache.ground().await.is_ok()
    }
}
