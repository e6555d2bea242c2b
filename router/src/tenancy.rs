//! The pipeline that all three doors share.

use std::{collections::HashMap, fmt, sync::Arc, time::Duration};

use axum::{
    Extension,
    http::{StatusCode, request::Parts},
};
use ipnet::IpNet;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};
use uuid::Uuid;

use crate::{
    Caller, Refusal, Tenant,
    budget::{Budget, Checkout, Reservation},
    cache::{Cache, Site},
    check,
    directory::{Change, Directory, TenantKey, TenantRecord},
    host, rest,
};

/// How long a refused login is tried again. A password or a suspension reaches the catalog just before the cluster.
const LOGIN_PATIENCE: Duration = Duration::from_secs(3);

/// The router. Add it to an application with [`axum::Router::layer`], and the extractors of this crate work there.
///
/// Clones share their caches and pools.
#[derive(Clone)]
pub struct Tenancy(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    directory: Arc<dyn Directory>,
    pub cache: Cache,
    pub options: Options,
    holder: Uuid,
    budgets: Mutex<HashMap<Uuid, Arc<Budget>>>,
}

/// Settings that belong to one process.
#[derive(Clone, Debug)]
pub struct Options {
    /// Whose `X-Forwarded-Host` counts.
    pub trusted_proxies: Vec<IpNet>,
    /// The most rows in one answer of the data API.
    pub max_rows: u32,
}

impl Default for Options {
    fn default() -> Self {
        Self { trusted_proxies: Vec::new(), max_rows: 10_000 }
    }
}

impl Tenancy {
    pub(crate) fn new(directory: Arc<dyn Directory>, options: Options) -> Self {
        let cache = Cache::new(directory.clone());
        Self(Arc::new(Inner { directory, cache, options, holder: Uuid::new_v4(), budgets: Mutex::default() }))
    }

    /// The data API under `/rest/v1`, `/auth/v1/check` and `/.well-known/jwks.json`, to merge into an application.
    pub fn routes<S: Clone + Send + Sync + 'static>(&self) -> axum::Router<S> {
        rest::routes().merge(check::routes()).with_state(self.clone())
    }

    /// Gives this process's connections back to the others. Call it when the application has stopped serving.
    pub async fn shutdown(&self) {
        let budgets: Vec<_> = self.0.budgets.lock().values().cloned().collect();
        futures_util::future::join_all(budgets.iter().map(|budget| budget.leave())).await;
    }

    /// The tenant that the host names, or `None` on the bare base domain.
    async fn host_record(&self, request: &Parts, site: &Site) -> Result<Option<Arc<TenantRecord>>, Refusal> {
        let host = host::requested(request, &self.0.options.trusted_proxies)?;
        let base_domain = &site.platform.base_domain;
        let Some(key) = host::tenant_key(host, base_domain)? else { return Ok(None) };
        self.0.cache.tenant(&key, &site.platform).await?.ok_or_else(|| host::unknown(host, base_domain)).map(Some)
    }

    pub(crate) async fn host_tenant(&self, request: &Parts) -> Result<Tenant, Refusal> {
        let site = self.0.cache.site().await?;
        let base_domain = &site.platform.base_domain;
        admit(self.host_record(request, &site).await?.ok_or_else(|| host::unknown(base_domain, base_domain))?)
    }

    pub(crate) async fn caller(&self, request: &Parts) -> Result<Caller, Refusal> {
        let site = self.0.cache.site().await?;
        let by_host = self.host_record(request, &site).await?;
        let claims = site.verifier.verify(&request.headers)?;
        let record = match by_host {
            Some(record) if record.id == claims.tenant_id => record,
            Some(_) => {
                return Err(Refusal::new(StatusCode::FORBIDDEN, "wrong_tenant", "the token is for another tenant"));
            }
            None => self.0.cache.tenant(&TenantKey::Id(claims.tenant_id), &site.platform).await?.ok_or_else(gone)?,
        };
        Ok(Caller { tenant: admit(record)? })
    }

    fn budget(&self, cluster: Uuid) -> Arc<Budget> {
        let start = || Budget::start(cluster, self.0.holder, self.0.directory.clone());
        self.0.budgets.lock().entry(cluster).or_insert_with(start).clone()
    }

    pub(crate) async fn checkout(&self, tenant: &Tenant) -> Result<Checkout, Refusal> {
        let site = self.0.cache.site().await?;
        let started = Instant::now();
        let deadline = started + Duration::from_millis(site.platform.connection_wait_ms);
        let mut record = tenant.0.clone();
        loop {
            let error = match timeout_at(deadline, self.budget(record.cluster).checkout(&record)).await {
                Ok(Ok(checkout)) => return Ok(checkout),
                Ok(Err(error)) => error,
                Err(_) => return Err(Refusal::no_connection("no connection became free in time; try again")),
            };
            let worth_waiting = match error.code().map(|code| code.code()) {
                // Too many connections, such as the tenant's own direct logins.
                Some("53300") => true,
                Some("28000" | "28P01" | "57P01") => started.elapsed() < LOGIN_PATIENCE,
                _ => false,
            };
            let pause = (started.elapsed() / 2).clamp(Duration::from_millis(10), Duration::from_millis(250));
            if !worth_waiting || Instant::now() + pause > deadline {
                tracing::warn!(%error, "cannot connect to a tenant's database");
                return Err(Refusal::no_connection("the tenant's database is not accepting connections; try again"));
            }
            sleep(pause).await;
            record = admit(self.0.cache.tenant(&TenantKey::Id(record.id), &site.platform).await?.ok_or_else(gone)?)?.0;
        }
    }
}

fn gone() -> Refusal {
    Refusal::invalid_token("the token's tenant no longer exists")
}

fn admit(record: Arc<TenantRecord>) -> Result<Tenant, Refusal> {
    tracing::Span::current().record("tenant_id", tracing::field::display(record.id));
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

/// The router, as the control plane that runs in the same process holds it.
#[derive(Clone)]
pub struct Control(pub Tenancy);

#[allow(missing_docs)]
impl Control {
    pub fn new(directory: Arc<dyn Directory>, options: Options) -> Self {
        Self(Tenancy::new(directory, options))
    }

    pub fn hear(&self, change: &Change) {
        self.0.0.cache.hear(change);
    }

    /// Waits for room for `count` connections.
    pub async fn reserve(&self, cluster: Uuid, count: usize) -> Reservation {
        self.0.budget(cluster).reserve(count).await
    }

    /// Whether it can answer requests.
    pub async fn is_ready(&self) -> bool {
        self.0.0.cache.site().await.is_ok()
    }
}
