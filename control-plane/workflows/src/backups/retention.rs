//! Retention: which of a tenant's backups have expired.

use std::collections::HashSet;

use chrono::{DateTime, TimeDelta, Utc};
use sqlx::PgConnection;
use tenantry_api_types::{
    backups::{Backup, Policy},
    ids::{BackupId, JobId},
};
use tenantry_catalog::Result;
use tenantry_tenant_schema::TenantId;

use super::{policy, timetable};

/// Marks the tenant's expired backups for deletion by `job`, along with unfinished ones that ended jobs have left.
pub(super) async fn mark_expired(tx: &mut PgConnection, tenant: TenantId, job: JobId) -> Result<()> {
    let policy = policy::policy_of(&mut *tx, Some(tenant)).await?;
    let backups = super::of_tenant(&mut *tx, tenant).await?;
    let sql =
        "UPDATE backups b SET finished = false, job_id = $3 WHERE tenant_id = $1 AND (id = ANY($2) OR NOT finished)
               AND NOT EXISTS (SELECT FROM jobs j WHERE finished_at IS NULL AND j.id <> $3
                               AND (j.id = b.job_id OR j.input->>'backupId' = b.id::text))";
    sqlx::query(sql).bind(tenant).bind(expired(&backups, &policy, Utc::now())).bind(job).execute(tx).await?;
    Ok(())
}

/// `backups` are newest first. Only periods that have a backup count, so a run of failures expires nothing.
fn expired(backups: &[Backup], policy: &Policy, now: DateTime<Utc>) -> Vec<BackupId> {
    let sound = || backups.iter().filter(|backup| backup.verify_error.is_none());
    let recent = backups.iter().filter(|backup| now - backup.created_at < TimeDelta::hours(policy.keep_hours.into()));
    let always = [backups.first(), sound().next(), sound().find(|backup| backup.verified_at.is_some())];
    let mut kept: HashSet<_> = recent.chain(always.into_iter().flatten()).map(|backup| backup.id).collect();
    for (period, count) in [("%F", policy.keep_daily), ("%G-%V", policy.keep_weekly), ("%Y-%m", policy.keep_monthly)] {
        // A verification may fail through no fault of the backup, so such a backup is kept as usual. The second pass
        // makes sure that it does not displace a good one.
        for candidates in [backups.iter().collect::<Vec<_>>(), sound().collect()] {
            let mut seen = HashSet::new();
            let last_of_each = candidates.iter().filter(|backup| {
                seen.insert(backup.created_at.with_timezone(&timetable::zone(policy)).format(period).to_string())
            });
            kept.extend(last_of_each.take(count as usize).map(|backup| backup.id));
        }
    }
    backups.iter().map(|backup| backup.id).filter(|id| !kept.contains(id)).collect()
}

#[cfg(test)]
mod tests {
    use uuid::Uuid;

    use super::*;

    /// Makes two backups a day up to Wednesday 2026-03-18, and returns the times of those still kept a year later.
    fn kept(policy: &Policy, change: impl Fn(&mut [Backup])) -> Vec<String> {
        let newest: DateTime<Utc> = "2026-03-18T20:00:00Z".parse().unwrap();
        let backup = |age: i64| {
            let json = serde_json::json!({ "id": Uuid::new_v4(), "tenantId": Uuid::nil(), "slug": "", "reason": "", "createdAt": newest - TimeDelta::hours(12 * age) });
            serde_json::from_value(json).unwrap()
        };
        let mut backups: Vec<Backup> = (0..200).map(backup).collect();
        change(&mut backups);
        let expired = expired(&backups, policy, newest + TimeDelta::days(365));
        backups
            .iter()
            .filter(|backup| !expired.contains(&backup.id))
            .map(|backup| backup.created_at.format("%m-%d %H").to_string())
            .collect()
    }

    #[test]
    fn the_last_of_each_day_week_and_month_is_kept_however_long_ago() {
        let policy = Policy { keep_daily: 2, keep_weekly: 2, keep_monthly: 3, ..Policy::default() };
        assert_eq!(kept(&policy, |_| ()), ["03-18 20", "03-17 20", "03-15 20", "02-28 20", "01-31 20"]);
    }

    #[test]
    fn the_newest_verified_backup_outlives_any_policy() {
        let policy = Policy { keep_hours: 0, keep_daily: 0, keep_weekly: 0, keep_monthly: 0, ..Policy::default() };
        let prove = |backups: &mut [Backup]| {
            backups[0].verify_error = Some("damaged".into());
            (backups[8].verified_at, backups[20].verified_at) = (Some(Utc::now()), Some(Utc::now()));
        };
        assert_eq!(kept(&policy, prove), ["03-18 20", "03-18 08", "03-14 20"]);
    }
}
