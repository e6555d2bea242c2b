//! A rollout as operators see it.

use sqlx::types::Json;
use tenantry_api_types::{
    ids::JobId,
    jobs::JobStatus,
    paging::Page,
    rollouts::{FailedTenant, FailureGroup, Rollout, RolloutStatus},
};
use tenantry_catalog::{Code, Error, PageQuery, Result};
use tenantry_migrations::Cause;

use super::rehearsal;
use crate::context::Context;

/// The most tenants listed for each cause of failure.
const MAX_NAMED: usize = 1000;

pub async fn list(cx: &Context, page: PageQuery) -> Result<Page<Rollout>> {
    let sql =
        "SELECT id, position FROM rollouts JOIN jobs USING (id) WHERE position < $1 ORDER BY position DESC LIMIT $2";
    let ids = sqlx::query_as(sql).bind(page.position()?).bind(page.fetch_limit()?).fetch_all(cx.db()).await?;
    let Page { data: ids, meta } = page.of(ids, |(_, position): &(JobId, i64)| position.to_string());
    let mut data = Vec::new();
    for (id, _) in ids {
        data.push(get(cx, id).await?);
    }
    Ok(Page { data, meta })
}

pub async fn get(cx: &Context, id: JobId) -> Result<Rollout> {
    let mut rollout = progress(cx, id).await?;
    if rollout.failed > 0 {
        let sql = "SELECT slug, failure FROM rollout_results JOIN tenants ON id = tenant_id WHERE rollout_id = $1 AND failure IS NOT NULL ORDER BY slug";
        rollout.failures = group_failures(sqlx::query_as(sql).bind(id).fetch_all(cx.db()).await?);
    }
    if rollout.migrated > 0 {
        let sql = "SELECT slug, milliseconds FROM tenants JOIN (
                       SELECT * FROM rollout_results WHERE rollout_id = $1 AND failure IS NULL
                       ORDER BY milliseconds DESC, tenant_id LIMIT 10) slowest ON id = tenant_id
                   ORDER BY milliseconds DESC, slug";
        rollout.slowest = sqlx::query_as(sql).bind(id).fetch_all(cx.db()).await?;
    }
    Ok(rollout)
}

#[derive(sqlx::FromRow)]
struct Row {
    line: Option<String>,
    version: Option<String>,
    command: bool,
    new_release: bool,
    pause_requested: bool,
    lacks_runner: bool,
    total: i64,
    pinned: i64,
    tried: i64,
    failed: i64,
}

/// As [`get`], without the lists of tenants.
pub(super) async fn progress(cx: &Context, id: JobId) -> Result<Rollout> {
    // The job is read first: once it has ended, the results that are read after it are final.
    let job = tenantry_jobs::get_job(&cx.jobs, id)
        .await
        .map_err(|error| if error.is(Code::NotFound) { Error::not_found("rollout", id) } else { error })?;
    let sql = "SELECT nullif(line, 'default') AS line, command IS NOT NULL AS command, pause_requested, total::bigint, pinned::bigint,
                      CASE WHEN command IS NULL OR based_on IS NOT NULL THEN lines -> line ->> 'version' END AS version,
                      coalesce(release_id <> based_on, command IS NULL) AS new_release,
                      command IS NOT NULL AND NOT coalesce(runner_until > now(), false) AS lacks_runner, counts.*
               FROM rollouts r JOIN releases l ON l.id = release_id,
                    LATERAL (SELECT count(*) AS tried, count(failure) AS failed FROM rollout_results WHERE rollout_id = r.id) counts
               WHERE r.id = $1";
    let row = sqlx::query_as(sql).bind(id).fetch_optional(cx.db()).await?;
    let Row { line, version, command, new_release, pause_requested, lacks_runner, total, pinned, tried, failed } =
        row.ok_or_else(|| Error::not_found("rollout", id))?;
    let rehearsal = job.kind == rehearsal::REHEARSE.name;
    let trial_output = job.output.as_ref().and_then(|output| output.as_str()).map(|text| format!("\n{text}"));
    let trial_output = trial_output.unwrap_or_default();
    let status = match job.status {
        // Only the clean-up is left, and it is waiting for a cluster.
        JobStatus::Queued | JobStatus::Running if job.is_settled() && job.error.is_some() => RolloutStatus::Failed,
        JobStatus::Queued | JobStatus::Running if lacks_runner && !(rehearsal || job.undoing || pause_requested) => {
            RolloutStatus::Waiting
        }
        JobStatus::Queued | JobStatus::Running => RolloutStatus::Running,
        JobStatus::Paused if command && !pause_requested => RolloutStatus::Waiting,
        JobStatus::Paused => RolloutStatus::Paused,
        JobStatus::Succeeded => RolloutStatus::Finished,
        JobStatus::Failed => RolloutStatus::Failed,
        JobStatus::Cancelled => RolloutStatus::Aborted,
    };
    Ok(Rollout {
        id,
        rehearsal,
        line,
        command,
        new_release,
        version,
        status,
        stage: job.steps.get(job.step as usize).filter(|_| job.finished_at.is_none()).cloned(),
        total: total.max(tried),
        migrated: tried - failed,
        failed,
        pinned,
        error: job.error.map(|error| error + &trial_output),
        warnings: job.warnings,
        failures: Vec::new(),
        slowest: Vec::new(),
        created_at: job.created_at,
        finished_at: job.finished_at,
    })
}

/// The commonest cause first.
pub(crate) fn group_failures(failures: Vec<(String, Json<Cause>)>) -> Vec<FailureGroup> {
    let mut groups = std::collections::BTreeMap::new();
    for (slug, Json(Cause { file, line, message, detail, .. })) in failures {
        let key = (file.clone(), line, message.clone());
        let group =
            groups.entry(key).or_insert_with(|| FailureGroup { file, line, message, count: 0, tenants: Vec::new() });
        group.count += 1;
        group.tenants.extend((group.tenants.len() < MAX_NAMED).then_some(FailedTenant { slug, detail }));
    }
    let mut groups: Vec<_> = groups.into_values().collect();
    groups.sort_by_key(|group| -group.count);
    groups
}
