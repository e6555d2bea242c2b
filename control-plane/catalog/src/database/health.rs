//! Health checks of the catalog: whether it accepts writes, and which pooled connections to discard.

use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use parking_lot::Mutex;
use sqlx::pool::PoolConnectionMetadata;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::Catalog;

const INTERVAL: Duration = Duration::from_secs(1);
/// The timeout of a pooled connection's health check.
const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Condition {
    #[default]
    Writable,
    ReadOnly,
    Unreachable,
}

#[derive(Default)]
pub struct Health {
    condition: Mutex<Condition>,
    /// When the catalog was last seen read-only, unreachable or failed over.
    disturbed_at: Mutex<Option<Instant>>,
    /// The primary's start time. A change means a restart or a failover.
    pub(super) primary: watch::Sender<Option<DateTime<Utc>>>,
}

impl Health {
    pub fn condition(&self) -> Condition {
        *self.condition.lock()
    }

    /// Whether this process has seen no outage or failover for this long, so others have had time to renew leases.
    pub fn is_steady_for(&self, time: Duration) -> bool {
        self.disturbed_at.lock().is_none_or(|disturbed| disturbed.elapsed() > time)
    }
}

/// Whether a pool may hand a connection out. A read-only one is replaced, since its address may lead to a new primary
/// by now. While the catalog is known to be read-only, that waits until it is a second old, to avoid a reconnect loop.
pub(super) async fn is_fit(
    catalog: Condition,
    is_writable: impl Future<Output = sqlx::Result<bool>>,
    connection: PoolConnectionMetadata,
) -> sqlx::Result<bool> {
    let is_writable = timeout(TIMEOUT, is_writable).await.map_err(|silence| sqlx::Error::Io(silence.into()))??;
    Ok(is_writable || (catalog == Condition::ReadOnly && connection.age < INTERVAL))
}

/// Checks the catalog's health every second, for the life of the process.
pub async fn watch_health(catalog: &Catalog) {
    let health = &catalog.health;
    loop {
        let sql = "SELECT current_setting('transaction_read_only') = 'off', pg_postmaster_start_time()";
        let found = timeout(TIMEOUT * 2, sqlx::query_as(sql).fetch_one(&catalog.urgent)).await;
        let (condition, is_another) = match found {
            Ok(Ok((true, started))) => {
                let replace = |known: &mut Option<_>| known.replace(started).is_some_and(|before| before != started);
                (Condition::Writable, health.primary.send_if_modified(replace))
            }
            Ok(Ok((false, _))) => (Condition::ReadOnly, false),
            _ => (Condition::Unreachable, false),
        };
        if condition != Condition::Writable || is_another {
            *health.disturbed_at.lock() = Some(Instant::now());
        }
        let before = std::mem::replace(&mut *health.condition.lock(), condition);
        match condition {
            _ if condition == before => {}
            Condition::Writable => tracing::info!("the catalog takes writes again"),
            Condition::ReadOnly => {
                tracing::error!("the catalog is read-only, so jobs, scheduled backups and sign-ins have stopped");
            }
            // The notification listener logs this.
            Condition::Unreachable => {}
        }
        sleep(INTERVAL).await;
    }
}
