//! Getting a connection for a request: waiting for the budget, retrying while a login is being changed, and waiting
//! while the tenant moves.

use std::time::Duration;

use tenantry_protocol::{Grant, GrantKey, TenantRole};
use tenantry_tenant_schema::{Error, TenantId};
use tokio::time::{Instant, sleep, timeout_at};

use crate::{
    budget::{Checkout, Poolable},
    caller::Caller,
    error::RouteError,
    pipeline::Pipeline,
    tenant::{Tenant, require_active},
};

/// How long a refused login is tried again. A password or a suspension reaches the catalog just before the cluster.
const LOGIN_RETRY_TIME: Duration = Duration::from_secs(3);
/// How often a request that waits for a move checks the cache.
const MOVE_POLL_INTERVAL: Duration = Duration::from_millis(5);

/// What a connection is taken for. When an offline copy lets reads through, those that are waiting go on too.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    Read,
    MayWrite,
}

impl Pipeline {
    /// Also returns the tenant as it was when the connection was asked for, which a move may have changed.
    pub async fn checkout<C: Poolable>(
        &self,
        tenant: &Tenant,
        role: TenantRole,
        intent: Intent,
    ) -> Result<(Checkout<C>, Tenant), RouteError> {
        let snapshot = self.cache.snapshot().await?;
        let mut started = Instant::now();
        let deadline = started + snapshot.platform.connection_wait();
        let mut record = tenant.0.clone();
        loop {
            if record.held {
                self.budgets.of(record.cluster).close_pool(record.id);
            }
            // A request that began before the tenant was read-only has not been through `await_writable`.
            if record.held || (record.read_only && !tenant.0.read_only && intent == Intent::MayWrite) {
                wait_for_move(deadline).await?;
                started = Instant::now();
            } else {
                match timeout_at(deadline, self.budgets.of(record.cluster).checkout(&record, role)).await {
                    Ok(Ok(checkout)) => return Ok((checkout, Tenant(record))),
                    Ok(Err(error)) => sleep(retry_delay(&error, started, deadline)?).await,
                    Err(_) => return Err(RouteError::checkout_timeout()),
                }
            }
            if !record.is_lobby() {
                record = Box::pin(self.active_tenant(record.id)).await?.0;
            }
        }
    }

    /// Holds a write back while the tenant is being copied.
    pub async fn await_writable(&self, tenant: &Tenant) -> Result<(), RouteError> {
        if tenant.0.read_only || tenant.0.held {
            let wait = self.cache.snapshot().await?.platform.connection_wait();
            let deadline = Instant::now() + wait;
            while self.active_tenant(tenant.id()).await.map(|Tenant(record)| record.read_only || record.held)? {
                wait_for_move(deadline).await?;
            }
        }
        Ok(())
    }

    /// The empty database of the gateway's clients that have chosen no tenant. The first call waits until it is made.
    pub async fn lobby(&self) -> Result<Tenant, RouteError> {
        let deadline = Instant::now() + self.cache.snapshot().await?.platform.connection_wait();
        while Instant::now() < deadline {
            if let Some(Grant::Lobby(record)) = self.cache.grant(&GrantKey::Lobby).await?.as_deref() {
                return Ok(Tenant(record.clone()));
            }
            sleep(MOVE_POLL_INTERVAL).await;
        }
        Err(RouteError::no_connection("no cluster is ready for connections that have chosen no tenant; try again"))
    }

    /// The caller with its current tenant, if a move has changed the name of the schema since the request began.
    pub async fn in_new_schema(&self, caller: &Caller) -> Option<Caller> {
        let tenant = self.active_tenant(caller.tenant.id()).await.ok()?;
        (tenant.0.schema != caller.tenant.0.schema).then(|| Caller { tenant, ..caller.clone() })
    }

    /// A tenant as it is now. One that is gone or suspended is refused.
    pub async fn active_tenant(&self, id: TenantId) -> Result<Tenant, RouteError> {
        require_active(self.cache.tenant_by_id(id).await?.ok_or_else(RouteError::tenant_gone)?)
    }

    /// Has the control plane make the router's own tables in a tenant. The caller must hold no connection.
    pub(crate) async fn ensure_router_tables(&self, tenant: &Tenant) -> Result<(), RouteError> {
        let wait = self.cache.snapshot().await?.platform.connection_wait();
        let created = tokio::time::timeout(wait, self.directory.equip(tenant.id())).await;
        Ok(created.map_err(|_| RouteError::checkout_timeout())??)
    }
}

async fn wait_for_move(deadline: Instant) -> Result<(), RouteError> {
    if Instant::now() >= deadline {
        return Err(RouteError::no_connection("the tenant is being moved; try again"));
    }
    sleep(MOVE_POLL_INTERVAL).await;
    Ok(())
}

/// How long to wait before connecting again, if that is worth it.
fn retry_delay(error: &Error, started: Instant, deadline: Instant) -> Result<Duration, RouteError> {
    let worth_waiting = match error.code().map(|code| code.code()) {
        // Too many connections, such as the tenant's own direct logins.
        Some("53300") => true,
        Some("28000" | "28P01" | "57P01") => started.elapsed() < LOGIN_RETRY_TIME,
        // The pool was closed meanwhile.
        _ => matches!(error, Error::Busy(_)),
    };
    let pause = (started.elapsed() / 2).clamp(Duration::from_millis(10), Duration::from_millis(250));
    if worth_waiting && Instant::now() + pause <= deadline {
        return Ok(pause);
    }
    tracing::warn!(%error, "cannot connect to a tenant's database");
    Err(RouteError::no_connection("the tenant's database is not accepting connections; try again"))
}
