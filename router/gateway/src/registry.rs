//! The clients of this process, as the rest of it sees them: to cancel, to check again, and to count.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap, hash_map::Entry},
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::SeqCst},
    },
    task::Waker,
    time::SystemTime,
};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tenantry_protocol::{GatewayReport, Pins};
use tenantry_tenant_schema::{TenantId, random_bytes};
use tokio::sync::Notify;

/// A report travels in one notification, of under 8,000 bytes.
const MAX_REPORTED_PINS: usize = 20;
const MAX_REPORTED_PIDS: usize = 600;

/// Session state that cannot travel to another server connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Pin {
    Listen,
    Cursor,
    Prepare,
    Temporary,
    AdvisoryLock,
    /// A setting that could not be named or read.
    Setting,
}

impl Pin {
    pub(crate) const ALL: [Self; 6] =
        [Self::Listen, Self::Cursor, Self::Prepare, Self::Temporary, Self::AdvisoryLock, Self::Setting];

    pub(crate) fn as_str(self) -> &'static str {
        ["listen", "cursor", "prepare", "temporary_table", "advisory_lock", "setting"][self as usize]
    }

    pub(crate) fn gauge(self) -> metrics::Gauge {
        metrics::gauge!("tenantry_gateway_pinned", "reason" => self.as_str())
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Signal {
    Cancel = 1,
    /// Something has changed that may take the client's access away.
    Recheck = 2,
}

/// The server connection that a client has.
#[derive(Clone, Copy)]
pub(crate) struct Holding {
    pub tenant: TenantId,
    pub pid: i32,
    pub pin: Option<Pin>,
}

pub(crate) struct Client {
    /// What a cancel request must give: the process id and the secret of `BackendKeyData`, both random.
    pub key: u64,
    home: Option<TenantId>,
    pub expires: Option<SystemTime>,
    holding: Mutex<Option<Holding>>,
    signals: AtomicU8,
    waker: AtomicWaker,
    /// Notified when a cancel has been acted on.
    pub cancelled: Notify,
}

impl Client {
    pub(crate) fn signal(&self, signal: Signal) {
        self.signals.fetch_or(signal as u8, SeqCst);
        self.waker.wake();
    }

    /// Signals that are not `wanted` stay.
    pub(crate) fn take_signal(&self, waker: &Waker, wanted: &[Signal]) -> Option<Signal> {
        self.waker.register(waker);
        let signals = self.signals.load(SeqCst);
        let signal = wanted.iter().copied().find(|signal| signals & *signal as u8 != 0)?;
        self.signals.fetch_and(!(signal as u8), SeqCst);
        Some(signal)
    }

    pub(crate) fn hold(&self, holding: Option<Holding>) {
        let before = std::mem::replace(&mut *self.holding.lock(), holding).and_then(|holding| holding.pin);
        let now = holding.and_then(|holding| holding.pin);
        if before != now {
            before.inspect(|pin| pin.gauge().decrement(1));
            now.inspect(|pin| pin.gauge().increment(1));
        }
    }
}

#[derive(Default)]
pub(crate) struct Registry(Mutex<HashMap<u64, Arc<Client>>>);

impl Registry {
    /// `None` if there are `limit` clients already.
    pub(crate) fn add(&self, limit: usize, home: Option<TenantId>, expires: Option<SystemTime>) -> Option<Arc<Client>> {
        let mut clients = self.0.lock();
        while clients.len() < limit {
            // A process id is positive.
            let key = u64::from_be_bytes(random_bytes()) >> 1;
            if let Entry::Vacant(entry) = clients.entry(key) {
                metrics::gauge!("tenantry_gateway_clients").increment(1);
                let (holding, signals, waker, cancelled) = Default::default();
                return Some(
                    entry.insert(Client { key, home, expires, holding, signals, waker, cancelled }.into()).clone(),
                );
            }
        }
        None
    }

    pub(crate) fn remove(&self, client: &Client) {
        client.hold(None);
        client.cancelled.notify_waiters();
        self.0.lock().remove(&client.key);
        metrics::gauge!("tenantry_gateway_clients").decrement(1);
    }

    pub(crate) fn find(&self, key: u64) -> Option<Arc<Client>> {
        self.0.lock().get(&key).cloned()
    }

    pub(crate) fn recheck(&self, is_due: impl Fn(&Client) -> bool) {
        self.0.lock().values().filter(|client| is_due(client)).for_each(|client| client.signal(Signal::Recheck));
    }

    pub(crate) fn report(&self, tenant: Option<TenantId>) -> GatewayReport {
        let mut report = GatewayReport::default();
        let mut pins = BTreeMap::<_, u32>::new();
        for client in self.0.lock().values() {
            let holding = *client.holding.lock();
            if tenant.is_some() && tenant != holding.map(|holding| holding.tenant).or(client.home) {
                continue;
            }
            report.clients += 1;
            let Some(holding) = holding else { continue };
            report.active += 1;
            if tenant.is_some() && report.pids.len() < MAX_REPORTED_PIDS {
                report.pids.push(holding.pid);
            }
            if let Some(pin) = holding.pin {
                report.pinned += 1;
                *pins.entry((holding.tenant, pin)).or_default() += 1;
                // A move asks before it switches, and must not wait for the next sweep to have these let go.
                client.signal(Signal::Recheck);
            }
        }
        let group = |((tenant, pin), clients): ((_, Pin), _)| Pins { tenant, reason: pin.as_str().into(), clients };
        report.pins = pins.into_iter().map(group).collect();
        report.pins.sort_by_key(|pins| Reverse(pins.clients));
        report.pins.truncate(MAX_REPORTED_PINS);
        report
    }
}
