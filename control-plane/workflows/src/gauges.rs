//! The gauges that come from the catalog, and so are the same in every process.

use std::{sync::Arc, time::Duration};

use metrics::{describe_gauge, gauge};
use metrics_exporter_prometheus::PrometheusBuilder;
use parking_lot::Mutex;
use sqlx::FromRow;
use tenantry_api_types::{archives::Archive, choice::Choice, tenants::TenantStatus, words::word};
use tenantry_catalog::Result;
use tokio::time::{Instant, timeout};

use crate::{
    backups::{BackupSummary, archives},
    context::Context,
};

/// How long a scrape waits for a new reading before it takes the one before.
const SCRAPE_TIMEOUT: Duration = Duration::from_secs(2);
const READ_TIMEOUT: Duration = Duration::from_secs(20);
const MIN_PAUSE: Duration = Duration::from_secs(5);
const MAX_PAUSE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Gauges {
    /// Held while the catalog is read.
    next_read: tokio::sync::Mutex<Option<Instant>>,
    latest: Mutex<Option<Arc<Reading>>>,
}

pub struct Reading {
    /// In Prometheus's format.
    pub text: String,
    pub cluster_ids: Vec<String>,
}

impl Gauges {
    /// `None` if the last read failed: a gap in the metrics is better than a stale value.
    pub async fn reading(self: &Arc<Self>, cx: &Arc<Context>) -> Option<Arc<Reading>> {
        let _ = timeout(SCRAPE_TIMEOUT, tokio::spawn(self.clone().refresh(cx.clone()))).await;
        self.latest.lock().clone()
    }

    async fn refresh(self: Arc<Self>, cx: Arc<Context>) {
        let Ok(mut next_read) = timeout(SCRAPE_TIMEOUT, self.next_read.lock()).await else { return };
        let started = Instant::now();
        if next_read.is_some_and(|time| started < time) {
            return;
        }
        let reading = timeout(READ_TIMEOUT, read(&cx)).await.ok().and_then(|reading| {
            reading.inspect_err(|error| tracing::warn!(%error, "cannot read the fleet's gauges")).ok()
        });
        // The slower the read, the longer it is cached.
        let pause = if reading.is_some() { (started.elapsed() * 20).clamp(MIN_PAUSE, MAX_PAUSE) } else { MIN_PAUSE };
        *self.latest.lock() = reading.map(Arc::new);
        *next_read = Some(Instant::now() + pause);
    }
}

#[derive(FromRow)]
struct Totals {
    behind: i64,
    drifted: i64,
    approvals: i64,
    oldest_job: i64,
}

#[derive(FromRow)]
struct Cluster {
    id: String,
    name: String,
    reachable: bool,
    budget: i32,
    leased: i64,
}

