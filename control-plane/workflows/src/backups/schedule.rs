//! Starts the backups that are due. It runs in upkeep's transaction, so each is started once.

use std::{collections::HashMap, sync::atomic::Ordering, time::Duration};

use chrono::{DateTime, TimeDelta, Utc};
use sqlx::{PgConnection, types::Json};
use tenantry_api_types::{backups::Policy, ids::ClusterId, jobs::JobStatus};
use tenantry_catalog::{
    Result,
    schedules::{self, is_due},
};
use tenantry_fleet::tenants;
use tenantry_tenant_schema::TenantId;

use super::{BACK_UP, BACK_UP_CATALOG, Reason, archives, create::Input, policy, subject, timetable::Timetable};
use crate::context::Context;

const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(sqlx::FromRow)]
struct Row {
    id: TenantId,
    slug: String,
    cluster_id: ClusterId,
    is_due: bool,
    backup_policy: Option<Json<Policy>>,
    now: DateTime<Utc>,
}

async fn start_for_catalog(cx: &Context, tx: &mut PgConnection) -> Result<()> {
    let sql = "SELECT EXISTS (SELECT FROM jobs WHERE kind = 'backup-catalog' AND finished_at IS NULL),
                      (SELECT status FROM jobs WHERE kind = 'backup-catalog' ORDER BY position DESC LIMIT 1)";
    let (is_under_way, last): (bool, Option<JobStatus>) = sqlx::query_as(sql).fetch_one(&mut *tx).await?;
    let has_changed = cx.catalog.changed.load(Ordering::SeqCst) || archives::is_copy_stale(tx).await?;
    let interval = match last {
        _ if has_changed => cx.settings.catalog_backup_interval,
        // The last backup failed, so the changes that triggered it are still not backed up.
        Some(JobStatus::Failed) => DAY.min(cx.settings.catalog_backup_interval * 10),
        _ => DAY,
    };
    if !is_under_way && is_due(tx, schedules::CATALOG_BACKUP, interval).await? {
        cx.catalog.changed.store(false, Ordering::SeqCst);
        BACK_UP_CATALOG.job("catalog").enqueue(tx).await?;
    }
    Ok(())
}

pub(crate) async fn start_due(cx: &Context, tx: &mut PgConnection) -> Result<()> {
    if !cx.stores.are_set() {
        return Ok(());
    }
    start_for_catalog(cx, tx).await?;

    let running = "SELECT (input->>'clusterId')::uuid, count(*) FROM jobs
                   WHERE finished_at IS NULL AND kind IN ('backup', 'verify-backup') AND input->>'clusterId' IS NOT NULL GROUP BY 1";
    let mut running: HashMap<ClusterId, i64> = sqlx::query_as(running).fetch_all(&mut *tx).await?.into_iter().collect();
    let limit = cx.settings.backups_per_cluster;
    let full: Vec<_> = running.iter().filter(|(_, count)| **count >= limit).map(|(cluster, _)| *cluster).collect();
    let sql = "SELECT t.id, slug, cluster_id, backup_due_at IS NOT NULL AS is_due, backup_policy, now()
               FROM tenants t JOIN placements p ON p.id = placement_id
               WHERE state = 'ready' AND (backup_due_at IS NULL OR (backup_due_at <= now() AND cluster_id <> ALL($1)))
               ORDER BY backup_due_at NULLS FIRST LIMIT 1000 FOR NO KEY UPDATE OF t SKIP LOCKED";
    let rows: Vec<Row> = sqlx::query_as(sql).bind(full).fetch_all(&mut *tx).await?;
    if rows.is_empty() {
        return Ok(());
    }
    let default = policy::policy_of(&mut *tx, None).await?;
    let mut ids = Vec::new();
    let mut times = Vec::new();
    let mut timetable = Timetable::new(cx.settings.backup_spread);
    for Row { id, slug, cluster_id, is_due, backup_policy, now } in rows {
        if is_due {
            let running = running.entry(cluster_id).or_default();
            let busy = sqlx::query(
                "SELECT FROM jobs WHERE subject = $1 AND finished_at IS NULL AND NOT (stuck AND steps_aside)",
            )
            .bind(subject(id));
            if *running >= limit || busy.fetch_optional(&mut *tx).await?.is_some() {
                continue;
            }
            *running += 1;
            let input = Input { tenant_id: id, reason: Reason::Scheduled, cluster_id: Some(cluster_id) };
            BACK_UP.job(slug).on(subject(id)).at(cluster_id).with(input).enqueue(tx).await?;
        }
        // Counted from now, so that however many runs were missed, one makes up for them.
        let next = timetable.next(backup_policy.as_deref().unwrap_or(&default), id, now);
        ids.push(id);
        times.push(next.map_or(now + TimeDelta::days(365_000), |(time, _)| time));
    }
    tenants::set_backup_times(tx, ids, times).await?;
    Ok(())
}
