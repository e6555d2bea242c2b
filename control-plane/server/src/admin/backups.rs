//! Backups, restores, exports, erasure and recovery.

use std::sync::Arc;

use axum::{Extension, extract::State, http::StatusCode, response::Response};
use tenantry_api_types::{
    archives::{Trial, TrialRequest, Window},
    backups::{Backup, BackupStatus, Destination, ExportOptions, PolicyChange, PolicyView, Recovery, StoreView},
    jobs::Job,
    missing_rows::{RowReport, RowRestore, remove_keys},
    operators::Power,
    tenants::{Erasure, Tenant, TenantCopy},
};
use tenantry_identity::accounts::operators::Operator;
use tenantry_jobs::Outcome;
use tenantry_workflows::{
    backups::{self, BackupSummary, Scope, UnwantedStore, Verification, list_all, statuses},
    copies::{in_archives, of_tenant, owner},
};

use crate::{
    api::{self, Data, JobReply, Json, Path, Query},
    app::App,
    error::Result,
    route::{ANY_OPERATOR, Access, Route, route},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        route!(show_policy, ANY_OPERATOR),
        route!(change_policy, Access::Operator(&[Power::Backups])),
        route!(backup_status, ANY_OPERATOR),
        route!(backup_summary, ANY_OPERATOR),
        route!(recover, Access::Operator(&[Power::All])),
        route!(list_stores, ANY_OPERATOR),
        route!(forget_store, Access::Operator(&[Power::All])),
        route!(list_backups, ANY_OPERATOR),
        route!(create_backup, Access::Operator(&[Power::Backups])),
        route!(clone_tenant, Access::Operator(&[Power::Tenants])),
        route!(list_copies, ANY_OPERATOR),
        route!(erase_tenant, Access::Operator(&[Power::All])),
        route!(export_tenant, Access::Operator(&[Power::All])),
        route!(restore_tenant, Access::Operator(&[Power::Backups])),
        route!(restore_rows, Access::Operator(&[Power::Backups])),
        route!(verify_backup, Access::Operator(&[Power::Backups])),
        route!(verify_moment, Access::Operator(&[Power::Backups])),
        route!(list_windows, ANY_OPERATOR),
    ]
}

/// Show the backup schedule and retention
#[utoipa::path(get, path = "/v1/backup-policy", tag = "backups", params(Scope), responses((status = OK, body = Data<PolicyView>)))]
async fn show_policy(State(app): State<Arc<App>>, Query(scope): Query<Scope>) -> Result<Data<PolicyView>> {
    Ok(backups::policy_view(&app.workflows, scope).await?.into())
}

/// Change the backup schedule or retention
#[utoipa::path(patch, path = "/v1/backup-policy", tag = "backups", params(Scope), responses((status = OK, body = Data<PolicyView>)))]
async fn change_policy(
    State(app): State<Arc<App>>,
    Query(scope): Query<Scope>,
    Json(change): Json<PolicyChange>,
) -> Result<Data<PolicyView>> {
    Ok(backups::change_policy(&app.workflows, scope, change).await?.into())
}

/// Show when each tenant was last backed up, and last proved restorable
#[utoipa::path(get, path = "/v1/backup-status", tag = "backups", responses((status = OK, body = Data<Vec<BackupStatus>>)))]
async fn backup_status(State(app): State<Arc<App>>) -> Result<Data<Vec<BackupStatus>>> {
    app.workflows.stores.require()?;
    Ok(statuses(&app.workflows).await?.into())
}

/// Count the tenants that are backed up, proved restorable or overdue, and name the worst off
#[utoipa::path(get, path = "/v1/backup-summary", tag = "backups", responses((status = OK, body = Data<BackupSummary>)))]
async fn backup_summary(State(app): State<Arc<App>>) -> Result<Data<BackupSummary>> {
    app.workflows.stores.require()?;
    Ok(BackupSummary::read(&app.workflows).await?.into())
}

/// Rebuild an empty catalog and its tenants from the backup store
#[utoipa::path(post, path = "/v1/recovery", tag = "backups", responses((status = OK, body = Data<Recovery>), (status = ACCEPTED, body = Data<Job>)))]
async fn recover(State(app): State<Arc<App>>) -> Result<JobReply<serde_json::Value>> {
    Ok(backups::recover(&app.workflows).await?.into())
}

/// List the stores that the fleet uses or has used
#[utoipa::path(get, path = "/v1/stores", tag = "backups", responses((status = OK, body = Data<Vec<StoreView>>)))]
async fn list_stores(State(app): State<Arc<App>>) -> Result<Data<Vec<StoreView>>> {
    Ok(list_all(app.catalog.db()).await?.into())
}

/// Forget a store and the backups and archives in it. Its files stay, and no erasure will look for them
#[utoipa::path(post, path = "/v1/stores/forget", tag = "fleet", responses((status = OK, body = Data<StoreView>)))]
async fn forget_store(State(app): State<Arc<App>>, Json(request): Json<UnwantedStore>) -> Result<Data<StoreView>> {
    Ok(backups::forget_store(&app.workflows, request).await?.into())
}

/// List a tenant's finished backups, newest first. A purged tenant's are listed too
#[utoipa::path(get, path = "/v1/tenants/{tenant}/backups", tag = "backups", responses((status = OK, body = Data<Vec<Backup>>)))]
async fn list_backups(State(app): State<Arc<App>>, Path(tenant): Path<String>) -> Result<Data<Vec<Backup>>> {
    Ok(backups::list(&app.catalog, &tenant).await?.into())
}

