//! Learns which of a cluster's tenants have written, from PostgreSQL's counts of inserted rows.
//!
//! Any login may read those counts for every database, and for every table in its own. So the watcher needs no
//! connection of its own: it borrows one from a tenant that has a subscription.

use std::{collections::HashMap, sync::Arc, time::Duration};

use deadpool_postgres::ClientWrapper;
use futures_util::{StreamExt, stream};
use tenantry_router_core::{ConnectionGuard, Intent, Pipeline};
use tokio::time::{sleep, timeout};
use tokio_postgres::types::ToSql;
use uuid::Uuid;

use super::{Live, feed::Feed};
use crate::execute::prepare;

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How long one tenant's checkout and query may take before another tenant is tried.
const CHECKOUT_TIMEOUT: Duration = Duration::from_millis(700);
const HOSTS_AT_ONCE: usize = 4;

/// With `track_counts` off there are no counts, and every tenant is scanned each time.
const OF_DATABASES: &str = "SELECT pg_stat_get_db_tuples_inserted(d.oid) + nullif(current_setting('track_counts')::bool, false)::int
    FROM unnest($1::text[]) WITH ORDINALITY asked (name, place) LEFT JOIN pg_database d ON datname = name::name ORDER BY place";
const OF_TABLES: &str =
    "SELECT pg_stat_get_tuples_inserted(id) + nullif(current_setting('track_counts')::bool, false)::int
    FROM unnest($1::oid[]) WITH ORDINALITY asked (id, place) ORDER BY place";

/// The counts at which a feed was last woken.
#[derive(Default)]
pub(super) struct Counters {
    database: Option<i64>,
    change_table: Option<i64>,
    /// How often in a row a poll on its connection has failed.
    failures: u32,
}

pub(super) async fn watch(live: Arc<Live>, pipeline: Arc<Pipeline>, cluster: Uuid) {
    loop {
        sleep(POLL_INTERVAL).await;
        let feeds: Vec<Arc<Feed>> = {
            let mut clusters = live.feeds.lock();
            let Some(feeds) = clusters.get_mut(&cluster) else { return };
            feeds.retain(|_, feed| feed.strong_count() > 0);
            if feeds.is_empty() {
                clusters.remove(&cluster);
                return;
            }
            feeds.values().filter_map(std::sync::Weak::upgrade).collect()
        };
        poll(&pipeline, feeds).await;
    }
}

async fn poll(pipeline: &Arc<Pipeline>, feeds: Vec<Arc<Feed>>) {
    let mut databases = HashMap::<String, Vec<Arc<Feed>>>::new();
    for feed in &feeds {
        let database = feed.tenant.lock().0.login.database.as_str().to_owned();
        databases.entry(database).or_default().push(feed.clone());
    }
    let (names, groups): (Vec<_>, Vec<_>) = databases.into_iter().unzip();
    let Some(counts) = counts(pipeline, &feeds, OF_DATABASES, &names).await else { return };
    let mut hosts = Vec::new();
    for (group, count) in groups.into_iter().zip(counts) {
        match &group[..] {
            _ if count.is_some() && group.iter().all(|feed| feed.counters.lock().database == count) => {}
            [only] => {
                only.counters.lock().database = count;
                only.due.notify_one();
            }
            _ => hosts.push(poll_host(pipeline, group, count)),
        }
    }
    stream::iter(hosts).for_each_concurrent(HOSTS_AT_ONCE, |host| host).await;
}

/// Something was inserted in a database that several tenants share.
async fn poll_host(pipeline: &Arc<Pipeline>, feeds: Vec<Arc<Feed>>, database: Option<i64>) {
    let tables: Vec<_> = feeds.iter().map(|feed| feed.latest.borrow().as_ref()?.change_table).collect();
    let Some(counts) = counts(pipeline, &feeds, OF_TABLES, &tables).await else { return };
    for (feed, count) in feeds.iter().zip(counts) {
        let mut counters = feed.counters.lock();
        if count.is_none() || count != counters.change_table {
            feed.due.notify_one();
        }
        (counters.database, counters.change_table) = (database, count);
    }
}

/// The same tenant is asked each time, so that its connection stays open, until it fails.
async fn counts(
    pipeline: &Arc<Pipeline>,
    feeds: &[Arc<Feed>],
    sql: &str,
    keys: &(dyn ToSql + Sync),
) -> Option<Vec<Option<i64>>> {
    let feed = feeds.iter().min_by_key(|feed| (feed.counters.lock().failures, Arc::as_ptr(feed).addr()))?;
    let tenant = feed.tenant.lock().clone();
    let ask = async {
        let mut guard = ConnectionGuard::anonymous(pipeline, &tenant, Intent::Read).await.ok()?;
        let counts = guard.read(|client| query(client, sql, keys)).await.ok()?;
        guard.clean = true;
        Some(counts)
    };
    // Where all have failed, the server is slow rather than one tenant busy.
    let wait = CHECKOUT_TIMEOUT * (feed.counters.lock().failures.min(8) + 1);
    let counts = timeout(wait, ask).await.ok().flatten();
    let mut counters = feed.counters.lock();
    counters.failures = if counts.is_some() { 0 } else { counters.failures + 1 };
    counts
}

async fn query(
    client: &ClientWrapper,
    sql: &str,
    keys: &(dyn ToSql + Sync),
) -> Result<Vec<Option<i64>>, tokio_postgres::Error> {
    client.query(&prepare(client, sql).await?, &[keys]).await?.iter().map(|row| row.try_get(0)).collect()
}
