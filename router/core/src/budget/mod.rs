//! This process's slice of one cluster's connections, shared by all its tenants' pools and by jobs.
//!
//! Two counts stay within the slice: connections in use ([`admission`]) and connections open ([`slots`]). Whoever is
//! admitted and finds no idle connection of its own closes someone else's, of which there must be one.

mod admission;
mod pool;
mod popularity;
mod slots;

use std::{
    any::Any,
    cmp::Reverse,
    collections::HashMap,
    pin::pin,
    sync::{Arc, Weak},
    time::Duration,
};

use admission::{Admission, Lane, Ticket};
use deadpool::managed::{Object, PoolError};
use futures_util::FutureExt;
use parking_lot::Mutex;
pub use pool::Poolable;
use pool::{AnyPool, Connector, Pool, size_for};
use popularity::Popularity;
pub use slots::Slot;
use slots::Slots;
use tenantry_protocol::{LeaseRequest, Leases, TenantRecord, TenantRole};
use tenantry_tenant_schema::{Error, TenantId};
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep, timeout},
};
use uuid::Uuid;

use crate::supervise::supervise;

const IDLE_LIFETIME: Duration = Duration::from_secs(30);
const RENEWAL_INTERVAL: Duration = Duration::from_millis(500);
/// While this process waits for connections from another, or owes it some.
const FAST_RENEWAL_INTERVAL: Duration = Duration::from_millis(100);
/// A slice that has been empty and unused for this long, such as a removed cluster's, is no longer renewed.
const EMPTY_LIFETIME: Duration = Duration::from_secs(3);
/// How many connections of a full slice may be changing tenants at once. Without a limit, a queue of requests would
/// close every idle connection, and then each of them would need a new one.
const SWAPS_AT_ONCE: usize = 8;
/// A swap stops counting after this, so that a tenant whose logins hang holds up no other.
const SWAP_TIME: Duration = Duration::from_millis(50);

/// This process's [`Budget`] for each cluster that it uses.
pub struct Budgets {
    holder: Uuid,
    leases: Arc<dyn Leases>,
    by_cluster: Mutex<HashMap<Uuid, Arc<Budget>>>,
}

impl Budgets {
    pub fn new(leases: Arc<dyn Leases>) -> Arc<Self> {
        Arc::new(Self { holder: Uuid::new_v4(), leases, by_cluster: Mutex::default() })
    }

    pub fn of(self: &Arc<Self>, cluster: Uuid) -> Arc<Budget> {
        self.by_cluster.lock().entry(cluster).or_insert_with(|| Budget::start(cluster, self)).clone()
    }

    pub(crate) fn close_pools(&self, tenant: TenantId) {
        self.by_cluster.lock().values().for_each(|budget| budget.close_pool(tenant));
    }

    pub(crate) async fn release(&self) {
        let budgets: Vec<_> = self.by_cluster.lock().values().cloned().collect();
        futures_util::future::join_all(budgets.iter().map(|budget| budget.release())).await;
    }
}

pub struct Budget {
    cluster: Uuid,
    holder: Uuid,
    leases: Arc<dyn Leases>,
    admission: Arc<Admission>,
    slots: Arc<Slots>,
    /// A tenant has one for each kind of connection and role.
    pools: Mutex<HashMap<TenantId, Vec<Arc<dyn AnyPool>>>>,
    popularity: Popularity,
    swaps: Semaphore,
    /// Held during a renewal. True once the slice has been given back.
    released: tokio::sync::Mutex<bool>,
}

/// A pooled connection, and the ticket to use it. The connection is dropped first.
pub struct Checkout<C: Poolable> {
    pub connection: Object<Connector<C>>,
    _ticket: Ticket,
}

impl<C: Poolable> Checkout<C> {
    /// Closes the connection instead of giving it back.
    pub fn close(self) {
        drop(Object::take(self.connection));
    }
}

/// Room in a cluster's budget for connections that a job opens itself.
pub struct Reservation {
    _slots: Vec<Slot>,
    _ticket: Ticket,
}

