//! This process's slice of one cluster's connections, shared by all its tenants' pools and by jobs.
//!
//! Two counts stay within the slice: connections in use ([`admission`]) and connections open ([`slots`]). Whoever is
//! admitted and finds no idle connection of its own closes someone else's, of which there must be one.

mod admission;
mod pool;
mod slots;

use std::{
    collections::HashMap,
    pin::pin,
    sync::{Arc, Weak},
    time::Duration,
};

use admission::{Admission, Lane, Ticket};
use deadpool::managed::PoolError;
use futures_util::FutureExt;
use parking_lot::Mutex;
pub(crate) use pool::Connection;
use pool::Pool;
use slots::{Slot, Slots};
use tenantry_tenant_schema::{Error, TenantId};
use tokio::time::{Instant, sleep, timeout};
use uuid::Uuid;

use crate::directory::{Directory, LeaseRequest, TenantRecord};

const IDLE_LIFETIME: Duration = Duration::from_secs(30);
const RENEWAL: Duration = Duration::from_millis(500);

pub(crate) struct Budget {
    cluster: Uuid,
    holder: Uuid,
    directory: Arc<dyn Directory>,
    admission: Arc<Admission>,
    slots: Arc<Slots>,
    pools: Mutex<HashMap<TenantId, Arc<Pool>>>,
    /// Held during a renewal. True once the slice has been given back.
    left: tokio::sync::Mutex<bool>,
}

/// A pooled connection, and the turn to use it. The connection goes back first.
pub(crate) struct Checkout {
    pub connection: Connection,
    _ticket: Ticket,
}

/// Room in a cluster's budget for connections that a job opens itself.
pub struct Reservation {
    _slots: Vec<Slot>,
    _ticket: Ticket,
}

impl Budget {
    pub(crate) fn start(cluster: Uuid, holder: Uuid, directory: Arc<dyn Directory>) -> Arc<Self> {
        let (admission, slots, pools, left) = (Arc::default(), Slots::new(), Mutex::default(), false.into());
        let budget = Arc::new(Self { cluster, holder, directory, admission, slots, pools, left });
        tokio::spawn(upkeep(Arc::downgrade(&budget)));
        budget
    }

    pub(crate) async fn checkout(self: &Arc<Self>, tenant: &Arc<TenantRecord>) -> Result<Checkout, Error> {
        let ticket = self.admission.enter(Lane::Tenant(tenant.id.into()), 1, Pool::size_for(tenant)).await;
        match self.pool(tenant).connections.get().await {
            Ok(connection) => Ok(Checkout { connection, _ticket: ticket }),
            Err(PoolError::Backend(error)) => Err(error),
            Err(error) => Err(Error::Busy(error.to_string())),
        }
    }

    pub(crate) async fn reserve(&self, count: usize) -> Reservation {
        let ticket = self.admission.enter(Lane::Jobs, count, usize::MAX).await;
        let mut slots = Vec::new();
        for _ in 0..count {
            slots.push(self.slot().await);
        }
        Reservation { _slots: slots, _ticket: ticket }
    }

    fn pool(self: &Arc<Self>, tenant: &Arc<TenantRecord>) -> Arc<Pool> {
        let mut pools = self.pools.lock();
        if !pools.get(&tenant.id).is_some_and(|pool| pool.serves(tenant)) {
            // A connection of the old pool that is in use closes when it is given back.
            pools.insert(tenant.id, Arc::new(Pool::new(tenant.clone(), Arc::downgrade(self))));
        }
        let pool = pools[&tenant.id].clone();
        *pool.last_used.lock() = Instant::now();
        pool
    }

    async fn slot(&self) -> Slot {
        let mut slot = pin!(self.slots.take());
        if let Some(slot) = (&mut slot).now_or_never() {
            return slot;
        }
        loop {
            self.close_longest_idle();
            if let Ok(slot) = timeout(Duration::from_millis(200), &mut slot).await {
                return slot;
            }
        }
    }

    fn close_longest_idle(&self) {
        let mut pools: Vec<_> =
            self.pools.lock().values().filter(|pool| pool.connections.status().size > 0).cloned().collect();
        pools.sort_by_cached_key(|pool| *pool.last_used.lock());
        pools.iter().any(|pool| pool.close_one_idle());
    }

    fn resize(&self, limit: usize) {
        self.slots.set_limit(limit);
        self.admission.set_limit(limit);
        for _ in 0..self.slots.excess() {
            self.close_longest_idle();
        }
    }

    /// If the directory does not answer, the slice stays as it is.
    async fn renew(&self, leaving: bool) {
        let request =
            LeaseRequest { cluster: self.cluster, holder: self.holder, held: self.slots.held() as u32, leaving };
        if let Ok(Ok(limit)) = timeout(Duration::from_secs(3), self.directory.lease(request)).await {
            self.resize(limit as usize);
        }
    }

    /// Closes idle connections and gives the slice back, so that other processes need not wait for it to expire.
    pub(crate) async fn leave(&self) {
        let mut left = self.left.lock().await;
        *left = true;
        self.resize(0);
        self.renew(true).await;
    }
}

async fn upkeep(budget: Weak<Budget>) {
    while let Some(budget) = budget.upgrade() {
        {
            let left = budget.left.lock().await;
            if *left {
                return;
            }
            budget.renew(false).await;
        }
        budget.pools.lock().retain(|_, pool| {
            pool.close_idle_for(IDLE_LIFETIME);
            Arc::strong_count(pool) > 1 || pool.connections.status().size > 0
        });
        metrics::gauge!("tenantry_connections_open", "cluster" => budget.cluster.to_string())
            .set(budget.slots.open() as f64);
        drop(budget);
        sleep(RENEWAL).await;
    }
}
