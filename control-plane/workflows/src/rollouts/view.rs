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
    // The job is read first: once it has ended, the results that are read after it are final.
    let job = tenantry_jobs::get_job(&cx.jobs, id)
        .await
        .map_err(|error| if error.is(Code::NotFound) { Error::not_found("rollout", id) } else { error })?;
    let sql = "SELECT version, total::bigint, count(tenant_id), count(failure)
               FROM rollouts r JOIN releases l ON l.id = release_id LEFT JOIN rollout_results ON rollout_id = r.id
               WHERE r.id = $1 GROUP BY version, total";
    let counts: Option<(_, i64, i64, i64)> = sqlx::query_as(sql).bind(id).fetch_optional(cx.db()).await?;
    let (version, total, tried, failed) = counts.ok_or_else(|| Error::not_found("rollout", id))?;
    let mut failures = Vec::new();
    let mut slowest = Vec::new();
    if failed > 0 {
        let sql = "SELECT slug, failure FROM rollout_results JOIN tenants ON id = tenant_id WHERE rollout_id = $1 AND failure IS NOT NULL ORDER BY slug";
        failures = group_failures(sqlx::query_as(sql).bind(id).fetch_all(cx.db()).await?);
    }
    if tried > failed {
        let sql = "SELECT slug, milliseconds FROM tenants JOIN (
                       SELECT * FROM rollout_results WHERE rollout_id = $1 AND failure IS NULL
                       ORDER BY milliseconds DESC, tenant_id LIMIT 10) slowest ON id = tenant_id
                   ORDER BY milliseconds DESC, slug";
        slowest = sqlx::query_as(sql).bind(id).fetch_all(cx.db()).await?;
    }
    let status = match job.status {
        // Only the clean-up is left, and it is waiting for a cluster.
        JobStatus::Queued | JobStatus::Running if job.is_settled() && job.error.is_some() => RolloutStatus::Failed,
        JobStatus::Queued | JobStatus::Running => RolloutStatus::Running,
        JobStatus::Paused => RolloutStatus::Paused,
        JobStatus::Succeeded => RolloutStatus::Finished,
        JobStatus::Failed => RolloutStatus::Failed,
        JobStatus::Cancelled => RolloutStatus::Aborted,
    };
    Ok(Rollout {
        id,
        rehearsal: job.kind == rehearsal::REHEARSE.name,
        version,
        status,
        stage: job.steps.get(job.step as usize).filter(|_| job.finished_at.is_none()).cloned(),
        total: total.max(tried),
        migrated: tried - failed,
        failed,
        error: job.error,
        failures,
        slowest,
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