impl Budget {
    fn start(cluster: Uuid, budgets: &Arc<Budgets>) -> Arc<Self> {
        let (holder, leases) = (budgets.holder, budgets.leases.clone());
        let (admission, slots, pools, released) = (Arc::default(), Slots::new(), Mutex::default(), false.into());
        let (popularity, swaps) = (Popularity::default(), Semaphore::new(SWAPS_AT_ONCE));
        let budget = Arc::new(Self { cluster, holder, leases, admission, slots, pools, popularity, swaps, released });
        let (weak, budgets) = (Arc::downgrade(&budget), Arc::downgrade(budgets));
        tokio::spawn(supervise("budget", move || maintain(weak.clone(), budgets.clone())));
        budget
    }

    pub(crate) async fn checkout<C: Poolable>(
        self: &Arc<Self>,
        tenant: &Arc<TenantRecord>,
        role: TenantRole,
    ) -> Result<Checkout<C>, Error> {
        let pool = self.pool::<C>(tenant, role);
        let ticket = self.admission.enter(Lane::Tenant(tenant.id.into()), 1, pool.capacity()).await;
        self.popularity.record(tenant.id);
        let needs_new = pool.connections.status().available == 0;
        if needs_new && let Some(pools) = self.pools.lock().get(&tenant.id) {
            // The tenant's pools share its limit. With no slack, two busy ones would close each other's connections.
            if pools.iter().map(|pool| pool.size()).sum::<usize>() >= size_for(tenant) * 3 / 2 {
                pools.iter().any(|pool| pool.close_one_idle());
            }
        }
        let needs_swap = needs_new && self.slots.are_all_taken();
        let mut connection = pin!(pool.connections.get());
        let mut early = None;
        if needs_swap {
            let _swap = self.swaps.acquire().await;
            early = timeout(SWAP_TIME, &mut connection).await.ok();
        }
        let connection = match early {
            Some(connection) => connection,
            None => connection.await,
        };
        match connection {
            Ok(connection) => Ok(Checkout { connection, _ticket: ticket }),
            Err(PoolError::Backend(error)) => Err(error),
            Err(error) => Err(Error::Busy(error.to_string())),
        }
    }

    /// Whether the tenant would have to wait for a connection that is in use now.
    pub fn is_full_for(&self, tenant: TenantId) -> bool {
        self.admission.is_full_for(Lane::Tenant(tenant.into()))
    }

    pub async fn reserve(&self, count: usize) -> Reservation {
        let ticket = self.admission.enter(Lane::Jobs, count, usize::MAX).await;
        let mut slots = Vec::new();
        for _ in 0..count {
            slots.push(self.slot().await);
        }
        Reservation { _slots: slots, _ticket: ticket }
    }

    pub async fn reserve_interactive(&self, subject: Uuid) -> Reservation {
        let ticket = self.admission.enter(Lane::Interactive(subject), 1, 1).await;
        Reservation { _slots: vec![self.slot().await], _ticket: ticket }
    }

    fn pool<C: Poolable>(self: &Arc<Self>, tenant: &Arc<TenantRecord>, role: TenantRole) -> Arc<Pool<C>> {
        let mut pools = self.pools.lock();
        let pools = pools.entry(tenant.id).or_default();
        let found = pools.iter().enumerate().find_map(|(index, pool)| {
            let pool = (pool.clone() as Arc<dyn Any + Send + Sync>).downcast::<Pool<C>>().ok()?;
            (pool.role() == role).then_some((index, pool))
        });
        match found {
            Some((_, pool)) if pool.serves(tenant) => return pool,
            Some((index, _)) => pools.swap_remove(index).close(),
            None => {}
        }
        let pool = Arc::new(Pool::new(tenant.clone(), role, Arc::downgrade(self)));
        pools.push(pool.clone());
        pool
    }

    /// Idle connections close now, and the others when their requests end.
    pub(crate) fn close_pool(&self, tenant: TenantId) {
        let pools = self.pools.lock().remove(&tenant);
        pools.into_iter().flatten().for_each(|pool| pool.close());
    }

