//! The router itself: what its requests share, and the routes that it brings.

use std::{collections::HashMap, fmt, sync::Arc};

use axum::{
    Extension,
    http::{StatusCode, request::Parts},
};
use ipnet::IpNet;
use parking_lot::Mutex;
use uuid::Uuid;

use crate::{
    Refusal, Tenant,
    audit::ShareLog,
    budget::Budget,
    cache::Cache,
    check,
    directory::{Directory, TenantRecord},
    host, live,
    memory::Memory,
    meter::Meter,
    provider::ProviderKeys,
    rate::Rates,
    rest,
};

/// The router. Add it to an application with [`axum::Router::layer`], and the extractors of this crate work there.
///
/// Clones share their caches and pools.
#[derive(Clone)]
pub struct Tenancy(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    pub directory: Arc<dyn Directory>,
    pub cache: Cache,
    pub options: Options,
    pub schemas: rest::schema::Schemas,
    pub live: live::Live,
    pub holder: Uuid,
    pub provider_keys: Arc<ProviderKeys>,
    pub rates: Rates,
    pub meter: Arc<Meter>,
    pub share_log: Arc<ShareLog>,
    pub budgets: Mutex<HashMap<Uuid, Arc<Budget>>>,
}

/// Settings that belong to one process.
#[derive(Clone, Debug)]
pub struct Options {
    /// Whose `X-Forwarded-Host` and `X-Forwarded-For` count.
    pub trusted_proxies: Vec<IpNet>,
    /// The most rows in one answer of the data API.
    pub max_rows: u32,
    /// Whether the data API and live changes are served.
    pub data_api: bool,
    /// What bodies and answers may take.
    pub memory: Memory,
}

impl Default for Options {
    fn default() -> Self {
        Self { trusted_proxies: Vec::new(), max_rows: 10_000, data_api: true, memory: Memory::default() }
    }
}

impl Tenancy {
    pub(crate) fn new(directory: Arc<dyn Directory>, options: Options) -> Self {
        let cache = Cache::new(directory.clone());
        Self(Arc::new(Inner {
            share_log: ShareLog::start(directory.clone()),
            provider_keys: Arc::default(),
            rates: Rates::new(),
            meter: Meter::start(directory.clone()),
            directory,
            cache,
            options,
            holder: Uuid::new_v4(),
            budgets: Mutex::default(),
            schemas: Default::default(),
            live: Default::default(),
        }))
    }

    /// The data API under `/rest/v1`, live changes under `/live/v1`, `/auth/v1/check` and `/.well-known/jwks.json`, to
    /// merge into an application.
    pub fn routes<S: Clone + Send + Sync + 'static>(&self) -> axum::Router<S> {
        rest::routes().merge(live::routes()).merge(check::routes()).route_layer(self.cors()).with_state(self.clone())
    }

    /// Reports usage, and gives this process's connections back. Call it when the application has stopped serving.
    pub async fn shutdown(&self) {
        self.end_subscriptions();
        tokio::join!(self.0.share_log.flush(), self.0.meter.flush());
        let budgets: Vec<_> = self.0.budgets.lock().values().cloned().collect();
        futures_util::future::join_all(budgets.iter().map(|budget| budget.leave())).await;
    }

    /// Has the control plane make the router's own tables in a tenant. The caller must hold no connection.
    pub(crate) async fn equip(&self, tenant: &Tenant) -> Result<(), Refusal> {
        let wait = self.0.cache.ground().await?.platform.connection_wait();
        let equipped = tokio::time::timeout(wait, self.0.directory.equip(tenant.id())).await;
        Ok(equipped.map_err(|_| Refusal::none_free())??)
    }

    pub(crate) async fn host_tenant(&self, request: &Parts) -> Result<Tenant, Refusal> {
        let ground = self.0.cache.ground().await?;
        let base_domain = &ground.platform.base_domain;
        let record =
            self.destination(request, &ground).await?.tenant.ok_or_else(|| host::unknown(base_domain, base_domain))?;
        tracing::Span::current().record("tenant_id", tracing::field::display(record.id));
        admit(record)
    }
}

pub(crate) fn gone() -> Refusal {
    Refusal::invalid_token("the token's tenant no longer exists")
}

pub(crate) fn admit(record: Arc<TenantRecord>) -> Result<Tenant, Refusal> {
    if record.suspended {
        return Err(Refusal::new(StatusCode::FORBIDDEN, "tenant_suspended", "this tenant is suspended"));
    }
    Ok(Tenant(record))
}

impl<S> tower::Layer<S> for Tenancy {
    type Service = <Extension<Self> as tower::Layer<S>>::Service;

    fn layer(&self, service: S) -> Self::Service {
        Extension(self.clone()).layer(service)
    }
}

impl fmt::Debug for Tenancy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tenancy").finish_non_exhaustive()
    }
}
