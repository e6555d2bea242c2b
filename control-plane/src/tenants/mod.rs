//! Tenants, from onboarding to purging.

mod approval;
mod create;
mod domains;
pub mod import;
mod lifecycle;
mod list;
mod logins;
mod profile;
mod purge;
mod update;

pub use approval::{Rejection, approve, reject};
pub use create::{CREATE, create, insert, register, storage_order, validate};
pub use domains::{add_domain, remove_domain};
pub use lifecycle::{DELETE, Deletion, RESUME, SUSPEND, UNDELETE, delete, set_suspended, undelete};
pub use list::list;
pub use logins::{ROTATE_PASSWORDS, Rotation, SET_LIMITS, TenantUrl, WantedUrl, rotate_passwords, url};
pub use purge::{PURGE, purge_expired, start_purge};
use sqlx::{PgConnection, PgExecutor, PgTransaction};
use tenantry_api_types::tenants::{Tenant, TenantStatus};
use tenantry_catalog::{Error, Result, audit, input};
use tenantry_jobs::{Kind, NewJob, Outcome};
use tenantry_tenant_schema::Slug;
pub use update::update;
use uuid::Uuid;

use crate::app::App;

macro_rules! select_tenants {
    ($rest:literal) => {
        concat!(
            "SELECT t.id, t.slug, t.name, t.status, c.name AS cluster, coalesce(t.region, c.region) AS region, p.version, t.pinned,
                    CASE WHEN p.host_id IS NOT NULL THEN 'schema' WHEN p.id IS NOT NULL THEN 'database' END AS isolation,
                    t.labels, ARRAY(SELECT name FROM domains WHERE tenant_id = t.id ORDER BY name) AS domains, p.limits, p.failure,
                    coalesce(p.drift <> '{}', false) AS drifted, t.created_at, t.purge_at, t.kind, t.code, t.logo_url, t.color,
                    t.settings, t.types, t.features, t.rate_limit, t.rejection
             FROM tenants t LEFT JOIN placements p ON p.id = t.placement_id LEFT JOIN clusters c ON c.id = p.cluster_id ",
            $rest
        )
    };
}
pub(crate) use select_tenants;

fn valid_slug(app: &App, text: &str) -> Result<Slug> {
    let slug: Slug = text.parse().map_err(|error| Error::invalid("bad_slug", error))?;
    if app.settings.reserved_slugs.iter().any(|reserved| reserved.trim().eq_ignore_ascii_case(slug.as_str())) {
        return Err(Error::invalid("bad_slug", format!("the slug \"{slug}\" is reserved: choose another")));
    }
    Ok(slug)
}

fn valid_name(text: &str) -> Result<String> {
    input::line("a tenant's name", text, 200)
}

fn valid_labels(labels: &[String]) -> Result<Vec<String>> {
    let labels: std::collections::BTreeSet<_> =
        labels.iter().map(|label| input::plain_name("label", label)).collect::<Result<_>>()?;
    if labels.len() > 32 {
        return Err(Error::invalid("too_many_labels", "a tenant has at most 32 labels"));
    }
    Ok(labels.into_iter().collect())
}

/// By id or by slug.
pub async fn find(db: impl PgExecutor<'_>, name: &str) -> Result<Tenant> {
    let sql = select_tenants!(
        "WHERE t.id = coalesce((SELECT id FROM tenants WHERE id = $1), (SELECT id FROM tenants WHERE slug = $2))"
    );
    let found =
        sqlx::query_as(sql).bind(name.parse::<Uuid>().ok()).bind(name.to_ascii_lowercase()).fetch_optional(db).await?;
    let tenant: Tenant = found.ok_or_else(|| Error::not_found("tenant", name))?;
    audit::note_tenant(tenant.id, &tenant.slug);
    Ok(tenant)
}

pub async fn get(db: impl PgExecutor<'_>, id: Uuid) -> Result<Tenant> {
    find(db, &id.to_string()).await
}

/// As [`find`], and nobody else changes it or queues a job on it until the transaction ends.
pub async fn lock(tx: &mut PgConnection, name: &str) -> Result<Tenant> {
    let id = find(&mut *tx, name).await?.id;
    sqlx::query("SELECT FROM tenants WHERE id = $1 FOR NO KEY UPDATE").bind(id).execute(&mut *tx).await?;
    get(tx, id).await
}

/// Refuses unless it is active or suspended.
pub fn require_ready(tenant: &Tenant) -> Result<()> {
    let (state, help) = match tenant.status {
        TenantStatus::Active | TenantStatus::Suspended => return Ok(()),
        TenantStatus::Pending | TenantStatus::Rejected => {
            ("not approved", format!("`tenantry tenant approve {}` approves it", tenant.slug))
        }
        TenantStatus::Provisioning => {
            ("still being created", format!("`tenantry job list --tenant {}` shows how far", tenant.slug))
        }
        TenantStatus::Deleted => ("deleted", format!("`tenantry tenant undelete {}` brings it back", tenant.slug)),
        TenantStatus::Purging | TenantStatus::Purged => {
            ("being purged", "its slug is free once that is done".to_owned())
        }
    };
    Err(Error::conflict("tenant_not_ready", format!("the tenant {} is {state}", tenant.slug)).help(help))
}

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

pub fn job_on<I>(tenant: &Tenant, kind: &Kind<I>) -> NewJob<I> {
    kind.job(&tenant.slug).on(tenant.id)
}
