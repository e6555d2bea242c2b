//! Starts a job on a tenant, and answers with the tenant once it is done.

use sqlx::PgTransaction;
use tenantry_api_types::{ids::JobId, tenants::Tenant};
use tenantry_catalog::Result;
use tenantry_fleet::tenants::get;
use tenantry_jobs::{NewJob, Outcome};
use tenantry_tenant_schema::TenantId;

use crate::context::Context;

/// Commits a change together with the job that carries it out, and answers with the tenant once that is done.
pub(crate) async fn carry_out(
    tenant: &Tenant,
    cx: &Context,
    mut tx: PgTransaction<'_>,
    job: NewJob,
) -> Result<Outcome<Tenant>> {
    let job = job.enqueue(&mut tx).await?;
    tx.commit().await?;
    after_job(cx, tenant.id, job).await
}

pub(crate) async fn after_job(cx: &Context, id: TenantId, job: JobId) -> Result<Outcome<Tenant>> {
    Ok(match tenantry_jobs::outcome_of(&cx.jobs, job).await? {
        Outcome::Done(job) => Outcome::Done(Tenant { warnings: job.warnings, ..get(cx.db(), id).await? }),
        Outcome::Pending(job) => Outcome::Pending(job),
    })
}
