//! The client's side of a command: it takes the runs that a rollout offers, and reports how each ended.

use serde_json::{Value, json};
use sqlx::types::Json;
use tenantry_api_types::{
    ids::{JobId, PlacementId, RunId},
    rollouts::{CommandRuns, MAX_OUTPUT_BYTES, Rollout, RolloutStatus, RunResult, RunStart, Runner, StartedRun},
};
use tenantry_catalog::{Error, Result, audit};
use tenantry_fleet::{
    clusters,
    placements::{self, StoredPlacement},
};
use tenantry_tenant_schema::{Secret, TenantId};

use super::view;
use crate::context::Context;

/// Makes the client the rollout's runner, unless another is present. Waits a moment for something new to tell it.
pub async fn list_runs(cx: &Context, id: JobId, Runner { runner, command }: Runner) -> Result<CommandRuns> {
    let mut announcements = cx.catalog.notifications.jobs.subscribe();
    let sql = "SELECT command, input -> 'confirmWaves' = 'true' FROM rollouts JOIN jobs USING (id) WHERE id = $1";
    let found = sqlx::query_as(sql).bind(id).fetch_optional(cx.db()).await?;
    let (own, confirms_waves): (Option<String>, bool) = found.ok_or_else(|| Error::not_found("rollout", id))?;
    if own != Some(command) {
        return Err(Error::conflict("other_command", "the rollout was not started with this command")
            .help("give the same text as then, or drop the rollout with `tenantry rollout abort`"));
    }
    let mut tx = cx.db().begin().await?;
    let sql = "UPDATE rollouts SET runner = $2, runner_until = now() + $3
               WHERE id = $1 AND (runner = $2 OR NOT coalesce(runner_until > now(), false)) RETURNING pause_requested";
    let paused = sqlx::query_scalar(sql).bind(id).bind(runner).bind(cx.settings.lease).fetch_optional(&mut *tx).await?;
    if paused == Some(false) {
        tenantry_jobs::resume(&mut tx, id).await?;
    }
    tx.commit().await?;

    let open = async || {
        let sql = "WITH new AS (UPDATE command_runs SET runner = $2
                                WHERE rollout_id = $1 AND sealed_password IS NOT NULL AND runner IS NULL AND $3 RETURNING id)
                   SELECT id, true FROM new
                   UNION ALL SELECT id, false FROM command_runs WHERE rollout_id = $1 AND runner = $2 AND result IS NULL AND $3";
        sqlx::query_as::<_, (RunId, bool)>(sql).bind(id).bind(runner).bind(paused.is_some()).fetch_all(cx.db()).await
    };
    let (mut rollout, mut runs) = (view::progress(cx, id).await?, open().await?);
    // A pause that an operator did not plan for, as from the console, can be ended there too.
    let goes_on = |rollout: &Rollout| match rollout.status {
        RolloutStatus::Running | RolloutStatus::Waiting => true,
        status => status == RolloutStatus::Paused && !confirms_waves,
    };
    if goes_on(&rollout) && runs.iter().all(|(_, is_new)| !is_new) {
        tenantry_jobs::wait_for_news(&mut announcements, id, cx.settings.lease / 4).await;
        (rollout, runs) = (view::progress(cx, id).await?, open().await?);
    }
    let goes_on = goes_on(&rollout);
    if !goes_on {
        // The client leaves now, and the next need not wait for its time to pass.
        let leave = sqlx::query("UPDATE rollouts SET runner_until = NULL WHERE id = $1 AND runner = $2");
        leave.bind(id).bind(runner).execute(cx.db()).await?;
        rollout = view::get(cx, id).await?;
    }
    Ok(CommandRuns {
        rollout,
        goes_on,
        is_runner: paused.is_some(),
        runs: runs.into_iter().map(|(id, _)| id).collect(),
    })
}

/// Hands out the run's login, and records that in the audit log.
pub async fn start_run(cx: &Context, (rollout, id): (JobId, RunId), start: RunStart) -> Result<StartedRun> {
    let sql = "SELECT placement_id, tenant_id, slug, sealed_password
               FROM command_runs WHERE rollout_id = $1 AND id = $2 AND runner = $3 AND result IS NULL";
    let found = sqlx::query_as(sql).bind(rollout).bind(id).bind(start.runner).fetch_optional(cx.db()).await?;
    let (placement, tenant, slug, sealed): (PlacementId, TenantId, String, Vec<u8>) =
        found.ok_or_else(|| Error::not_found("run", id))?;
    record(cx, rollout, (tenant, &slug), json!({ "login": "command" })).await?;
    placements::note_owner_disclosed(cx.db(), placement).await?;

    let stored = StoredPlacement::get(cx.db(), placement).await?;
    let placement = stored.placement();
    let server = clusters::login_for(&cx.catalog, stored.cluster_id, 0).await?.server;
    let login = server.login(placement.database(), placement.command_login(), cx.catalog.keyring.unseal(id, &sealed)?);
    let own =
        [("TENANT_SLUG", slug), ("TENANT_ID", tenant.to_string()), ("TENANT_SCHEMA", placement.schema.as_str().into())];
    let variables = login.variables().into_iter().chain(own.map(|(name, value)| (name, Secret::from(value))));
    Ok(StartedRun { variables: variables.map(|(name, value)| (name.to_owned(), value)).collect() })
}

pub async fn finish_run(cx: &Context, (rollout, id): (JobId, RunId), result: RunResult) -> Result<()> {
    let texts = [result.error.as_deref().unwrap_or_default(), &result.output];
    if texts[0].len() > 200 || texts[1].len() > MAX_OUTPUT_BYTES || texts.iter().any(|text| text.contains('\0')) {
        let message = format!("an error has at most 200 bytes, an output {MAX_OUTPUT_BYTES}, and neither has a NUL");
        return Err(Error::invalid("bad_result", message));
    }
    let sql =
        "UPDATE command_runs SET result = coalesce(result, $3) WHERE rollout_id = $1 AND id = $2 AND runner IS NOT NULL
               RETURNING tenant_id, slug";
    let found = sqlx::query_as(sql).bind(rollout).bind(id).bind(Json(&result)).fetch_optional(cx.db()).await?;
    let (tenant, slug): (TenantId, String) = found.ok_or_else(|| Error::not_found("run", id))?;
    record(cx, rollout, (tenant, &slug), json!({ "succeeded": result.error.is_none() })).await
}

/// Writes the audit log's entry under the tenant, or for an empty one under the rollout.
async fn record(cx: &Context, rollout: JobId, (tenant, slug): (TenantId, &str), detail: Value) -> Result<()> {
    let is_tenant =
        sqlx::query("SELECT FROM tenants WHERE id = $1").bind(tenant).fetch_optional(cx.db()).await?.is_some();
    let subject = if is_tenant { format!("tenant:{slug}") } else { format!("job:{rollout}") };
    audit::record(cx.db(), is_tenant.then_some(tenant), &subject, detail).await
}