    fn all_pools(&self) -> Vec<(TenantId, Arc<dyn AnyPool>)> {
        let pools = self.pools.lock();
        pools.iter().flat_map(|(tenant, pools)| pools.iter().map(|pool| (*tenant, pool.clone()))).collect()
    }

    async fn slot(&self) -> Slot {
        let mut slot = pin!(self.slots.take());
        if let Some(slot) = (&mut slot).now_or_never() {
            return slot;
        }
        loop {
            self.close_least_needed();
            if let Ok(slot) = timeout(Duration::from_millis(200), &mut slot).await {
                return slot;
            }
        }
    }

    fn close_least_needed(&self) {
        let mut pools = self.all_pools();
        pools.retain(|(_, pool)| pool.size() > 0);
        pools.sort_by_cached_key(|(tenant, pool)| Reverse(self.popularity.next_need(*tenant, pool.size())));
        pools.iter().any(|(_, pool)| pool.close_one_idle());
    }

    fn resize(&self, limit: usize) {
        self.slots.set_limit(limit);
        self.admission.set_limit(limit);
        for _ in 0..self.slots.excess() {
            self.close_least_needed();
        }
    }

    /// Returns how long until the next renewal. If the control plane does not answer, the slice stays as it is.
    async fn renew(&self, leaving: bool) -> Duration {
        let (held, demand) = (self.slots.held() as u32, self.admission.demand());
        let request = LeaseRequest {
            cluster: self.cluster,
            holder: self.holder,
            held,
            open: self.slots.open() as u32,
            leaving,
            demand: Some(demand),
        };
        let Ok(Ok(limit)) = timeout(Duration::from_secs(3), self.leases.lease(request)).await else {
            return RENEWAL_INTERVAL;
        };
        self.resize(limit as usize);
        if limit < demand.at_once || limit < held { FAST_RENEWAL_INTERVAL } else { RENEWAL_INTERVAL }
    }

    /// Closes idle connections and gives the slice back, so that other processes need not wait for it to expire.
    async fn release(&self) {
        let mut released = self.released.lock().await;
        *released = true;
        self.resize(0);
        self.renew(true).await;
    }

    /// Removes it from `budgets`, unless someone is waiting for it. Whoever needs it later starts another.
    fn retire(self: &Arc<Self>, budgets: &Budgets) -> bool {
        let mut budgets = budgets.by_cluster.lock();
        // The map's reference, and the caller's.
        Arc::strong_count(self) == 2 && budgets.remove(&self.cluster).is_some()
    }
}

async fn maintain(budget: Weak<Budget>, budgets: Weak<Budgets>) {
    let mut needed_at = Instant::now();
    while let Some(budget) = budget.upgrade() {
        let pause = {
            let released = budget.released.lock().await;
            if *released {
                return;
            }
            budget.renew(false).await
        };
        budget.pools.lock().retain(|_, pools| {
            pools.retain(|pool| {
                pool.close_idle_for(IDLE_LIFETIME);
                Arc::strong_count(pool) > 1 || pool.size() > 0
            });
            !pools.is_empty()
        });
        let capacity = |(tenant, pool): (TenantId, Arc<dyn AnyPool>)| (Lane::Tenant(tenant.into()), pool.capacity());
        let caps: Vec<_> = budget.all_pools().into_iter().map(capacity).collect();
        budget.admission.set_caps(&caps);
        budget.popularity.forget_idle_for(IDLE_LIFETIME);
        metrics::gauge!("tenantry_connections_open", "cluster" => budget.cluster.to_string())
            .set(budget.slots.open() as f64);
        if budget.slots.held() > 0 || Arc::strong_count(&budget) > 2 {
            needed_at = Instant::now();
        } else if needed_at.elapsed() > EMPTY_LIFETIME && budgets.upgrade().is_some_and(|all| budget.retire(&all)) {
            return;
        }
        drop(budget);
        sleep(pause).await;
    }
}