async fn read(cx: &Context) -> Result<Reading> {
    let tenants = sqlx::query_as("SELECT status, count(*) FROM tenants GROUP BY 1");
    let tenants: Vec<(String, i64)> = tenants.fetch_all(cx.db()).await?;
    let jobs = sqlx::query_as("SELECT status, count(*) FROM jobs WHERE finished_at IS NULL GROUP BY 1");
    let jobs: Vec<(String, i64)> = jobs.fetch_all(cx.db()).await?;
    // A job that is waiting to retry a step counts towards `oldest_job`, like a running one.
    let sql = "SELECT count(*) FILTER (WHERE is_behind(p)) AS behind,
                      count(*) FILTER (WHERE drift <> '{}') AS drifted,
                      (SELECT count(*) FROM tenants WHERE state = 'pending')
                          + (SELECT count(*) FROM memberships WHERE status = 'pending') AS approvals,
                      (SELECT coalesce(extract(epoch FROM now() - min(created_at)), 0)::bigint FROM jobs
                       WHERE finished_at IS NULL AND status <> 'paused' AND (status = 'running' OR due_at <= now() OR attempts > 0)) AS oldest_job
               FROM tenants JOIN placements p ON p.id = placement_id WHERE state = 'ready'";
    let totals: Totals = sqlx::query_as(sql).fetch_one(cx.db()).await?;
    let sql = "SELECT id::text, name, reachable, budget,
                      (SELECT coalesce(sum(held), 0) FROM budget_leases WHERE cluster_id = c.id AND expires_at > now()) AS leased
               FROM clusters c";
    let clusters: Vec<Cluster> = sqlx::query_as(sql).fetch_all(cx.db()).await?;
    let overdue = if cx.stores.are_set() { BackupSummary::read(cx).await?.overdue } else { 0 };
    let archives = archives::list(cx.db()).await?;

    // A recorder of its own, so that nothing of an earlier reading is left.
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || {
        let set = |name: &'static str, help: &'static str, label: Option<(&'static str, &str)>, value: i64| {
            describe_gauge!(name, help);
            let labels: Vec<_> =
                label.iter().map(|(key, value)| metrics::Label::new(*key, value.to_string())).collect();
            gauge!(name, labels).set(value as f64);
        };
        let count = |counts: &[(String, i64)], status: &str| {
            counts.iter().find(|(name, _)| name == status).map_or(0, |(_, count)| *count)
        };
        for status in <TenantStatus as Choice>::ALL.iter().map(|(status, _)| word(status)) {
            set("tenantry_tenants", "Tenants", Some(("status", &status)), count(&tenants, &status));
        }
        for status in ["queued", "running", "paused"] {
            set("tenantry_jobs", "Jobs that are not finished", Some(("status", status)), count(&jobs, status));
        }
        set("tenantry_tenants_behind", "Tenants that are not on the current release", None, totals.behind);
        set("tenantry_tenants_drifted", "Tenants whose schema differed at the last check", None, totals.drifted);
        set("tenantry_backups_overdue", "Tenants that have missed a scheduled backup", None, overdue);
        set("tenantry_oldest_job_seconds", "The age of the oldest unfinished job that is due", None, totals.oldest_job);
        set("tenantry_approvals_waiting", "Tenants and members that wait for approval", None, totals.approvals);
        for cluster in &clusters {
            let label = Some(("cluster", cluster.name.as_str()));
            let budget = cluster.budget.into();
            set(
                "tenantry_cluster_up",
                "1 if the cluster took writes at the last check",
                label,
                cluster.reachable.into(),
            );
            set("tenantry_cluster_connection_budget", "The most connections of all processes", label, budget);
            set("tenantry_cluster_connections_leased", "The part of the budget that is leased", label, cluster.leased);
        }
        for archive in archives.iter().filter(|archive| archive.archiving) {
            for (name, help, value) in of_archive(archive) {
                if let Some(value) = value {
                    set(name, help, Some(("cluster", archive.name.as_str())), value);
                }
            }
        }
    });
    Ok(Reading { text: recorder.handle().render(), cluster_ids: clusters.into_iter().map(|one| one.id).collect() })
}

/// Each gauge's name, its help, and its value if it has one yet.
fn of_archive(archive: &Archive) -> [(&'static str, &'static str, Option<i64>); 11] {
    let start = archive.windows.first().map(|window| window.from.timestamp());
    let end = archive.windows.last().map(|window| window.to.timestamp());
    let gaps = archive.windows.len().saturating_sub(1) as i64;
    let base_fails = archive.base_error.is_some() || archive.base_is_overdue;
    let base_at = archive.last_base_at.map(|time| time.timestamp());
    let tried_at = archive.tried_at.map(|time| time.timestamp());
    [
        ("tenantry_archive_window_start_seconds", "The first moment that can be restored", start),
        ("tenantry_archive_window_end_seconds", "The last moment that can be restored", end),
        ("tenantry_archive_gaps", "Gaps between those two", Some(gaps)),
        ("tenantry_archive_lag_seconds", "How far the store is behind the cluster", archive.lag_seconds),
        ("tenantry_archive_slot_bytes", "The WAL that the cluster keeps for the archive", archive.slot_bytes),
        ("tenantry_archive_slot_limit_bytes", "The most that it will keep", archive.slot_limit_bytes),
        (
            "tenantry_archive_slot_given_up",
            "1 if the slot has lately passed its limit",
            Some(archive.slot_is_given_up.into()),
        ),
        ("tenantry_archive_last_base_seconds", "When the last base backup ended", base_at),
        ("tenantry_archive_base_failing", "1 if a base backup has failed or is overdue", Some(base_fails.into())),
        ("tenantry_archive_last_trial_seconds", "When the last trial restore ended", tried_at),
        ("tenantry_archive_trial_failed", "1 if it failed", Some(archive.trial_error.is_some().into())),
    ]
}
