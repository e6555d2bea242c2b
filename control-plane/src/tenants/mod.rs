//! Tenants, from onboarding to purging.

mod approval;
mod create;
pub mod import;
mod lifecycle;
mod logins;
mod purge;
mod update;

pub use approval::{Rejection, approve, reject};
pub use create::{CREATE, create};
pub use lifecycle::{DELETE, Deletion, RESUME, SUSPEND, UNDELETE, delete, set_suspended, undelete};
pub use logins::{ROTATE_PASSWORDS, Rotation, SET_LIMITS, TenantUrl, WantedUrl, rotate_passwords, url};
pub use purge::PURGE;
use sqlx::PgTransaction;
use tenantry_api_types::tenants::Tenant;
use tenantry_catalog::Result;
use tenantry_fleet::tenants::get;
use tenantry_jobs::{NewJob, Outcome};
pub use update::update;
use uuid::Uuid;

use crate::app::App;

/// Commits a change together with the job that carries it out, and answers with the tenant once that is done.
pub async fn carry_out(tenant: &Tenant, app: &App, mut tx: PgTransaction<'_>, job: NewJob) -> Result<Outcome<Tenant>> {
    let job = job.enqueue(&mut tx).await?;
    tx.commit().await?;
    after_job(app, tenant.id, job).await
}

pub async fn after_job(app: &App, id: Uuid, job: Uuid) -> Result<Outcome<Tenant>> {
    Ok(match tenantry_jobs::outcome_of(&app.jobs, job).await? {
        Outcome::Done(job) => Outcome::Done(Tenant { warnings: job.warnings, ..get(app.db(), id).await? }),
        Outcome::Pending(job) => Outcome::Pending(job),
    })
}
