//! Proves an archive: one of its tenants is restored to a moment in scratch storage, checked, and dropped.

use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use tenantry_api_types::{
    archives::{Trial, TrialRequest},
    ids::ClusterId,
};
use tenantry_catalog::Result;
use tenantry_fleet::{clusters, history, tenants};
use tenantry_jobs::{Kind, Outcome, Stop, step};
use tenantry_tenant_schema::{Isolation, TenantId};

use super::covered_moment;
use crate::{
    backups::{manifest, past::Past, subject, unpack::Target, verify::drop_copy},
    context::Context,
    run::{Run, Workflow},
    storage,
};

pub(crate) static TRIAL: Workflow<Input> = Kind::cancellable("verify-archive")
    .steps_aside()
    .steps(&[step!("restore", restore, undo: storage::clean_up), step!("drop-copy", drop_copy)]);

/// How soon a trial that has failed is made again.
const RETRY: Duration = Duration::from_secs(3600);

#[derive(Serialize, Deserialize)]
pub struct Input {
    tenant: TenantId,
    /// Where the tenant lived at that moment.
    cluster: ClusterId,
    /// Retention looks for this field.
    at: DateTime<Utc>,
}

pub async fn verify(cx: &Context, tenant: &str, request: TrialRequest) -> Result<Outcome<serde_json::Value>> {
    let tenant = tenants::find(cx.db(), tenant).await?;
    let (at, cluster) = covered_moment(cx, tenant.id, &request.at).await?;
    let job = TRIAL.job(&tenant.slug).on(subject(tenant.id)).at(tenant.id);
    tenantry_jobs::run_for_output(&cx.jobs, job.with(Input { tenant: tenant.id, cluster, at })).await
}

/// Queues a trial for each archive whose last one is `interval` ago, or from before a gap or a failover.
pub(super) async fn start_due(tx: &mut PgConnection, interval: Duration) -> Result<()> {
    if interval.is_zero() {
        return Ok(());
    }
    let sql = "SELECT a.cluster_id, s.ends_at FROM archives a
               JOIN archive_chains c ON c.cluster_id = a.cluster_id AND c.ended_because IS NULL,
               LATERAL (SELECT * FROM archive_spans WHERE chain_id = c.id ORDER BY timeline DESC LIMIT 1) AS s
               WHERE NOT a.stopping AND a.trouble IS NULL AND a.stored_at > now() - interval '1 min'
                 AND a.trial_queued_at < greatest(s.created_at, now() - $1, CASE WHEN a.trial_error IS NOT NULL THEN now() - $2 END)
                 AND EXISTS (SELECT FROM archive_routes r WHERE (r.chain_id, r.timeline) = (s.chain_id, s.timeline))
                 AND NOT EXISTS (SELECT FROM jobs WHERE finished_at IS NULL AND kind = 'verify-archive' AND input->>'cluster' = a.cluster_id::text)";
    let due: Vec<(ClusterId, DateTime<Utc>)> =
        sqlx::query_as(sql).bind(interval).bind(RETRY).fetch_all(&mut *tx).await?;
    for (cluster, at) in due {
        // Tenants take turns by id, and one that has failed keeps its turn. The margin is for the two clocks.
        let sql = "SELECT t.id, t.slug FROM archives a JOIN placements p USING (cluster_id) JOIN tenants t ON t.placement_id = p.id
                   WHERE a.cluster_id = $1 AND t.state = 'ready' AND EXISTS (
                       SELECT FROM placement_history h WHERE h.tenant_id = t.id AND h.placement_id = p.id AND since < $2::timestamptz - interval '1 s')
                   ORDER BY t.id < a.tried_tenant OR (t.id = a.tried_tenant AND a.trial_error IS NULL), t.id LIMIT 1";
        let next: Option<(TenantId, String)> =
            sqlx::query_as(sql).bind(cluster).bind(at).fetch_optional(&mut *tx).await?;
        let Some((tenant, slug)) = next else { continue };
        let job = TRIAL.job(slug).on(subject(tenant)).at(cluster).in_background();
        job.with(Input { tenant, cluster, at }).enqueue(tx).await?;
        let note = sqlx::query("UPDATE archives SET trial_queued_at = now() WHERE cluster_id = $1");
        note.bind(cluster).execute(&mut *tx).await?;
    }
    Ok(())
}

async fn restore(run: &Run) -> Result<(), Stop> {
    let Input { tenant, cluster, at } = TRIAL.input(run)?;
    let Some(record) = manifest::read_records(run.db(), Some(tenant)).await?.pop() else {
        // That says nothing about the archive, so another tenant gets the turn.
        run.write(sqlx::query("UPDATE archives SET trial_queued_at = '-infinity' WHERE cluster_id = $1").bind(cluster))
            .await?;
        return Err(Stop::Failed("the tenant has been purged".into()));
    };
    let periods = history::periods(run.db(), tenant).await?;
    let period = history::period_at(&periods, at)?;
    let target = Target {
        cluster: clusters::prefer(&mut *run.db().acquire().await?, &record.cluster, record.region.as_deref()).await?,
        isolation: if period.stored.placement().host.is_some() { Isolation::Schema } else { Isolation::Database },
        alone: true,
        limits: run.cx.settings.limits(),
    };
    let started = Instant::now();
    let result = Box::pin(Past::Moment { past_of: tenant, at }.load(run, &target)).await.map(drop);
    let error = match &result {
        Ok(()) => None,
        Err(Stop::Failed(cause) | Stop::Trouble(cause)) => Some(cause.clone()),
        Err(_) => return result,
    };
    let milliseconds = started.elapsed().as_millis() as i64;
    let sql = "UPDATE archives SET tried_at = now(), tried_tenant = $2, trial_milliseconds = $3, trial_error = $4 WHERE cluster_id = $1";
    run.write(sqlx::query(sql).bind(cluster).bind(tenant).bind(milliseconds).bind(error)).await?;
    result?;
    run.set_output(Trial { slug: record.slug, cluster: period.cluster.clone(), at, milliseconds }).await
}
