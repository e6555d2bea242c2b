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

use axum::http::StatusCode;
use chrono::{DateTime, Utc};
pub use create::{CREATE, NewTenant};
pub use import::Checked;
pub use lifecycle::{DELETE, RESUME, SUSPEND, UNDELETE};
pub use list::TenantFilter;
pub use logins::{ROTATE_PASSWORDS, SET_LIMITS};
pub use profile::{Branding, TenantKind};
pub use purge::{PURGE, purge_expired, start_purge};
use serde::{Deserialize, Serialize};
use sqlx::{PgConnection, PgExecutor, PgTransaction};
use tenantry_migrations::Cause;
use tenantry_tenant_schema::{Limits, Slug};
pub use update::TenantChange;
use utoipa::ToSchema;
use utoipa_axum::routes;
use uuid::Uuid;

use crate::{
    access::parse_patterns,
    api::{Outcome, Routes, input, plain_name},
    app::App,
    error::{ApiError, Result},
    jobs::{self, Kind, NewJob, Settled},
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list::list_tenants, create::create_tenant))
        .routes(routes!(list::show_tenant, update::update_tenant, lifecycle::delete_tenant))
        .routes(routes!(lifecycle::suspend_tenant))
        .routes(routes!(lifecycle::resume_tenant))
        .routes(routes!(lifecycle::undelete_tenant))
        .routes(routes!(approval::approve_tenant))
        .routes(routes!(approval::reject_tenant))
        .routes(routes!(logins::tenant_url))
        .routes(routes!(logins::rotate_passwords))
        .routes(routes!(domains::add_domain, domains::remove_domain))
        .routes(routes!(import::check_import))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, sqlx::Type, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub enum TenantStatus {
    Pending,
    Rejected,
    Provisioning,
    Active,
    Suspended,
    Deleted,
    Purging,
    /// Only in the answer to a purge.
    #[value(skip)]
    Purged,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct Tenant {
    pub id: Uuid,
    pub slug: String,
    pub name: String,
    pub status: TenantStatus,
    pub kind: TenantKind,
    /// Short and unique, such as a customer number. People register with it.
    pub code: Option<String>,
    #[sqlx(flatten)]
    pub branding: Branding,
    #[schema(value_type = Object)]
    pub settings: serde_json::Value,
    pub types: Vec<String>,
    /// Null is every feature.
    pub features: Option<Vec<String>>,
    /// Requests a second in each process, if it has a limit of its own.
    pub rate_limit: Option<i32>,
    /// Why it was rejected.
    pub rejection: Option<String>,
    /// `database` or `schema`.
    pub isolation: Option<String>,
    pub cluster: Option<String>,
    pub region: Option<String>,
    /// The version of the last migration that it has run.
    pub version: Option<String>,
    /// Rollouts pass it over.
    pub pinned: bool,
    pub labels: Vec<String>,
    pub domains: Vec<String>,
    #[schema(value_type = Option<Object>)]
    #[sqlx(json(nullable))]
    pub limits: Option<Limits>,
    /// Why its last migration failed.
    #[schema(value_type = Option<Object>)]
    #[sqlx(json(nullable))]
    pub failure: Option<Cause>,
    /// Whether the last check found its schema changed.
    pub drifted: bool,
    pub created_at: DateTime<Utc>,
    /// When a deleted tenant's data is dropped.
    pub purge_at: Option<DateTime<Utc>>,
    /// Only in the answer to a restore, a clone or a move: what the copy lacks.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[sqlx(skip)]
    pub warnings: Vec<String>,
}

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
use select_tenants;

impl Tenant {
    /// By id or by slug.
    pub async fn find(db: impl PgExecutor<'_>, name: &str) -> Result<Self> {
        let sql = select_tenants!(
            "WHERE t.id = coalesce((SELECT id FROM tenants WHERE id = $1), (SELECT id FROM tenants WHERE slug = $2))"
        );
        let found = sqlx::query_as(sql)
            .bind(name.parse::<Uuid>().ok())
            .bind(name.to_ascii_lowercase())
            .fetch_optional(db)
            .await?;
        let tenant: Self = found.ok_or_else(|| ApiError::not_found("tenant", name))?;
        crate::audit::note_tenant(tenant.id, &tenant.slug);
        Ok(tenant)
    }

    pub async fn get(db: impl PgExecutor<'_>, id: Uuid) -> Result<Self> {
        Self::find(db, &id.to_string()).await
    }

    /// Whether any of these patterns reaches one of its features.
    pub fn has_any_of(&self, patterns: &[String]) -> bool {
        let Some(features) = &self.features else { return true };
        let [features, patterns] = [features, patterns].map(|texts| parse_patterns(texts).unwrap_or_default());
        patterns.iter().any(|pattern| features.iter().any(|feature| feature.overlaps(pattern)))
    }

    /// As [`Self::find`], and nobody else changes it or queues a job on it until the transaction ends.
    pub async fn lock(tx: &mut PgConnection, name: &str) -> Result<Self> {
        let id = Self::find(&mut *tx, name).await?.id;
        sqlx::query("SELECT FROM tenants WHERE id = $1 FOR NO KEY UPDATE").bind(id).execute(&mut *tx).await?;
        Self::get(tx, id).await
    }

    /// Refuses unless it is active or suspended.
    pub fn require_ready(&self) -> Result<()> {
        let (state, help) = match self.status {
            TenantStatus::Active | TenantStatus::Suspended => return Ok(()),
            TenantStatus::Pending | TenantStatus::Rejected => {
                ("not approved", format!("`tenantry tenant approve {}` approves it", self.slug))
            }
            TenantStatus::Provisioning => {
                ("still being created", format!("`tenantry job list --tenant {}` shows how far", self.slug))
            }
            TenantStatus::Deleted => ("deleted", format!("`tenantry tenant undelete {}` brings it back", self.slug)),
            TenantStatus::Purging | TenantStatus::Purged => {
                ("being purged", "its slug is free once that is done".to_owned())
            }
        };
        Err(ApiError::conflict("tenant_not_ready", format!("the tenant {} is {state}", self.slug)).help(help))
    }

    pub fn job(&self, kind: &'static Kind) -> NewJob {
        kind.job(&self.slug).on(self.id)
    }

    /// Commits a change together with the job that carries it out, and answers with the tenant once that is done.
    pub async fn carry_out(&self, app: &App, mut tx: PgTransaction<'_>, job: NewJob) -> Result<Outcome<Self>> {
        let job = job.enqueue(&mut tx).await?;
        tx.commit().await?;
        Self::after(app, self.id, job, StatusCode::OK).await
    }

    pub async fn after(app: &App, id: Uuid, job: Uuid, status: StatusCode) -> Result<Outcome<Self>> {
        Ok(match jobs::settle(app, job).await? {
            Settled::Done(job) => {
                Outcome::Done(status, Self { warnings: job.warnings, ..Self::get(app.db(), id).await? })
            }
            Settled::Pending(job) => Outcome::Pending(job),
        })
    }
}

fn valid_slug(app: &App, text: &str) -> Result<Slug> {
    let slug: Slug = text.parse().map_err(|error| ApiError::invalid("bad_slug", error))?;
    if app.settings.reserved_slugs.iter().any(|reserved| reserved.trim().eq_ignore_ascii_case(slug.as_str())) {
        return Err(ApiError::invalid("bad_slug", format!("the slug \"{slug}\" is reserved: choose another")));
    }
    Ok(slug)
}

fn valid_name(text: &str) -> Result<String> {
    input::line("a tenant's name", text, 200)
}

fn valid_labels(labels: &[String]) -> Result<Vec<String>> {
    let labels: std::collections::BTreeSet<_> =
        labels.iter().map(|label| plain_name("label", label)).collect::<Result<_>>()?;
    if labels.len() > 32 {
        return Err(ApiError::invalid("too_many_labels", "a tenant has at most 32 labels"));
    }
    Ok(labels.into_iter().collect())
}
