//! Estimates how soon each tenant will want a connection again, so that the right idle one is closed.
//!
//! Closing the longest idle would let a stream of tenants that come once push out those that keep coming.

use std::{collections::HashMap, time::Duration};

use parking_lot::Mutex;
use tenantry_tenant_schema::TenantId;
use tokio::time::Instant;

/// A request counts for about this long.
const DECAY_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Popularity(Mutex<HashMap<TenantId, Requests>>);

struct Requests {
    /// It decays exponentially.
    count: f64,
    last: Instant,
}

impl Popularity {
    pub(super) fn record(&self, tenant: TenantId) {
        let (now, mut all) = (Instant::now(), self.0.lock());
        let Requests { count, last } = all.entry(tenant).or_insert(Requests { count: 0.0, last: now });
        *count = *count * (-(now - *last).div_duration_f64(DECAY_TIME)).exp() + 1.0;
        *last = now;
    }

    /// How long until the last of the tenant's `connections` is likely to be needed.
    pub(super) fn next_need(&self, tenant: TenantId, connections: usize) -> Duration {
        self.0.lock().get(&tenant).map_or(Duration::MAX, |Requests { count, last }| {
            // A second connection is needed only when two requests overlap. The time since the last request is a lower
            // bound, however busy the tenant was.
            DECAY_TIME.mul_f64((connections as f64).powi(2) / count).max(last.elapsed())
        })
    }

    pub(super) fn forget_idle_for(&self, idle: Duration) {
        let now = Instant::now();
        self.0.lock().retain(|_, requests| now - requests.last < idle);
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;
    use uuid::Uuid;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_busy_tenant_outranks_a_newer_one_until_it_goes_idle() {
        let (popularity, [busy, newer]) = (Popularity::default(), [1, 2].map(|n| Uuid::from_u128(n).into()));
        (0..1000).for_each(|_| popularity.record(busy));
        advance(Duration::from_millis(100)).await;
        popularity.record(newer);
        assert!(popularity.next_need(busy, 1) < popularity.next_need(newer, 1));
        assert!(popularity.next_need(busy, 1) < popularity.next_need(busy, 10));

        advance(Duration::from_secs(2)).await;
        (0..5).for_each(|_| popularity.record(newer));
        assert!(popularity.next_need(busy, 1) > popularity.next_need(newer, 1));

        popularity.forget_idle_for(Duration::from_secs(1));
        assert_eq!(popularity.0.lock().keys().collect::<Vec<_>>(), [&newer]);
    }
}
