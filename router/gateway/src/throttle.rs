//! Limits failed logins, and cancel requests for unknown keys. Each of these can cost a question to the catalog.

use std::{
    net::{IpAddr, Ipv6Addr},
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

pub(crate) const WINDOW: Duration = Duration::from_secs(10);
const PER_USER: u32 = 10;
const PER_ADDRESS: u32 = 200;

/// Counts of failures in a window that starts with the first, by address and user. `None` is all users.
pub(crate) struct Throttle(moka::sync::Cache<(IpAddr, Option<String>), Arc<AtomicU32>>);

impl Default for Throttle {
    fn default() -> Self {
        Self(moka::sync::Cache::builder().max_capacity(100_000).time_to_live(WINDOW).build())
    }
}

/// One subscriber has a whole /64.
fn source(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        other => other,
    }
}

impl Throttle {
    pub(crate) fn is_over(&self, address: IpAddr, user: Option<&str>) -> bool {
        let count = |user: Option<&str>| {
            self.0.get(&(source(address), user.map(String::from))).map_or(0, |count| count.load(Relaxed))
        };
        count(None) >= PER_ADDRESS || (user.is_some() && count(user) >= PER_USER)
    }

    pub(crate) fn count(&self, address: IpAddr, user: Option<&str>) {
        for user in user.map(|user| Some(user.to_owned())).into_iter().chain([None]) {
            self.0.get_with((source(address), user), Arc::default).fetch_add(1, Relaxed);
        }
    }
}
