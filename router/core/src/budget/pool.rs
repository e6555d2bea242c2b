//! One tenant's connections, in a deadpool pool.

use std::{
    ops::{Deref, DerefMut},
    sync::{Arc, Weak},
    time::Duration,
};

use deadpool::managed::{self, Metrics, QueueMode, RecycleError, RecycleResult};
use deadpool_postgres::ClientWrapper;
use parking_lot::Mutex;
use tenantry_protocol::TenantRecord;
use tenantry_tenant_schema::{Error, can_write, search_path};
use tokio::time::{Instant, timeout};
use tokio_postgres::error::SqlState;

use super::Budget;
use crate::context::{self, Context};

/// How long a pool does not grow after PostgreSQL has refused a login with "too many connections".
const REFUSAL_BACKOFF: Duration = Duration::from_secs(1);

/// How long a connection is trusted to lead to the primary.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const CHECK_TIMEOUT: Duration = Duration::from_secs(2);

pub type Connection = managed::Object<Connector>;

pub struct Pooled {
    client: ClientWrapper,
    /// The context that is set on it. Code that may have changed that must reset or close the connection.
    pub(crate) context: Mutex<Context>,
    pub(crate) set_context: Option<tokio_postgres::Statement>,
    /// An empty statement. It fails once an application has deallocated all, ours too.
    pub(crate) sentinel: Option<tokio_postgres::Statement>,
    pub(crate) has_audit_table: bool,
    checked_at: Instant,
}

impl Deref for Pooled {
    type Target = ClientWrapper;

    fn deref(&self) -> &ClientWrapper {
        &self.client
    }
}

impl DerefMut for Pooled {
    fn deref_mut(&mut self) -> &mut ClientWrapper {
        &mut self.client
    }
}

pub(super) struct Pool {
    pub connections: managed::Pool<Connector>,
}

pub struct Connector {
    tenant: Arc<TenantRecord>,
    budget: Weak<Budget>,
    /// When the last login was refused with "too many connections". `None` if it was not.
    refused_at: Mutex<Option<Instant>>,
}

impl Pool {
    pub(super) fn new(tenant: Arc<TenantRecord>, budget: Weak<Budget>) -> Self {
        let connections =
            managed::Pool::builder(Connector { tenant: tenant.clone(), budget, refused_at: Mutex::default() })
                .max_size(Self::size_for(&tenant))
                // The warmest connection first, so that the others fall idle and close.
                .queue_mode(QueueMode::Lifo)
                .build()
                .expect("a pool without timeouts needs no runtime");
        Self { connections }
    }

    /// Half of the tenant's limit, which leaves room for its direct logins.
    pub(super) fn size_for(tenant: &TenantRecord) -> usize {
        tenant.limits.connections.div_ceil(2) as usize
    }

    /// How many requests it can serve at once. Direct logins and other processes may have used the tenant's limit up,
    /// and a refused login costs PostgreSQL a whole process.
    pub(super) fn capacity(&self) -> usize {
        let (connector, open) = (self.connections.manager(), || self.connections.status().size);
        let (most, refused_at) = (Self::size_for(&connector.tenant), *connector.refused_at.lock());
        refused_at.map_or(most, |time| (open() + usize::from(time.elapsed() >= REFUSAL_BACKOFF)).min(most).max(1))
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
    type Type = Pooled;
    type Error = Error;

    async fn create(&self) -> Result<Pooled, Error> {
        let budget = self.budget.upgrade().ok_or_else(|| Error::Busy("the router is stopping".into()))?;
        let tenant = &self.tenant;
        // Sent at the start, these override whatever the role has set for itself, and `RESET ALL` returns to them.
        let settings = [
            ("application_name", "tenantry router"),
            ("search_path", &search_path(&tenant.schema, &tenant.borrowed_schemas)),
            ("statement_timeout", &tenant.limits.statement_timeout_ms.to_string()),
            ("idle_in_transaction_session_timeout", &tenant.limits.idle_transaction_timeout_ms.to_string()),
            ("app.tenant_id", &tenant.id.to_string()),
        ];
        let settings = [&settings[..], &context::SETTINGS.map(|name| (name, ""))].concat();
        let session = tenant.login.connect(&settings, budget.slot().await).await;
        let is_over_limit = session.as_ref().is_err_and(|error| error.code() == Some(&SqlState::TOO_MANY_CONNECTIONS));
        *self.refused_at.lock() = is_over_limit.then(Instant::now);
        metrics::counter!("tenantry_connections_refused_total").increment(is_over_limit.into());
        let (client, guard) = session?.into_parts();
        metrics::counter!("tenantry_connections_opened_total").increment(1);
        // The wrapper aborts this task when it is dropped.
        let guard = tokio::spawn(async move {
            let _guard = guard;
            std::future::pending().await
        });
        Ok(Pooled {
            client: ClientWrapper::new(client, guard),
            context: Mutex::default(),
            set_context: None,
            sentinel: None,
            has_audit_table: false,
            checked_at: Instant::now(),
        })
    }

    /// A connection that cannot write is replaced, because the cluster's address or another of its hosts may lead to a
    /// new primary. Where there is none, its replacement serves reads until its own check.
    async fn recycle(&self, client: &mut Pooled, _: &Metrics) -> RecycleResult<Error> {
        if client.is_closed() {
            return Err(RecycleError::message("closed"));
        }
        if client.checked_at.elapsed() >= CHECK_INTERVAL {
            if !matches!(timeout(CHECK_TIMEOUT, can_write(client)).await, Ok(Ok(true))) {
                return Err(RecycleError::message("it cannot write"));
            }
            client.checked_at = Instant::now();
        }
        Ok(())
    }
}
