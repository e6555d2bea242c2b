//! Concurrency limits: how many jobs a process runs at once, for each cluster and in total.

use std::sync::Arc;

use parking_lot::Mutex;
use tenantry_api_types::ids::ClusterId;

/// The limit for one cluster. A process runs twice as many, so a slow cluster takes at most half. As many again are
/// reserved, one for each cluster with no running job, so that several slow clusters cannot starve the rest.
const MAX_FOREGROUND: usize = 32;
const MAX_BACKGROUND: usize = 3;

/// The slots for the jobs that somebody waits for, or for those in the background.
pub struct SlotPool {
    per_cluster: usize,
    /// The cluster of each slot that is taken. Jobs that have none count as one more, which is nil.
    taken: Mutex<Vec<ClusterId>>,
}

impl SlotPool {
    pub fn new(background: bool) -> Arc<Self> {
        let per_cluster = if background { MAX_BACKGROUND } else { MAX_FOREGROUND };
        Arc::new(Self { per_cluster, taken: Mutex::default() })
    }

    /// The clusters that may start no job now, or `None` if none may.
    pub fn closed_to(&self) -> Option<Vec<ClusterId>> {
        let mut taken = self.taken.lock();
        taken.sort_unstable();
        let most = if taken.len() < 2 * self.per_cluster { self.per_cluster } else { 1 };
        let full = taken.chunk_by(ClusterId::eq).filter(|slots| slots.len() >= most).map(|slots| slots[0]);
        (taken.len() < 3 * self.per_cluster).then(|| full.collect())
    }

    pub fn take(self: &Arc<Self>, cluster: ClusterId) -> Slot {
        self.taken.lock().push(cluster);
        Slot { pool: Mutex::new(Some(self.clone())), counted_for: cluster, clusters: Mutex::default() }
    }
}

pub struct Slot {
    pool: Mutex<Option<Arc<SlotPool>>>,
    counted_for: ClusterId,
    clusters: Mutex<Vec<ClusterId>>,
}

impl Slot {
    pub fn note(&self, cluster: ClusterId) {
        let mut clusters = self.clusters.lock();
        if !clusters.contains(&cluster) {
            clusters.push(cluster);
        }
    }

    /// Those that the job has worked on.
    pub fn clusters(&self) -> Vec<ClusterId> {
        self.clusters.lock().clone()
    }

    /// Frees the slot while the job keeps running, so that a job that hangs on one cluster does not block the others.
    pub fn give_back(&self) {
        let Some(pool) = self.pool.lock().take() else { return };
        let mut taken = pool.taken.lock();
        if let Some(index) = taken.iter().position(|cluster| *cluster == self.counted_for) {
            taken.swap_remove(index);
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.give_back();
    }
}

#[cfg(test)]
mod tests {
    use uuid::Uuid;

    use super::*;

    #[test]
    fn a_cluster_takes_half_of_the_slots_and_a_slot_is_given_back_once() {
        let (pool, [slow, other]) = (SlotPool::new(true), [1, 2].map(|id| Uuid::from_u128(id).into()));
        let mut slots = Vec::from([slow, other, slow, other, slow].map(|cluster| pool.take(cluster)));
        assert_eq!(pool.closed_to(), Some(vec![slow]));
        slots.push(pool.take(Uuid::nil().into()));
        assert_eq!(pool.closed_to(), Some(vec![Uuid::nil().into(), slow, other]));
        slots.remove(0).give_back();
        assert_eq!((pool.closed_to(), pool.taken.lock().len()), (Some(vec![]), 5));
    }

    #[test]
    fn the_reserve_has_one_slot_for_a_cluster_and_an_end() {
        let pool = SlotPool::new(true);
        let mut slots = Vec::from([1, 1, 1, 2, 2, 2, 3, 4].map(|cluster| pool.take(Uuid::from_u128(cluster).into())));
        assert_eq!(pool.closed_to(), Some([1, 2, 3, 4].map(|id| Uuid::from_u128(id).into()).into()));
        slots.push(pool.take(Uuid::from_u128(5).into()));
        assert_eq!(pool.closed_to(), None);
    }
}
