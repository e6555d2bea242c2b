//! Rollouts and rehearsals.

use std::sync::Arc;

use axum::{extract::State, http::StatusCode};
use tenantry_api_types::{
    operators::Power,
    paging::Page,
    rollouts::{
        CommandRuns, CommandSubmission, Rollout, RunResult, RunStart, Runner, StartedRun, Submission, Submitted,
    },
};
use tenantry_catalog::PageQuery;
use tenantry_workflows::rollouts::{self, RolloutTenant, TenantMigrations, get, submit};
use uuid::Uuid;

use crate::{
    api::{Data, Json, Paged, Path, Query, WaitQuery},
    app::App,
    error::Result,
    route::{ANY_OPERATOR, Access, Route, route},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        route!(list_rollouts, ANY_OPERATOR),
        route!(submit_folder, Access::Operator(&[Power::Migrations]))
            .body_limit(tenantry_migrations::MAX_FOLDER_BYTES * 3 / 2),
        // A command is handed a login to each tenant.
        route!(submit_command, Access::Operator(&[Power::All])),
        route!(list_command_runs, Access::Operator(&[Power::All])),
        route!(start_command_run, Access::Operator(&[Power::All])),
        route!(finish_command_run, Access::Operator(&[Power::All])),
        route!(show_rollout, ANY_OPERATOR),
        route!(abort_rollout, Access::Operator(&[Power::Migrations])),
        route!(pause_rollout, Access::Operator(&[Power::Migrations])),
        route!(resume_rollout, Access::Operator(&[Power::Migrations])),
        route!(list_rollout_tenants, ANY_OPERATOR),
        route!(list_tenant_migrations, ANY_OPERATOR),
    ]
}

/// List rollouts and rehearsals, newest first
#[utoipa::path(get, path = "/v1/rollouts", tag = "migrations", params(PageQuery), responses((status = OK, body = Page<Rollout>)))]
async fn list_rollouts(State(app): State<Arc<App>>, Query(page): Query<PageQuery>) -> Result<Paged<Rollout>> {
    Ok(rollouts::list(&app.workflows, page).await?.into())
}

/// Submit a migration folder: plan it, rehearse it or roll it out
#[utoipa::path(post, path = "/v1/rollouts", tag = "migrations",
    responses((status = OK, body = Data<Submitted>), (status = ACCEPTED, body = Data<Submitted>)))]
async fn submit_folder(
    State(app): State<Arc<App>>,
    Json(submission): Json<Submission>,
) -> Result<(StatusCode, Data<Submitted>)> {
    let submitted = submit(&app.workflows, submission).await?;
    Ok((if submitted.rollout.is_some() { StatusCode::ACCEPTED } else { StatusCode::OK }, submitted.into()))
}

/// Start a rollout or a rehearsal whose migrations a command makes. The client then runs it, as the rollout asks
#[utoipa::path(post, path = "/v1/command-rollouts", tag = "migrations", responses((status = ACCEPTED, body = Data<Rollout>)))]
async fn submit_command(
    State(app): State<Arc<App>>,
    Json(submission): Json<CommandSubmission>,
) -> Result<(StatusCode, Data<Rollout>)> {
    Ok((StatusCode::ACCEPTED, rollouts::submit_command(&app.workflows, submission).await?.into()))
}

/// List the runs of its command that a rollout wants from this client. The answer may wait half a second for one
#[utoipa::path(get, path = "/v1/rollouts/{id}/runs", tag = "migrations", params(Runner), responses((status = OK, body = Data<CommandRuns>)))]
async fn list_command_runs(
    State(app): State<Arc<App>>,
    Path(id): Path<Uuid>,
    Query(runner): Query<Runner>,
) -> Result<Data<CommandRuns>> {
    Ok(rollouts::list_runs(&app.workflows, id.into(), runner).await?.into())
}

/// Start a run of a command, and get its environment
#[utoipa::path(post, path = "/v1/rollouts/{id}/runs/{run}/start", tag = "migrations", responses((status = OK, body = Data<StartedRun>)))]
async fn start_command_run(
    State(app): State<Arc<App>>,
    Path((id, run)): Path<(Uuid, Uuid)>,
    Json(start): Json<RunStart>,
) -> Result<Data<StartedRun>> {
    Ok(rollouts::start_run(&app.workflows, (id.into(), run.into()), start).await?.into())
}

/// Report how a run of a command has ended
#[utoipa::path(post, path = "/v1/rollouts/{id}/runs/{run}/finish", tag = "migrations", responses((status = NO_CONTENT)))]
async fn finish_command_run(
    State(app): State<Arc<App>>,
    Path((id, run)): Path<(Uuid, Uuid)>,
    Json(result): Json<RunResult>,
) -> Result<StatusCode> {
    rollouts::finish_run(&app.workflows, (id.into(), run.into()), result).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Show a rollout, with its failures grouped by cause
#[utoipa::path(get, path = "/v1/rollouts/{id}", tag = "migrations", params(WaitQuery), responses((status = OK, body = Data<Rollout>)))]
async fn show_rollout(
    State(app): State<Arc<App>>,
    Path(id): Path<Uuid>,
    Query(wait): Query<WaitQuery>,
) -> Result<Data<Rollout>> {
    let _ = tenantry_jobs::wait_for_job(&app.jobs, id.into(), wait.duration()).await;
    Ok(get(&app.workflows, id.into()).await?.into())
}

/// Abort a rollout. Tenants keep the migrations that they have run
#[utoipa::path(post, path = "/v1/rollouts/{id}/abort", tag = "migrations", responses((status = OK, body = Data<Rollout>)))]
async fn abort_rollout(State(app): State<Arc<App>>, Path(id): Path<Uuid>) -> Result<Data<Rollout>> {
    Ok(rollouts::abort(&app.workflows, id.into()).await?.into())
}

/// Pause a rollout once the tenants that are being migrated are done
#[utoipa::path(post, path = "/v1/rollouts/{id}/pause", tag = "migrations", responses((status = OK, body = Data<Rollout>)))]
async fn pause_rollout(State(app): State<Arc<App>>, Path(id): Path<Uuid>) -> Result<Data<Rollout>> {
    Ok(rollouts::pause(&app.workflows, id.into()).await?.into())
}

/// Resume a paused rollout
#[utoipa::path(post, path = "/v1/rollouts/{id}/resume", tag = "migrations", responses((status = OK, body = Data<Rollout>)))]
async fn resume_rollout(State(app): State<Arc<App>>, Path(id): Path<Uuid>) -> Result<Data<Rollout>> {
    Ok(rollouts::resume(&app.workflows, id.into()).await?.into())
}

/// List the tenants of a rollout, by slug
#[utoipa::path(get, path = "/v1/rollouts/{id}/tenants", tag = "migrations", params(PageQuery),
    responses((status = OK, body = Page<RolloutTenant>)))]
async fn list_rollout_tenants(
    State(app): State<Arc<App>>,
    Path(id): Path<Uuid>,
    Query(page): Query<PageQuery>,
) -> Result<Paged<RolloutTenant>> {
    Ok(rollouts::list_tenants(&app.catalog, id.into(), page).await?.into())
}

/// Show which versioned migrations a tenant has run, and its drift
#[utoipa::path(get, path = "/v1/tenants/{tenant}/migrations", tag = "migrations",
    responses((status = OK, body = Data<TenantMigrations>)))]
async fn list_tenant_migrations(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
) -> Result<Data<TenantMigrations>> {
    Ok(rollouts::migrations_of(&app.catalog, &tenant).await?.into())
}
