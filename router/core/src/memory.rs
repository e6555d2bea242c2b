//! One limit on the memory that the bodies and answers of all requests take together.
//!
//! Nobody has a fixed share. What a party may hold is measured against what would stay free, so the fuller the memory
//! is, the less each gets, and some is always left for a party that holds none.

use std::{collections::HashMap, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use tenantry_tenant_schema::TenantId;
use tokio::sync::{Notify, Semaphore};

use crate::error::RouteError;

/// Parsing more than this would block a runtime thread for a millisecond or longer.
const INLINE_PARSE_BYTES: usize = 32 << 10;

/// Whom a request's memory is charged to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Party {
    /// A tenant's callers in the data API.
    Tenant(TenantId),
    /// The admin API and the console.
    Admin,
    /// Sign-in and the account pages. Anyone can send these, so they are not charged to the tenant that they name.
    SignIn,
}

/// The priority of a request for memory.
#[derive(Clone, Copy, Debug)]
pub enum Need {
    /// It only saves time. A party alone gets a quarter of the bound, and all of them half.
    ReadAhead,
    /// Nothing has been done yet. A party alone gets half.
    Start,
    /// Work that is done would be lost. A party alone gets three quarters.
    Finish,
}

/// Clones share the bound.
#[derive(Clone, Debug)]
pub struct MemoryLimit(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    bound: usize,
    wait: Duration,
    ledger: Mutex<Ledger>,
    freed: Notify,
}

#[derive(Debug, Default)]
struct Ledger {
    held: usize,
    /// Only of parties that hold something.
    accounts: HashMap<Party, Account>,
}

#[derive(Debug)]
struct Account {
    held: usize,
    parser: Arc<Semaphore>,
}

impl Default for Account {
    fn default() -> Self {
        Self { held: 0, parser: Arc::new(Semaphore::new(1)) }
    }
}

impl MemoryLimit {
    /// A request waits `wait` for memory.
    pub fn new(bound: usize, wait: Duration) -> Self {
        Self(Arc::new(Shared { bound, wait, ledger: Mutex::default(), freed: Notify::new() }))
    }

    /// An empty hold.
    pub fn hold(&self, party: Party) -> Hold {
        Hold { memory: self.clone(), party, bytes: 0 }
    }

    pub fn bound(&self) -> usize {
        self.0.bound
    }

    /// The most that one party gets with [`Need::Finish`].
    pub fn max_per_party(&self) -> usize {
        self.0.bound / 4 * 3
    }

    /// Runs the parser of `size` bytes. A heavy one runs off the threads that serve requests, and a party has one such
    /// at a time.
    pub async fn parse<T: Send + 'static>(
        &self,
        party: Party,
        size: usize,
        parser: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        if size <= INLINE_PARSE_BYTES {
            return parser();
        }
        let permits = self.0.ledger.lock().accounts.get(&party).map(|account| account.parser.clone());
        let permit = permits.unwrap_or_else(|| Account::default().parser).acquire_owned().await;
        // The permit moves with the work, which goes on even if the client hangs up.
        let parsed = tokio::task::spawn_blocking(move || (parser(), permit).0).await;
        parsed.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
    }
}

/// A reservation of memory, until it is dropped.
#[derive(Debug)]
pub struct Hold {
    memory: MemoryLimit,
    party: Party,
    bytes: usize,
}

impl Hold {
    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    /// Makes it this large, if the party may have that much now.
    pub fn try_resize(&mut self, bytes: usize, need: Need) -> bool {
        self.set(bytes, Some(need))
    }

    /// Makes it this large whatever is free: to shrink it, or to count what exists already and cannot be dropped.
    pub fn force(&mut self, bytes: usize) {
        self.set(bytes, None);
    }

    /// Waits until the party may have that much.
    pub async fn resize(&mut self, bytes: usize, need: Need) -> Result<(), RouteError> {
        let MemoryLimit(shared) = self.memory.clone();
        let granted = async {
            loop {
                let freed = pin!(shared.freed.notified());
                if self.try_resize(bytes, need) {
                    return;
                }
                freed.await;
            }
        };
        tokio::time::timeout(shared.wait, granted).await.map_err(|_| RouteError::no_memory())
    }

