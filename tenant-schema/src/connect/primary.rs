//! Finding the primary among the hosts that a URL lists.

use std::{
    collections::BTreeMap,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{sync::Semaphore, time::timeout};

use super::{
    Endpoint, Login, Server,
    handshake::{Opened, log_in},
};
use crate::Error;

/// How long to wait for the last known primary before the other hosts are tried too.
const FALLBACK_DELAY: Duration = Duration::from_secs(2);

/// For each list of hosts, the one that last took writes from this process.
fn primaries() -> MutexGuard<'static, BTreeMap<Vec<Endpoint>, Endpoint>> {
    static PRIMARIES: Mutex<BTreeMap<Vec<Endpoint>, Endpoint>> = Mutex::new(BTreeMap::new());
    PRIMARIES.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Server {
    /// Identifies the list of hosts, whatever their order.
    fn key(&self) -> Vec<Endpoint> {
        let mut endpoints = self.endpoints();
        endpoints.sort();
        endpoints
    }

    fn known_primary(&self) -> Option<Endpoint> {
        primaries().get(&self.key()).cloned()
    }

    fn only(&self, Endpoint { host, port }: Endpoint) -> Self {
        Self { host, port, other_hosts: Vec::new(), ..self.clone() }
    }

    /// A copy with the last known primary first. Older versions of tenantry read only the first host.
    pub fn primary_first(&self) -> Self {
        let mut endpoints = self.endpoints();
        let primary = self.known_primary();
        endpoints.sort_by_key(|endpoint| Some(endpoint) != primary.as_ref());
        let first = self.only(endpoints.remove(0));
        Self { other_hosts: endpoints, ..first }
    }

    /// A copy with only the last known primary, for a program that must connect to the same server as we did.
    pub fn primary(&self) -> Self {
        Self { other_hosts: Vec::new(), ..self.primary_first() }
    }
}

/// With one host, logs in whatever its state. With several, logs in to the one that takes writes.
///
/// A standby is never chosen: it may be behind, and has none of the primary's sessions.
pub(super) async fn open(login: &Login, parameters: &[(&str, &str)]) -> Result<Opened, Error> {
    let server = &login.server;
    if server.other_hosts.is_empty() {
        return log_in(server, login, parameters).await;
    }
    let known = server.known_primary();
    let first_is_done = &Semaphore::new(0);
    let mut attempts = FuturesUnordered::new();
    for (rank, endpoint) in server.primary_first().endpoints().into_iter().enumerate() {
        attempts.push(async move {
            if rank > 0 {
                let _ = timeout(FALLBACK_DELAY, first_is_done.acquire()).await;
            }
            let opened = log_in(&server.only(endpoint.clone()), login, parameters).await;
            (endpoint, opened)
        });
    }

    let mut causes = Vec::new();
    let mut refusals = Vec::new();
    let mut primary_error = None;
    let mut read_only = None;
    while let Some((endpoint, opened)) = attempts.next().await {
        first_is_done.close();
        let is_known = known.as_ref() == Some(&endpoint);
        match opened {
            Ok(opened) if opened.standby => causes.push(format!("{endpoint} is a standby")),
            // The login itself may be read-only, as a tenant's is while it is copied.
            Ok(opened) if opened.read_only && (is_known || known.is_none()) => read_only = Some(opened),
            Ok(opened) if opened.read_only => causes.push(format!("{endpoint} is read-only")),
            Ok(opened) => {
                if primaries().insert(server.key(), endpoint.clone()).is_some_and(|before| before != endpoint) {
                    tracing::warn!(primary = %endpoint, hosts = server.address(), "another host is the primary now");
                }
                return Ok(opened);
            }
            Err(Error::Unreachable { cause, .. }) => causes.push(format!("{endpoint}: {cause}")),
            Err(error) if is_known => primary_error = Some(error),
            Err(error) => {
                causes.push(format!("{endpoint}: {error}"));
                refusals.push(error);
            }
        }
    }
    // An error from another host counts only if all give one: a standby may not have replayed a new role or password
    // yet.
    let is_unanimous = refusals.len() > server.other_hosts.len();
    read_only.ok_or_else(|| {
        primary_error.or(refusals.pop().filter(|_| is_unanimous)).unwrap_or_else(|| Error::Unreachable {
            address: server.address(),
            cause: format!("no host takes writes ({})", causes.join("; ")),
        })
    })
}
