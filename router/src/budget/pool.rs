//! One tenant's connections, in a deadpool pool.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use deadpool::managed::{self, Metrics, QueueMode, RecycleError, RecycleResult};
use deadpool_postgres::ClientWrapper;
use parking_lot::Mutex;
use tenantry_tenant_schema::{EXTENSIONS_SCHEMA, Error};
use tokio::time::Instant;

use super::Budget;
use crate::directory::TenantRecord;

pub(crate) type Connection = managed::Object<Connector>;

pub(super) struct Pool {
    pub connections: managed::Pool<Connector>,
    pub last_used: Mutex<Instant>,
}

pub(crate) struct Connector {
    tenant: Arc<TenantRecord>,
    budget: Weak<Budget>,
}

impl Pool {
    pub(super) fn new(tenant: Arc<TenantRecord>, budget: Weak<Budget>) -> Self {
        let connections = managed::Pool::builder(Connector { tenant: tenant.clone(), budget })
            .max_size(Self::size_for(&tenant))
            // The warmest connection first, so that the others fall idle and close.
            .queue_mode(QueueMode::Lifo)
            .build()
            .expect("a pool without timeouts needs no runtime");
        Self { connections, last_used: Mutex::new(Instant::now()) }
    }

    /// Half of the tenant's limit, which leaves room for its direct logins.
    pub(super) fn size_for(tenant: &TenantRecord) -> usize {
        tenant.limits.connections.div_ceil(2) as usize
    }

    /// Whether it connects just as `tenant` says to.
    pub(super) fn serves(&self, tenant: &Arc<TenantRecord>) -> bool {
        let ours = &self.connections.manager().tenant;
        Arc::ptr_eq(ours, tenant) || (ours.login == tenant.login && ours.limits == tenant.limits)
    }

    pub(super) fn close_one_idle(&self) -> bool {
        let mut closed = false;
        self.connections.retain(|_, _| std::mem::replace(&mut closed, true));
        closed
    }

    pub(super) fn close_idle_for(&self, idle: Duration) {
        self.connections.retain(|client, metrics| !client.is_closed() && metrics.last_used() < idle);
    }
}

impl managed::Manager for Connector {
    type Type = ClientWrapper;
    type Error = Error;

    async fn create(&self) -> Result<ClientWrapper, Error> {
        let budget = self.budget.upgrade().ok_or_else(|| Error::Busy("the router is stopping".into()))?;
        let tenant = &self.tenant;
        // Sent at the start, these beat whatever the role has set for itself, and `RESET ALL` returns to them.
        let settings = [
            ("application_name", "tenantry router"),
            ("search_path", &format!("{}, {EXTENSIONS_SCHEMA}", tenant.schema)),
            ("statement_timeout", &tenant.limits.statement_timeout_ms.to_string()),
            ("idle_in_transaction_session_timeout", &tenant.limits.idle_transaction_timeout_ms.to_string()),
            ("app.tenant_id", &tenant.id.to_string()),
            ("app.user_id", ""),
            ("app.rank", ""),
            ("app.site_id", ""),
            ("app.site_level", ""),
            ("app.site_ids", ""),
        ];
        let (client, hangup) = tenant.login.connect(&settings, budget.slot().await).await?.into_parts();
        metrics::counter!("tenantry_connections_opened_total").increment(1);
        // The wrapper aborts this task when it is dropped.
        let guard = tokio::spawn(async move {
            let _hangup = hangup;
            std::future::pending().await
        });
        Ok(ClientWrapper::new(client, guard))
    }

    async fn recycle(&self, client: &mut ClientWrapper, _: &Metrics) -> RecycleResult<Error> {
        if client.is_closed() { Err(RecycleError::message("closed")) } else { Ok(()) }
    }
}
