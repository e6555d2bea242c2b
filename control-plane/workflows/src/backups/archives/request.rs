//! Turns a cluster's archive on, or changes it.

use std::{ops::RangeInclusive, time::Duration};

use tenantry_api_types::{
    archives::{Archive, ArchiveChange},
    clusters::Cluster,
    words::size,
};
use tenantry_catalog::{Error, Result};
use tenantry_fleet::clusters;
use tenantry_jobs::{Outcome, Stop};
use tenantry_ops::archive::{Facts, Link, check_programs};

use super::{BASE_BACKUP, base, subject, view};
use crate::{backups::vault::Vault, context::Context};

const SECONDS: RangeInclusive<u64> = 5..=366 * 24 * 3600;
const SLOT_LIMITS: RangeInclusive<u64> = 32 << 20..=1 << 44;
/// The stream keeps one, and a backup beside it needs two.
const LEAST_BUDGET: i32 = 4;

/// Answers once a tenant can be restored from the archive.
pub async fn change(cx: &Context, name: &str, change: ArchiveChange) -> Result<Outcome<Archive>> {
    let cluster = clusters::find(cx.db(), name).await?;
    cx.stores.require()?;
    let times = [change.keep_seconds, change.base_interval_seconds];
    if times.iter().flatten().any(|seconds| !SECONDS.contains(seconds)) {
        return Err(Error::invalid(
            "bad_archive",
            "the time to keep, and that between base backups, is from 5s to 366d",
        ));
    }
    if change.slot_limit_bytes.is_some_and(|bytes| !SLOT_LIMITS.contains(&bytes)) {
        return Err(Error::invalid("bad_archive", "the slot's limit is from 32MB to 16TB"));
    }
    let is_on = sqlx::query("SELECT FROM archives WHERE cluster_id = $1").bind(cluster.id).fetch_optional(cx.db());
    if change.keep_seconds.is_none() && is_on.await?.is_none() {
        return Err(Error::invalid("bad_archive", format!("the cluster {} is not archived yet", cluster.name))
            .help("say how far back a restore must reach, such as --keep 7d"));
    }
    // PostgreSQL takes it in megabytes.
    let wish = change.slot_limit_bytes.map(|bytes| bytes >> 20 << 20);
    let warnings = check(cx, &cluster, wish).await.map_err(Stop::into_refusal)??;

    let mut tx = cx.db().begin().await?;
    let sql = "INSERT INTO archives AS a (cluster_id, keep, base_interval, wished_slot_limit)
               SELECT id, coalesce($2, (SELECT keep FROM archives WHERE cluster_id = $1)), $3, $4 FROM clusters WHERE id = $1 AND NOT removing
               ON CONFLICT (cluster_id) DO UPDATE SET keep = excluded.keep, base_interval = coalesce($3, a.base_interval),
                   wished_slot_limit = coalesce($4, a.wished_slot_limit), trouble = NULL WHERE NOT a.stopping";
    let [keep, base_interval] = times.map(|seconds| seconds.map(Duration::from_secs));
    let save = sqlx::query(sql).bind(cluster.id).bind(keep).bind(base_interval).bind(wish.map(u64::cast_signed));
    if save.execute(&mut *tx).await?.rows_affected() == 0 {
        return Err(Error::conflict("archive_stopping", "the archive is being turned off, or its cluster removed")
            .help("`tenantry job list` shows that job; try again when it is done"));
    }
    let sql = "UPDATE archive_chains SET keep = coalesce($2, keep) WHERE cluster_id = $1";
    sqlx::query(sql).bind(cluster.id).bind(keep).execute(&mut *tx).await?;
    let job = BASE_BACKUP.job(&cluster.name).on(subject(cluster.id)).at(cluster.id);
    let job = job.with(base::Input { cluster: cluster.id }).warning_of(warnings).enqueue(&mut tx).await?;
    tx.commit().await?;
    let settled = tenantry_jobs::outcome_of(&cx.jobs, job).await.map_err(|error| {
        error.help(format!("the archive is on and keeps trying; `tenantry cluster archive {name} --off` ends that"))
    })?;
    Ok(match settled {
        Outcome::Done(job) => Outcome::Done(Archive { warnings: job.warnings, ..view::find(cx.db(), name).await? }),
        Outcome::Pending(job) => Outcome::Pending(job),
    })
}

/// Tries all that the archive will need. Returns what the operator should know, or why it is refused.
async fn check(cx: &Context, cluster: &Cluster, wish: Option<u64>) -> Result<Result<Vec<String>>, Stop> {
    let refuse = |cause: String| {
        let message = format!("the cluster {} cannot be archived, because {cause}", cluster.name);
        Ok(Err(Error::conflict("cannot_archive", message)
            .help("where a provider allows no physical replication, restore from its own copy with --from-server")))
    };
    if cluster.max_connections < LEAST_BUDGET {
        return refuse(format!("its budget is below {LEAST_BUDGET} connections: raise it with `tenantry cluster set`"));
    }
    let source = clusters::open_to_examine(&cx.fleet, cluster.id, "tenantry archive").await?;
    let facts = Facts::read(&*source.admin().await?).await?;
    if let Some(obstacle) = facts.obstacle {
        return refuse(obstacle);
    }
    if let Err(error) = Link::open(&clusters::login_for(&cx.catalog, cluster.id, 1).await?, source.session_name()).await
    {
        return refuse(format!("its admin gets no replication connection ({error}): allow that in pg_hba.conf"));
    }
    let major = facts.major;
    tokio::task::spawn_blocking(move || check_programs(major)).await.map_err(Error::from)??;
    match Vault::open_for_writing(cx, &cx.stores.name_for(cluster.region.as_deref())).await {
        Ok(_) | Err(Stop::Elsewhere(_)) => {}
        Err(stop) => return Err(stop),
    }
    Ok(Ok(match (facts.limit_to_set(wish), facts.slot_limit) {
        (None, _) => Vec::new(),
        (Some(limit), _) if facts.may_set_limit => vec![format!(
            "the cluster's max_slot_wal_keep_size is set to {}, which limits its other replication slots too",
            size(limit)
        )],
        (Some(_), Some(own)) => {
            return refuse(format!("its admin may not change max_slot_wal_keep_size from {}: set it there", size(own)));
        }
        (Some(_), None) => vec![
            "the cluster has no max_slot_wal_keep_size and its admin may not set one, so the slot lasts only while a \
             server is connected, and a restart may leave a gap: set it there, such as to 4GB"
                .into(),
        ],
    }))
}
