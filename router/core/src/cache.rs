//! Caches the directory's answers until a change invalidates them.

use std::{
    hash::{BuildHasher, Hash, RandomState},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use parking_lot::{Mutex, RwLock};
use tenantry_protocol::{
    CallerKey, Change, Directory, Grant, GrantKey, MemberRecord, Platform, TenantKey, TenantRecord, Unavailable,
};
use tenantry_tenant_schema::TenantId;
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout},
};

use crate::tokens::Verifier;

const CAPACITY: u64 = 50_000;
const MISS_LIFETIME: Duration = Duration::from_secs(5);
const LOAD_TIMEOUT: Duration = Duration::from_secs(5);
/// A rollout invalidates many answers at once. Loaded all together, they would use their time up in the directory's
/// queue, and keep its other work waiting.
const LOADS_AT_ONCE: usize = 8;
const STRIPES: usize = 4096;

/// The platform's settings as they were last loaded, and the verifier for its keys.
pub struct PlatformSnapshot {
    pub platform: Platform,
    pub(crate) verifier: Verifier,
}

/// An answer, with its version: the number of changes to its key that had arrived when its load began.
///
/// Removing entries on a change would not do: a load that began before it could store the old answer after it.
#[derive(Clone)]
struct Versioned<T> {
    version: u64,
    loaded: Instant,
    value: T,
}

pub struct Cache {
    directory: Arc<dyn Directory>,
    tenants: moka::future::Cache<TenantKey, Versioned<Option<Arc<TenantRecord>>>>,
    members: moka::future::Cache<CallerKey, Versioned<Option<Arc<MemberRecord>>>>,
    grants: moka::future::Cache<GrantKey, Versioned<Option<Arc<Grant>>>>,
    snapshot: moka::future::Cache<(), Versioned<Arc<PlatformSnapshot>>>,
    /// A copy of what `snapshot` holds. Every request asks for it more than once.
    current_snapshot: RwLock<Option<Versioned<Arc<PlatformSnapshot>>>>,
    /// Counts of changes, by the hash of their key.
    stripes: Box<[AtomicU64]>,
    hasher: RandomState,
    flushes: AtomicU64,
    changes: AtomicU64,
    last_message_at: Mutex<Instant>,
    /// For loads.
    permits: Semaphore,
}

impl Cache {
    pub(crate) fn new(directory: Arc<dyn Directory>) -> Self {
        Self {
            directory,
            tenants: moka::future::Cache::new(CAPACITY),
            members: moka::future::Cache::new(CAPACITY),
            grants: moka::future::Cache::new(CAPACITY),
            snapshot: moka::future::Cache::new(1),
            current_snapshot: RwLock::default(),
            stripes: (0..STRIPES).map(|_| AtomicU64::new(0)).collect(),
            hasher: RandomState::new(),
            flushes: AtomicU64::new(0),
            changes: AtomicU64::new(0),
            last_message_at: Mutex::new(Instant::now()),
            permits: Semaphore::new(LOADS_AT_ONCE),
        }
    }

    pub(crate) fn apply_change(&self, change: &Change) {
        *self.last_message_at.lock() = Instant::now();
        match change {
            Change::Tenant(key) => drop(self.stripe(key).fetch_add(1, SeqCst)),
            Change::Caller(topic) => drop(self.stripe(topic).fetch_add(1, SeqCst)),
            Change::Everything => drop(self.flushes.fetch_add(1, SeqCst)),
            Change::Hold(_) | Change::Heartbeat => return,
        }
        self.changes.fetch_add(1, SeqCst);
    }

    /// How many changes have arrived. While it stays the same, so does every answer, within the grace period.
    pub fn changes(&self) -> u64 {
        self.changes.load(SeqCst)
    }

    fn stripe(&self, key: &impl Hash) -> &AtomicU64 {
        &self.stripes[self.hasher.hash_one(key) as usize % STRIPES]
    }

    pub async fn snapshot(&self) -> Result<Arc<PlatformSnapshot>, Unavailable> {
        let version = || self.flushes.load(SeqCst);
        let is_usable =
            |entry: &Versioned<Arc<PlatformSnapshot>>| self.within_grace(entry.loaded, &entry.value.platform);
        if let Some(entry) = self.current_snapshot.read().as_ref().filter(|it| it.version >= version() && is_usable(it))
        {
            return Ok(entry.value.clone());
        }
        let load = || async {
            let platform = with_timeout(self.directory.platform()).await?;
            Ok(Arc::new(PlatformSnapshot { verifier: Verifier::new(&platform), platform }))
        };
        let entry = Box::pin(get(&self.snapshot, &(), version, is_usable, load)).await?;
        *self.current_snapshot.write() = Some(entry.clone());
        Ok(entry.value)
    }

    pub(crate) async fn tenant(
        &self,
        key: &TenantKey,
        platform: &Platform,
    ) -> Result<Option<Arc<TenantRecord>>, Unavailable> {
        let version = || self.flushes.load(SeqCst) + self.stripe(key).load(SeqCst);
        let load = || async {
            Ok(with_permit(&self.permits, platform.connection_wait(), self.directory.tenant(key)).await?.map(Arc::new))
        };
        Ok(get(&self.tenants, key, version, |entry| self.is_usable(entry, platform), load).await?.value)
    }

