//! Remembers the directory's answers until a change says otherwise.

use std::{
    hash::{BuildHasher, Hash, RandomState},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use parking_lot::{Mutex, RwLock};
use tenantry_protocol::{CallerKey, Change, Directory, MemberRecord, Platform, TenantKey, TenantRecord, Unavailable};
use tenantry_tenant_schema::TenantId;
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout},
};

use crate::tokens::Verifier;

const CAPACITY: u64 = 50_000;
const MISS_LIFETIME: Duration = Duration::from_secs(5);
const LOAD_TIMEOUT: Duration = Duration::from_secs(5);
/// A rollout outdates many answers at once. Loaded all together, they would use their time up in the directory's queue,
/// and keep its other work waiting.
const LOADS_AT_ONCE: usize = 8;
const STRIPES: usize = 4096;

/// What every request stands on.
pub struct PlatformSnapshot {
    pub platform: Platform,
    pub(crate) verifier: Verifier,
}

/// An answer, with the count of changes that had been heard when it was asked for.
///
/// Removing entries on a change would not do: a load that began before it could store the old answer after it.
#[derive(Clone)]
struct Stamped<T> {
    changes: u64,
    loaded: Instant,
    value: T,
}

pub struct Cache {
    directory: Arc<dyn Directory>,
    tenants: moka::future::Cache<TenantKey, Stamped<Option<Arc<TenantRecord>>>>,
    members: moka::future::Cache<CallerKey, Stamped<Option<Arc<MemberRecord>>>>,
    snapshot: moka::future::Cache<(), Stamped<Arc<PlatformSnapshot>>>,
    /// A copy of what `snapshot` holds. Every request asks for it more than once.
    current_snapshot: RwLock<Option<Stamped<Arc<PlatformSnapshot>>>>,
    /// Changes by the hash of their key.
    stripes: Box<[AtomicU64]>,
    hasher: RandomState,
    flushes: AtomicU64,
    last_heard: Mutex<Instant>,
    turns: Semaphore,
}

impl Cache {
    pub(crate) fn new(directory: Arc<dyn Directory>) -> Self {
        Self {
            directory,
            tenants: moka::future::Cache::new(CAPACITY),
            members: moka::future::Cache::new(CAPACITY),
            snapshot: moka::future::Cache::new(1),
            current_snapshot: RwLock::default(),
            stripes: (0..STRIPES).map(|_| AtomicU64::new(0)).collect(),
            hasher: RandomState::new(),
            flushes: AtomicU64::new(0),
            last_heard: Mutex::new(Instant::now()),
            turns: Semaphore::new(LOADS_AT_ONCE),
        }
    }

    pub(crate) fn hear(&self, change: &Change) {
        *self.last_heard.lock() = Instant::now();
        match change {
            Change::Tenant(key) => drop(self.stripe(key).fetch_add(1, SeqCst)),
            Change::Caller(topic) => drop(self.stripe(topic).fetch_add(1, SeqCst)),
            Change::Everything => drop(self.flushes.fetch_add(1, SeqCst)),
            Change::Hold(_) | Change::Heartbeat => {}
        }
    }

    fn stripe(&self, key: &impl Hash) -> &AtomicU64 {
        &self.stripes[self.hasher.hash_one(key) as usize % STRIPES]
    }

    pub async fn snapshot(&self) -> Result<Arc<PlatformSnapshot>, Unavailable> {
        let changes = || self.flushes.load(SeqCst);
        let is_usable = |entry: &Stamped<Arc<PlatformSnapshot>>| self.within_grace(entry.loaded, &entry.value.platform);
        if let Some(entry) = self.current_snapshot.read().as_ref().filter(|it| it.changes >= changes() && is_usable(it))
        {
            return Ok(entry.value.clone());
        }
        let load = || async {
            let platform = in_time(self.directory.platform()).await?;
            Ok(Arc::new(PlatformSnapshot { verifier: Verifier::new(&platform), platform }))
        };
        let entry = Box::pin(get(&self.snapshot, &(), changes, is_usable, load)).await?;
        *self.current_snapshot.write() = Some(entry.clone());
        Ok(entry.value)
    }

    pub(crate) async fn tenant(
        &self,
        key: &TenantKey,
        platform: &Platform,
    ) -> Result<Option<Arc<TenantRecord>>, Unavailable> {
        let changes = || self.flushes.load(SeqCst) + self.stripe(key).load(SeqCst);
        let load = || async {
            Ok(in_turn(&self.turns, platform.connection_wait(), self.directory.tenant(key)).await?.map(Arc::new))
        };
        Ok(get(&self.tenants, key, changes, |entry| self.is_usable(entry, platform), load).await?.value)
    }