/// Back a tenant up now
#[utoipa::path(post, path = "/v1/tenants/{tenant}/backups", tag = "backups",
    responses((status = CREATED, body = Data<Backup>), (status = ACCEPTED, body = Data<Job>)))]
async fn create_backup(State(app): State<Arc<App>>, Path(tenant): Path<String>) -> Result<JobReply<serde_json::Value>> {
    Ok(JobReply(StatusCode::CREATED, backups::create(&app.workflows, &tenant).await?))
}

/// Copy a tenant as it is now into a new tenant
#[utoipa::path(post, path = "/v1/tenants/{tenant}/clone", tag = "tenants",
    responses((status = OK, body = Data<Tenant>), (status = ACCEPTED, body = Data<Job>)))]
async fn clone_tenant(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Json(to): Json<Destination>,
) -> Result<JobReply<Tenant>> {
    Ok(backups::clone(&app.workflows, &tenant, to).await?.into())
}

/// List every place that holds a tenant's rows. The tenant may be purged or erased already
#[utoipa::path(get, path = "/v1/tenants/{tenant}/copies", tag = "tenants", responses((status = OK, body = Data<Vec<TenantCopy>>)))]
async fn list_copies(State(app): State<Arc<App>>, Path(tenant): Path<String>) -> Result<Data<Vec<TenantCopy>>> {
    let (id, _) = owner(&app.catalog, &tenant).await?;
    let mut copies = of_tenant(&mut *app.catalog.db().acquire().await?, id).await?;
    copies.extend(in_archives(app.catalog.db(), id).await?);
    Ok(copies.into())
}

/// Drop a tenant's storage and remove all of its backups. It fails, and names them, if other copies are left
#[utoipa::path(post, path = "/v1/tenants/{tenant}/erase", tag = "tenants", params(Erasure),
    responses((status = OK, body = Data<Object>), (status = ACCEPTED, body = Data<Job>)))]
async fn erase_tenant(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Query(wish): Query<Erasure>,
) -> Result<JobReply<serde_json::Value>> {
    Ok(backups::erase(&app.workflows, &tenant, wish).await?.into())
}

/// Export a tenant as SQL or CSV
///
/// The answer has one JSON object a line: `{"file": name}`, then `{"text": …}` for each piece of that file, and last
/// `{"end": {"error": null}}`. Without that line the export is not whole. Each file of a Supabase tenant is
/// `{"object": {"bucket", "name", "version"}}`, then `{"bytes": …}` in base64 for each piece. `{"warning": …}` names
/// those that the store lacks.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/export", tag = "tenants", responses((status = OK, content_type = "application/x-ndjson", body = String)))]
async fn export_tenant(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Json(options): Json<ExportOptions>,
) -> Result<Response> {
    Ok(api::lines(backups::export(&app.workflows, &tenant, options).await?))
}

/// Restore a tenant from a backup, a moment or another server, in place or as a new tenant
#[utoipa::path(post, path = "/v1/tenants/{tenant}/restore", tag = "backups",
    responses((status = OK, body = Data<Tenant>), (status = ACCEPTED, body = Data<Job>)))]
async fn restore_tenant(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Extension(operator): Extension<Operator>,
    Json(to): Json<Destination>,
) -> Result<JobReply<Tenant>> {
    if to.from_server.is_some() {
        // It reaches another database, as adding a cluster does.
        operator.require(Power::All)?;
    }
    Ok(backups::restore(&app.workflows, &tenant, to).await?.into())
}

/// Put back the rows whose keys are gone, from a backup, a moment or another server, and change no other row
///
/// Rows that conflict with the present ones are left out, and counted in each table's `leftOut`.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/restore-rows", tag = "backups",
    responses((status = OK, body = Data<RowReport>), (status = ACCEPTED, body = Data<Job>)))]
async fn restore_rows(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Extension(operator): Extension<Operator>,
    Json(wish): Json<RowRestore>,
) -> Result<JobReply<serde_json::Value>> {
    if wish.from_server.is_some() {
        operator.require(Power::All)?;
    }
    let mut outcome = backups::restore_rows(&app.workflows, &tenant, wish).await?;
    match &mut outcome {
        Outcome::Done(report) if operator.require(Power::All).is_err() => remove_keys(report),
        Outcome::Done(_) => {}
        Outcome::Pending(job) => super::jobs::hide_keys(job, &operator),
    }
    Ok(outcome.into())
}

/// Prove that a backup restores
#[utoipa::path(post, path = "/v1/tenants/{tenant}/verify", tag = "backups",
    responses((status = OK, body = Data<Backup>), (status = ACCEPTED, body = Data<Job>)))]
async fn verify_backup(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Json(wanted): Json<Verification>,
) -> Result<JobReply<serde_json::Value>> {
    Ok(backups::verify(&app.workflows, &tenant, wanted).await?.into())
}

/// Prove that a tenant can be restored to a moment
#[utoipa::path(post, path = "/v1/tenants/{tenant}/verify-moment", tag = "backups",
    responses((status = OK, body = Data<Trial>), (status = ACCEPTED, body = Data<Job>)))]
async fn verify_moment(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Json(request): Json<TrialRequest>,
) -> Result<JobReply<serde_json::Value>> {
    Ok(backups::archives::verify(&app.workflows, &tenant, request).await?.into())
}

/// List the stretches of time that a tenant can be restored to, oldest first
#[utoipa::path(get, path = "/v1/tenants/{tenant}/windows", tag = "backups", responses((status = OK, body = Data<Vec<Window>>)))]
async fn list_windows(State(app): State<Arc<App>>, Path(tenant): Path<String>) -> Result<Data<Vec<Window>>> {
    Ok(backups::windows(&app.catalog, &tenant).await?.into())
}