    pub async fn tenant_by_id(&self, id: TenantId) -> Result<Option<Arc<TenantRecord>>, Unavailable> {
        self.tenant(&TenantKey::Id(id), &self.snapshot().await?.platform).await
    }

    pub(crate) async fn member(
        &self,
        key: &CallerKey,
        platform: &Platform,
    ) -> Result<Option<Arc<MemberRecord>>, Unavailable> {
        let version = || self.flushes.load(SeqCst) + self.stripe(&key.topic()).load(SeqCst);
        let load = || async {
            Ok(with_permit(&self.permits, platform.connection_wait(), self.directory.member(key)).await?.map(Arc::new))
        };
        Ok(get(&self.members, key, version, |entry| self.is_usable(entry, platform), load).await?.value)
    }

    pub async fn grant(&self, key: &GrantKey) -> Result<Option<Arc<Grant>>, Unavailable> {
        let platform = &self.snapshot().await?.platform;
        let version = || self.flushes.load(SeqCst) + self.stripe(&key.topic()).load(SeqCst);
        let load = || async {
            Ok(with_permit(&self.permits, platform.connection_wait(), self.directory.grant(key)).await?.map(Arc::new))
        };
        Ok(get(&self.grants, key, version, |entry| self.is_usable(entry, platform), load).await?.value)
    }

    /// Whether this key opened something when it was last looked up.
    pub async fn has_granted(&self, key: &GrantKey) -> bool {
        self.grants.get(key).await.is_some_and(|entry| entry.value.is_some())
    }

    fn is_usable<T>(&self, entry: &Versioned<Option<T>>, platform: &Platform) -> bool {
        match entry.value {
            Some(_) => self.within_grace(entry.loaded, platform),
            None => entry.loaded.elapsed() < MISS_LIFETIME,
        }
    }

    /// While no changes arrive, a suspended tenant would go on being served, so entries expire after a grace period.
    fn within_grace(&self, loaded: Instant, platform: &Platform) -> bool {
        loaded.max(*self.last_message_at.lock()).elapsed() < Duration::from_millis(platform.offline_grace_ms)
    }
}

async fn with_timeout<T>(load: impl Future<Output = Result<T, Unavailable>>) -> Result<T, Unavailable> {
    timeout(LOAD_TIMEOUT, load).await.map_err(|_| Unavailable("no answer".into()))?
}

/// Waits for a permit for as long as a request waits for a connection. The load's own timeout starts only then.
async fn with_permit<T>(
    permits: &Semaphore,
    wait: Duration,
    load: impl Future<Output = Result<T, Unavailable>>,
) -> Result<T, Unavailable> {
    let permit = timeout(wait.max(LOAD_TIMEOUT), permits.acquire()).await;
    let _permit = permit.map_err(|_| Unavailable("too many questions are waiting for it".into()))?;
    with_timeout(load).await
}

/// Returns an answer that reflects every change that arrived before this call. Concurrent calls share one load.
async fn get<K, V, F>(
    cache: &moka::future::Cache<K, Versioned<V>>,
    key: &K,
    version: impl Fn() -> u64,
    is_usable: impl Fn(&Versioned<V>) -> bool,
    load: impl Fn() -> F,
) -> Result<Versioned<V>, Unavailable>
where
    K: Clone + Eq + Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    F: Future<Output = Result<V, Unavailable>>,
{
    let needed = version();
    let mut entry = cache.get(key).await.filter(&is_usable);
    loop {
        if let Some(entry) = entry.filter(|entry| entry.version >= needed) {
            return Ok(entry);
        }
        cache.invalidate(key).await;
        let versioned = async {
            let (version, loaded) = (version(), Instant::now());
            Ok::<_, Unavailable>(Versioned { version, loaded, value: load().await? })
        };
        entry = Some(Box::pin(cache.try_get_with_by_ref(key, versioned)).await.map_err(Arc::unwrap_or_clone)?);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_burst_of_loads_outwaits_a_slow_directory_and_not_a_silent_one() {
        let (permits, directory) = (Semaphore::new(LOADS_AT_ONCE), Semaphore::new(5));
        let burst = async |answer_time: Duration| {
            let load = async || {
                let _connection = directory.acquire().await;
                tokio::time::sleep(answer_time).await;
                Ok(())
            };
            let (loads, started) =
                ((0..200).map(|_| with_permit(&permits, Duration::from_secs(60), load())), Instant::now());
            let answers = futures_util::future::join_all(loads).await;
            (answers.iter().filter(|answer| answer.is_ok()).count(), started.elapsed().as_secs())
        };
        assert_eq!(burst(Duration::from_secs(1)).await, (200, 40));
        assert!(matches!(burst(Duration::from_secs(3600)).await, (0, 60..=65)));
    }

    #[tokio::test]
    async fn an_answer_that_a_change_overtook_is_not_served_again() {
        let cache = moka::future::Cache::new(1);
        let (version, loads) = (AtomicU64::new(0), AtomicU64::new(0));
        let load = || async {
            // The change arrives while the first load is under way.
            version.store(1, SeqCst);
            Ok(loads.fetch_add(1, SeqCst))
        };
        let mut answers = Vec::new();
        for _ in 0..3 {
            answers.push(get(&cache, &(), || version.load(SeqCst), |_| true, load).await.unwrap().value);
        }
        assert_eq!(answers, [0, 1, 1]);
    }
}