    pub async fn tenant_by_id(&self, id: TenantId) -> Result<Option<Arc<TenantRecord>>, Unavailable> {
        self.tenant(&TenantKey::Id(id), &self.snapshot().await?.platform).await
    }

    pub(crate) async fn member(
        &self,
        key: &CallerKey,
        platform: &Platform,
    ) -> Result<Option<Arc<MemberRecord>>, Unavailable> {
        let changes = || self.flushes.load(SeqCst) + self.stripe(&key.topic()).load(SeqCst);
        let load = || async {
            Ok(in_turn(&self.turns, platform.connection_wait(), self.directory.member(key)).await?.map(Arc::new))
        };
        Ok(get(&self.members, key, changes, |entry| self.is_usable(entry, platform), load).await?.value)
    }

    fn is_usable<T>(&self, entry: &Stamped<Option<T>>, platform: &Platform) -> bool {
        match entry.value {
            Some(_) => self.within_grace(entry.loaded, platform),
            None => entry.loaded.elapsed() < MISS_LIFETIME,
        }
    }

    /// While changes cannot be heard, a suspended tenant would go on being served, so there is an end to it.
    fn within_grace(&self, loaded: Instant, platform: &Platform) -> bool {
        loaded.max(*self.last_heard.lock()).elapsed() < Duration::from_millis(platform.offline_grace_ms)
    }
}

async fn in_time<T>(load: impl Future<Output = Result<T, Unavailable>>) -> Result<T, Unavailable> {
    timeout(LOAD_TIMEOUT, load).await.map_err(|_| Unavailable("no answer".into()))?
}

/// Waits for its turn for as long as a request waits for a connection. The directory's time starts only then.
async fn in_turn<T>(
    turns: &Semaphore,
    wait: Duration,
    load: impl Future<Output = Result<T, Unavailable>>,
) -> Result<T, Unavailable> {
    let turn = timeout(wait.max(LOAD_TIMEOUT), turns.acquire()).await;
    let _turn = turn.map_err(|_| Unavailable("too many questions are waiting for it".into()))?;
    in_time(load).await
}

/// Returns an answer that is no older than the last change heard before this call. Loads once for all who wait.
async fn get<K, V, F>(
    cache: &moka::future::Cache<K, Stamped<V>>,
    key: &K,
    changes: impl Fn() -> u64,
    is_usable: impl Fn(&Stamped<V>) -> bool,
    load: impl Fn() -> F,
) -> Result<Stamped<V>, Unavailable>
where
    K: Clone + Eq + Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    F: Future<Output = Result<V, Unavailable>>,
{
    let needed = changes();
    let mut entry = cache.get(key).await.filter(&is_usable);
    loop {
        if let Some(entry) = entry.filter(|entry| entry.changes >= needed) {
            return Ok(entry);
        }
        cache.invalidate(key).await;
        let stamped = async {
            let (changes, loaded) = (changes(), Instant::now());
            Ok::<_, Unavailable>(Stamped { changes, loaded, value: load().await? })
        };
        entry = Some(Box::pin(cache.try_get_with_by_ref(key, stamped)).await.map_err(Arc::unwrap_or_clone)?);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_burst_of_loads_outwaits_a_slow_directory_and_not_a_silent_one() {
        let (turns, directory) = (Semaphore::new(LOADS_AT_ONCE), Semaphore::new(5));
        let burst = async |answer_time: Duration| {
            let load = async || {
                let _connection = directory.acquire().await;
                tokio::time::sleep(answer_time).await;
                Ok(())
            };
            let (loads, started) = ((0..200).map(|_| in_turn(&turns, Duration::from_secs(60), load())), Instant::now());
            let answers = futures_util::future::join_all(loads).await;
            (answers.iter().filter(|answer| answer.is_ok()).count(), started.elapsed().as_secs())
        };
        assert_eq!(burst(Duration::from_secs(1)).await, (200, 40));
        assert!(matches!(burst(Duration::from_secs(3600)).await, (0, 60..=65)));
    }

    #[tokio::test]
    async fn an_answer_that_a_change_overtook_is_not_served_again() {
        let cache = moka::future::Cache::new(1);
        let (changes, loads) = (AtomicU64::new(0), AtomicU64::new(0));
        let load = || async {
            // The change arrives while the first load is under way.
            changes.store(1, SeqCst);
            Ok(loads.fetch_add(1, SeqCst))
        };
        let mut answers = Vec::new();
        for _ in 0..3 {
            answers.push(get(&cache, &(), || changes.load(SeqCst), |_| true, load).await.unwrap().value);
        }
        assert_eq!(answers, [0, 1, 1]);
    }
}
