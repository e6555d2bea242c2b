//! What all connections to one process's gateway share.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use ipnet::IpNet;
use tenantry_router_core::{Certificate, MemoryLimit, Pipeline};
use uuid::Uuid;

use crate::{
    error::error_counter,
    registry::{Pin, Registry},
    settings::Reported,
    throttle::Throttle,
};

/// Settings that belong to one process.
pub struct Options {
    pub certificate: Option<Arc<Certificate>>,
    /// From where, besides loopback, a token is accepted without TLS.
    pub trusted_proxies: Vec<IpNet>,
    pub max_clients: usize,
    pub login_timeout: Duration,
    /// How long a client has for each MB of a message. It may leave an answer unread for ten times as long.
    pub stall_timeout: Duration,
    /// What long statements count against.
    pub memory: MemoryLimit,
}

/// A cluster, or `None` for the lobby, and startup settings.
type GreetingKey = (Option<Uuid>, BTreeMap<String, String>);

pub(crate) struct Shared {
    pub pipeline: Arc<Pipeline>,
    pub options: Options,
    pub registry: Registry,
    pub throttle: Throttle,
    pub greetings: moka::sync::Cache<GreetingKey, Reported>,
    pub transactions: metrics::Counter,
    is_stopping: AtomicBool,
}

impl Shared {
    pub(crate) fn new(pipeline: Arc<Pipeline>, options: Options) -> Self {
        // So that each has a value before its first event.
        metrics::gauge!("tenantry_gateway_clients").set(0);
        Pin::ALL.iter().for_each(|pin| pin.gauge().set(0));
        // An alert watches these.
        ["53300", "57P03"].into_iter().for_each(|code| error_counter(code).increment(0));
        Self {
            pipeline,
            options,
            registry: Registry::default(),
            throttle: Throttle::default(),
            greetings: moka::sync::Cache::builder().max_capacity(1000).time_to_live(Duration::from_secs(60)).build(),
            transactions: metrics::counter!("tenantry_gateway_transactions_total"),
            is_stopping: false.into(),
        }
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }

    /// Each client is closed as soon as it is in no transaction.
    pub(crate) fn stop(&self) {
        self.is_stopping.store(true, SeqCst);
        self.registry.recheck(|_| true);
    }
}
