//! Lists a tenant's backups, and reports each tenant's backup status.

use chrono::{TimeDelta, Utc};
use serde::Serialize;
use tenantry_api_types::{
    archives::Window,
    backups::{Backup, BackupStatus},
};
use tenantry_catalog::{Catalog, Result};
use utoipa::ToSchema;

use super::{Owner, archives, policy, timetable::Timetable};
use crate::context::Context;

const MAX_WORST: usize = 50;

pub async fn list(catalog: &Catalog, tenant: &str) -> Result<Vec<Backup>> {
    super::of_tenant(catalog.db(), Owner::find(catalog, tenant).await?.id).await
}

/// The stretches of time that a tenant can be restored to, oldest first.
pub async fn windows(catalog: &Catalog, tenant: &str) -> Result<Vec<Window>> {
    let id = Owner::find(catalog, tenant).await?.id;
    Ok(archives::tenant_windows(catalog.db(), Some(id)).await?.remove(&id).unwrap_or_default())
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct BackupSummary {
    pub tenants: i64,
    /// Those with a backup that has not failed a verification.
    pub backed_up: i64,
    /// Those with a backup that has proved to restore.
    pub verified: i64,
    pub overdue: i64,
    /// Those that are overdue, or whose newest backup failed its verification.
    pub troubled: i64,
    /// At most 50: the troubled first, and then by the age of their last backup.
    pub worst: Vec<BackupStatus>,
}

impl BackupSummary {
    pub async fn read(cx: &Context) -> Result<Self> {
        let mut all = statuses(cx).await?;
        all.sort_by_key(|tenant| (!tenant.is_troubled(), tenant.last_backup_at));
        let count = |test: fn(&BackupStatus) -> bool| all.iter().filter(|tenant| test(tenant)).count() as i64;
        Ok(Self {
            tenants: all.len() as i64,
            backed_up: count(|tenant| tenant.last_backup_at.is_some()),
            verified: count(|tenant| tenant.verified_at.is_some()),
            overdue: count(|tenant| tenant.overdue),
            troubled: count(BackupStatus::is_troubled),
            worst: all.into_iter().take(MAX_WORST).collect(),
        })
    }
}

/// For each ready tenant: its last backup and verification, whether a backup is overdue, and its windows.
pub async fn statuses(cx: &Context) -> Result<Vec<BackupStatus>> {
    let sql = "SELECT t.id, t.slug, t.created_at, backup_policy, last_backup_at, verified_at, verify_milliseconds,
                      CASE WHEN newest_at IS DISTINCT FROM last_backup_at THEN (
                          SELECT max(verify_error) FROM backups WHERE (tenant_id, created_at) = (t.id, newest_at) AND finished
                      ) END AS verify_error
               FROM tenants t LEFT JOIN (
                   SELECT tenant_id, max(created_at) FILTER (WHERE verify_error IS NULL) AS last_backup_at, max(created_at) AS newest_at
                   FROM backups WHERE finished GROUP BY tenant_id) b ON b.tenant_id = t.id
               LEFT JOIN (
                   SELECT DISTINCT ON (tenant_id) tenant_id, verified_at, verify_milliseconds FROM backups
                   WHERE finished AND verified_at IS NOT NULL ORDER BY tenant_id, verified_at DESC) proof ON proof.tenant_id = t.id
               WHERE state = 'ready' ORDER BY t.slug";
    let default = policy::policy_of(cx.db(), None).await?;
    let now = Utc::now();
    let mut tenants: Vec<BackupStatus> = sqlx::query_as(sql).fetch_all(cx.db()).await?;
    let mut windows = archives::tenant_windows(cx.db(), None).await?;
    let mut timetable = Timetable::new(cx.settings.backup_spread);
    for tenant in &mut tenants {
        // Yields to the runtime, since evaluating thousands of different schedules would block requests.
        tokio::task::coop::consume_budget().await;
        tenant.windows = windows.remove(&tenant.id).unwrap_or_default();
        let since = tenant.last_backup_at.unwrap_or(tenant.created_at);
        let due = timetable.next(tenant.backup_policy.as_ref().unwrap_or(&default), tenant.id, since);
        tenant.overdue =
            due.is_some_and(|(time, interval)| time + interval.clamp(TimeDelta::seconds(5), TimeDelta::hours(1)) < now);
    }
    Ok(tenants)
}
