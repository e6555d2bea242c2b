//! One tenant's connections of one kind and role, in a deadpool pool.

use std::{
    any::Any,
    marker::PhantomData,
    ops::{Deref, DerefMut},
    sync::{Arc, Weak},
    time::Duration,
};

use deadpool::managed::{self, Metrics, QueueMode, RecycleError, RecycleResult};
use parking_lot::Mutex;
use tenantry_protocol::{TenantRecord, TenantRole};
use tenantry_tenant_schema::{Error, Login, search_path};
use tokio::time::{Instant, timeout};
use tokio_postgres::error::SqlState;

use super::{Budget, Slot};
use crate::context;

/// How long a pool does not grow after PostgreSQL has refused a login with "too many connections".
const REFUSAL_BACKOFF: Duration = Duration::from_secs(1);

/// How long a connection is trusted to lead to the primary.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const CHECK_TIMEOUT: Duration = Duration::from_secs(2);

/// A kind of server connection. A door that speaks the protocol itself brings its own.
pub trait Poolable: Sized + Send + 'static {
    /// `settings` go into the startup message, and `slot` is kept until the server process is gone.
    fn open(login: &Login, settings: &[(&str, &str)], slot: Slot) -> impl Future<Output = Result<Self, Error>> + Send;

    fn is_closed(&self) -> bool;

    /// Reads what the server has sent meanwhile, without waiting. It is for a connection that no task reads.
    fn look(&mut self) {}

    fn can_write(&mut self) -> impl Future<Output = bool> + Send;
}

pub struct Pooled<C> {
    connection: C,
    checked_at: Instant,
}

impl<C> Deref for Pooled<C> {
    type Target = C;

    fn deref(&self) -> &C {
        &self.connection
    }
}

impl<C> DerefMut for Pooled<C> {
    fn deref_mut(&mut self) -> &mut C {
        &mut self.connection
    }
}

pub(super) struct Pool<C: Poolable> {
    pub connections: managed::Pool<Connector<C>>,
}

pub struct Connector<C> {
    tenant: Arc<TenantRecord>,
    role: TenantRole,
    budget: Weak<Budget>,
    /// When the last login was refused with "too many connections". `None` if it was not.
    refused_at: Mutex<Option<Instant>>,
    kind: PhantomData<fn() -> C>,
}

/// Half of the tenant's limit, which leaves room for its direct logins.
pub(super) fn size_for(tenant: &TenantRecord) -> usize {
    tenant.limits.connections.div_ceil(2) as usize
}

impl<C: Poolable> Pool<C> {
    pub(super) fn new(tenant: Arc<TenantRecord>, role: TenantRole, budget: Weak<Budget>) -> Self {
        let size = size_for(&tenant);
        let connector = Connector { tenant, role, budget, refused_at: Mutex::default(), kind: PhantomData };
        let connections = managed::Pool::builder(connector)
            .max_size(size)
            // The warmest connection first, so that the others fall idle and close.
            .queue_mode(QueueMode::Lifo)
            .build()
            .expect("a pool without timeouts needs no runtime");
        Self { connections }
    }

    pub(super) fn role(&self) -> TenantRole {
        self.connections.manager().role
    }

    /// Whether it connects just as `tenant` says to.
    pub(super) fn serves(&self, tenant: &Arc<TenantRecord>) -> bool {
        let Connector { tenant: ours, role, .. } = self.connections.manager();
        Arc::ptr_eq(ours, tenant)
            || (ours.login_as(*role) == tenant.login_as(*role)
                && ours.limits == tenant.limits
                && ours.slug == tenant.slug)
    }
}

/// What the budget needs of a pool, whatever its kind.
pub(super) trait AnyPool: Any + Send + Sync {
    /// How many connections are open.
    fn size(&self) -> usize;

    /// How many requests it can serve at once. Direct logins and other processes may have used the tenant's limit up,
    /// and a refused login costs PostgreSQL a whole process.
    fn capacity(&self) -> usize;

    fn close_one_idle(&self) -> bool;

    fn close_idle_for(&self, idle: Duration);

    /// Idle connections close now, and the others when their requests end.
    fn close(&self);
}

impl<C: Poolable> AnyPool for Pool<C> {
    fn size(&self) -> usize {
        self.connections.status().size
    }

    fn capacity(&self) -> usize {
        let connector = self.connections.manager();
        let (most, refused_at) = (size_for(&connector.tenant), *connector.refused_at.lock());
        refused_at.map_or(most, |time| (self.size() + usize::from(time.elapsed() >= REFUSAL_BACKOFF)).min(most).max(1))
    }

    fn close_one_idle(&self) -> bool {
        let mut closed = false;
        self.connections.retain(|_, _| std::mem::replace(&mut closed, true));
        closed
    }

    fn close_idle_for(&self, idle: Duration) {
        self.connections.retain(|pooled, metrics| !pooled.is_closed() && metrics.last_used() < idle);
    }

    fn close(&self) {
        self.connections.close();
    }
}

impl<C: Poolable> managed::Manager for Connector<C> {
    type Type = Pooled<C>;
    type Error = Error;

    async fn create(&self) -> Result<Pooled<C>, Error> {
        let budget = self.budget.upgrade().ok_or_else(|| Error::Busy("the router is stopping".into()))?;
        let tenant = &self.tenant;
        // The owner has no statement timeout: DDL may take long.
        let statement_timeout = if self.role == TenantRole::Owner { 0 } else { tenant.limits.statement_timeout_ms };
        // Sent at the start, these override whatever the role has set for itself, and `RESET ALL` returns to them.
        let settings = [
            ("application_name", "tenantry router"),
            ("search_path", &search_path(&tenant.schema, &tenant.borrowed_schemas)),
            ("statement_timeout", &statement_timeout.to_string()),
            ("idle_in_transaction_session_timeout", &tenant.limits.idle_transaction_timeout_ms.to_string()),
            ("app.tenant_id", &if tenant.is_lobby() { String::new() } else { tenant.id.to_string() }),
            ("tenantry.tenant", if tenant.is_lobby() { "" } else { tenant.slug.as_str() }),
        ];
        let settings = [&settings[..], &context::SETTINGS.map(|name| (name, ""))].concat();
        let opened = Box::pin(C::open(tenant.login_as(self.role), &settings, budget.slot().await)).await;
        let is_over_limit = opened.as_ref().is_err_and(|error| error.code() == Some(&SqlState::TOO_MANY_CONNECTIONS));
        *self.refused_at.lock() = is_over_limit.then(Instant::now);
        metrics::counter!("tenantry_connections_refused_total").increment(is_over_limit.into());
        let connection = opened?;
        metrics::counter!("tenantry_connections_opened_total").increment(1);
        Ok(Pooled { connection, checked_at: Instant::now() })
    }

    /// A connection that cannot write is replaced, because the cluster's address or another of its hosts may lead to a
    /// new primary. Where there is none, its replacement serves reads until its own check.
    async fn recycle(&self, pooled: &mut Pooled<C>, _: &Metrics) -> RecycleResult<Error> {
        pooled.look();
        if pooled.is_closed() {
            return Err(RecycleError::message("closed"));
        }
        if pooled.checked_at.elapsed() >= CHECK_INTERVAL {
            if !Box::pin(timeout(CHECK_TIMEOUT, pooled.can_write())).await.unwrap_or(false) {
                return Err(RecycleError::message("it cannot write"));
            }
            pooled.checked_at = Instant::now();
        }
        Ok(())
    }
}