    /// Keeps the hold for as long as any part of `data` is in use.
    pub fn attach(self, data: impl AsRef<[u8]> + Send + 'static) -> Bytes {
        attach(data, self)
    }

    fn set(&mut self, bytes: usize, need: Option<Need>) -> bool {
        if bytes == self.bytes {
            return true;
        }
        let shared = &self.memory.0;
        let mut ledger = shared.ledger.lock();
        let own = ledger.accounts.get(&self.party).map_or(0, |account| account.held) - self.bytes + bytes;
        let all = ledger.held - self.bytes + bytes;
        let free = shared.bound.saturating_sub(all);
        let fits = match need.filter(|_| bytes > self.bytes) {
            Some(Need::ReadAhead) => own <= free / 3 && all <= free,
            Some(Need::Start) => own <= free,
            Some(Need::Finish) => own.div_ceil(3) <= free,
            None => true,
        };
        if !fits {
            return false;
        }
        ledger.held = all;
        if own == 0 {
            ledger.accounts.remove(&self.party);
        } else {
            ledger.accounts.entry(self.party).or_default().held = own;
        }
        metrics::gauge!("tenantry_request_memory_bytes").set(all as f64);
        drop(ledger);
        if std::mem::replace(&mut self.bytes, bytes) > bytes {
            shared.freed.notify_waiters();
        }
        true
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.force(0);
    }
}

/// Keeps `permit` for as long as any part of `data` is in use.
pub fn attach(data: impl AsRef<[u8]> + Send + 'static, permit: impl Send + 'static) -> Bytes {
    struct Permitted<D, P> {
        data: D,
        _permit: P,
    }
    impl<D: AsRef<[u8]>, P> AsRef<[u8]> for Permitted<D, P> {
        fn as_ref(&self) -> &[u8] {
            self.data.as_ref()
        }
    }
    Bytes::from_owner(Permitted { data, _permit: permit })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn memory() -> MemoryLimit {
        MemoryLimit::new(1200, Duration::from_secs(10))
    }

    #[test]
    fn a_party_gets_its_share_to_the_byte_and_leaves_room_for_the_next() {
        for (need, share) in [(Need::ReadAhead, 300), (Need::Start, 600), (Need::Finish, 900)] {
            let memory = memory();
            let mut first = memory.hold(Party::Admin);
            assert!(!first.try_resize(share + 1, need) && first.try_resize(share, need), "{need:?}");
            assert!(!memory.hold(Party::Admin).try_resize(1, need), "{need:?}");
            let (mut second, half) = (memory.hold(Party::SignIn), (1200 - share) / 2);
            assert!(!second.try_resize(half + 1, Need::Start) && second.try_resize(half, Need::Start), "{need:?}");
            drop((first, second));
            let ledger = memory.0.ledger.lock();
            assert_eq!((ledger.held, ledger.accounts.len()), (0, 0));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_waits_for_memory_until_the_last_part_of_the_data_is_dropped_or_its_time_is_up() {
        let memory = memory();
        let (mut first, mut second) = (memory.hold(Party::Admin), memory.hold(Party::Admin));
        first.force(600);
        let part = first.attach(vec![0; 600]).slice(..1);
        assert_eq!(second.resize(1, Need::Start).await.unwrap_err().reason, crate::error::Reason::NoMemory);
        let (granted, ()) = tokio::join!(biased; second.resize(600, Need::Start), async { drop(part) });
        granted.unwrap();
    }

    #[tokio::test]
    async fn a_heavy_parser_holds_up_only_its_own_partys_next() {
        let memory = memory();
        let mut hold = memory.hold(Party::Admin);
        hold.force(1);
        let (finish, finished) = std::sync::mpsc::channel();
        let order = Arc::new(Mutex::new(Vec::new()));
        let note = |name| {
            let order = order.clone();
            move || order.lock().push(name)
        };
        let first = note("first");
        tokio::join!(
            biased;
            memory.parse(Party::Admin, INLINE_PARSE_BYTES + 1, move || finished.recv().map(|()| first()).unwrap()),
            memory.parse(Party::Admin, INLINE_PARSE_BYTES + 1, note("second")),
            async {
                memory.parse(Party::SignIn, INLINE_PARSE_BYTES + 1, note("other")).await;
                finish.send(()).unwrap();
            }
        );
        assert_eq!(*order.lock(), ["other", "first", "second"]);
    }
}
