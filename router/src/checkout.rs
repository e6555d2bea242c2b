//! Getting a connection for a request: waiting for the budget, outlasting a login that is being changed, and holding
//! still while the tenant moves.

use std::{sync::Arc, time::Duration};

use tenantry_tenant_schema::Error;
use tokio::time::{Instant, sleep, timeout_at};
use uuid::Uuid;

use crate::{
    Refusal, Tenancy, Tenant,
    budget::{Budget, Checkout},
    directory::{Change, TenantRecord},
    tenancy::{Inner, admit, gone},
};

/// How long a refused login is tried again. A password or a suspension reaches the catalog just before the cluster.
const LOGIN_PATIENCE: Duration = Duration::from_secs(3);
/// How often a held request looks at the cache.
const HOLD_POLL: Duration = Duration::from_millis(5);

impl Inner {
    /// A move waits for this router's connections to close, so a hold cannot wait to be noticed by the next request.
    pub(crate) fn hear(&self, change: &Change) {
        self.cache.hear(change);
        if let Change::Hold(tenant) = change {
            self.budgets.lock().values().for_each(|budget| budget.close_pool(*tenant));
        }
    }
}

impl Tenancy {
    pub(crate) fn budget(&self, cluster: Uuid) -> Arc<Budget> {
        let start = || Budget::start(cluster, &self.0);
        self.0.budgets.lock().entry(cluster).or_insert_with(start).clone()
    }

    pub(crate) async fn checkout(&self, tenant: &Tenant) -> Result<Checkout, Refusal> {
        let ground = self.0.cache.ground().await?;
        let mut started = Instant::now();
        let deadline = started + ground.platform.connection_wait();
        let mut record = tenant.0.clone();
        loop {
            if record.held {
                self.budget(record.cluster).close_pool(record.id);
            }
            // A request that began before the tenant was read-only may be a write.
            if record.held || (record.read_only && !tenant.0.read_only) {
                hold(deadline).await?;
                started = Instant::now();
            } else {
                match timeout_at(deadline, self.budget(record.cluster).checkout(&record)).await {
                    Ok(Ok(checkout)) => return Ok(checkout),
                    Ok(Err(error)) => sleep(pause_after(&error, started, deadline)?).await,
                    Err(_) => return Err(Refusal::none_free()),
                }
            }
            record = self.afresh(&record).await?;
        }
    }

    /// Holds a write back while the tenant is being copied.
    pub(crate) async fn await_writable(&self, tenant: &Tenant) -> Result<(), Refusal> {
        if tenant.0.read_only || tenant.0.held {
            let patience = self.0.cache.ground().await?.platform.connection_wait();
            let deadline = Instant::now() + patience;
            while self.afresh(&tenant.0).await.map(|record| record.read_only || record.held)? {
                hold(deadline).await?;
            }
        }
        Ok(())
    }

    /// The tenant as it is now, if a move has put it in a schema of another name since the request began.
    pub(crate) async fn in_new_schema(&self, tenant: &Tenant) -> Option<Tenant> {
        self.afresh(&tenant.0).await.ok().filter(|record| record.schema != tenant.0.schema).map(Tenant)
    }

    async fn afresh(&self, record: &TenantRecord) -> Result<Arc<TenantRecord>, Refusal> {
        Ok(admit(self.0.cache.tenant_by_id(record.id).await?.ok_or_else(gone)?)?.0)
    }
}

async fn hold(deadline: Instant) -> Result<(), Refusal> {
    if Instant::now() >= deadline {
        return Err(Refusal::no_connection("the tenant is being moved; try again"));
    }
    sleep(HOLD_POLL).await;
    Ok(())
}

/// How long to wait before connecting again, if that is worth it.
fn pause_after(error: &Error, started: Instant, deadline: Instant) -> Result<Duration, Refusal> {
    let worth_waiting = match error.code().map(|code| code.code()) {
        // Too many connections, such as the tenant's own direct logins.
        Some("53300") => true,
        Some("28000" | "28P01" | "57P01") => started.elapsed() < LOGIN_PATIENCE,
        // Its pool was closed under it.
        _ => matches!(error, Error::Busy(_)),
    };
    let pause = (started.elapsed() / 2).clamp(Duration::from_millis(10), Duration::from_millis(250));
    if worth_waiting && Instant::now() + pause <= deadline {
        return Ok(pause);
    }
    tracing::warn!(%error, "cannot connect to a tenant's database");
    Err(Refusal::no_connection("the tenant's database is not accepting connections; try again"))
}
