//! Changing what a tenant is called, its labels and its limits. A rename moves nothing.

use std::sync::Arc;

use axum::{extract::State, http::StatusCode};
use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::Limits;
use utoipa::ToSchema;

use super::{Branding, SET_LIMITS, Tenant, logins::storage_of, profile::Profile, valid_labels, valid_name, valid_slug};
use crate::{
    access::features,
    api::{Data, Json, Outcome, Path, input},
    app::App,
    error::{ApiError, Result},
    jobs::Job,
    settings::milliseconds,
};

/// What is absent stays as it is.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct TenantChange {
    #[arg(skip)]
    pub slug: Option<String>,
    /// Rollouts pass over a pinned tenant.
    #[arg(skip)]
    pub pinned: Option<bool>,
    /// Its name for people
    #[arg(long, value_name = "TEXT")]
    pub name: Option<String>,
    /// Labels to add
    #[arg(long = "label", value_name = "LABEL")]
    pub add_labels: Vec<String>,
    /// Labels to remove
    #[arg(long = "remove-label", value_name = "LABEL")]
    pub remove_labels: Vec<String>,
    /// A short unique code; empty removes it
    #[arg(long)]
    pub code: Option<String>,
    /// Types to add, with their default features
    #[arg(long = "type", value_name = "TYPE")]
    pub add_types: Vec<String>,
    /// Types to remove; its features stay
    #[arg(long = "remove-type", value_name = "TYPE")]
    pub remove_types: Vec<String>,
    #[command(flatten)]
    pub branding: Branding,
    /// A JSON object of your own, which its members can read; it replaces the old one
    #[arg(long, value_name = "JSON", value_parser = input::parse_object)]
    #[schema(value_type = Option<Object>)]
    pub settings: Option<serde_json::Map<String, serde_json::Value>>,
    /// Its requests a second in each process; 0 is no limit, and -1 the server's setting
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    pub rate_limit: Option<i32>,
    /// The most connections for each of its logins; a router uses at most half
    #[arg(long, value_name = "N")]
    pub connection_limit: Option<u32>,
    /// The application's statement_timeout; 0 is none
    #[arg(long = "statement-timeout", value_name = "TIME", value_parser = milliseconds)]
    pub statement_timeout_ms: Option<u32>,
    /// Its idle_in_transaction_session_timeout; 0 is none
    #[arg(long = "idle-transaction-timeout", value_name = "TIME", value_parser = milliseconds)]
    pub idle_transaction_timeout_ms: Option<u32>,
}

impl TenantChange {
    fn limits(&self, old: Limits) -> Result<Limits> {
        let limits = Limits {
            connections: self.connection_limit.unwrap_or(old.connections),
            statement_timeout_ms: self.statement_timeout_ms.unwrap_or(old.statement_timeout_ms),
            idle_transaction_timeout_ms: self.idle_transaction_timeout_ms.unwrap_or(old.idle_transaction_timeout_ms),
        };
        let longest = limits.statement_timeout_ms.max(limits.idle_transaction_timeout_ms);
        if !(1..=10_000).contains(&limits.connections) || i32::try_from(longest).is_err() {
            return Err(ApiError::invalid(
                "bad_limits",
                "a connection limit is from 1 to 10,000, and a timeout at most 24 days",
            ));
        }
        Ok(limits)
    }
}

/// Rename, label, pin or limit a tenant
#[utoipa::path(patch, path = "/v1/tenants/{tenant}", tag = "tenants",
    responses((status = OK, body = Data<Tenant>), (status = ACCEPTED, body = Data<Job>)))]
pub(super) async fn update_tenant(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Json(change): Json<TenantChange>,
) -> Result<Outcome<Tenant>> {
    let slug = change.slug.as_ref().map(|slug| valid_slug(&app, slug)).transpose()?;
    let name = change.name.as_deref().map(valid_name).transpose()?;
    let mut tx = app.db().begin().await?;
    let tenant = Tenant::lock(&mut tx, &tenant).await?;
    let stored = if tenant.lacks_approval() { None } else { Some(storage_of(&mut tx, &tenant).await?) };
    Profile { code: &change.code, branding: &change.branding, settings: &change.settings }
        .store(&mut tx, tenant.id)
        .await?;
    features::change_types(&mut tx, tenant.id, &change.add_types, &change.remove_types).await?;
    if let Some(rate) = change.rate_limit {
        if !(-1..=1_000_000).contains(&rate) {
            return Err(ApiError::invalid("bad_limits", "a rate limit is from 0 to 1,000,000, or -1 for the server's"));
        }
        sqlx::query("UPDATE tenants SET rate_limit = nullif($2, -1) WHERE id = $1")
            .bind(tenant.id)
            .bind(rate)
            .execute(&mut *tx)
            .await?;
    }
    let mut labels = [&tenant.labels[..], &change.add_labels].concat();
    labels.retain(|label| change.remove_labels.iter().all(|removed| !removed.eq_ignore_ascii_case(label)));
    sqlx::query("UPDATE tenants SET slug = coalesce($2, slug), name = coalesce($3, name), pinned = coalesce($4, pinned), labels = $5 WHERE id = $1")
        .bind(tenant.id)
        .bind(slug.map(|slug| slug.to_string()))
        .bind(name)
        .bind(change.pinned)
        .bind(valid_labels(&labels)?)
        .execute(&mut *tx)
        .await?;

    let old = tenant.limits.unwrap_or(app.settings.limits());
    let limits = change.limits(old)?;
    if limits != old {
        tenant.require_ready()?;
        sqlx::query("UPDATE placements SET limits = $2 WHERE id = $1")
            .bind(stored.map(|stored| stored.id))
            .bind(sqlx::types::Json(limits))
            .execute(&mut *tx)
            .await?;
        return tenant.carry_out(&app, tx, tenant.job(&SET_LIMITS)).await;
    }
    let tenant = Tenant::get(&mut *tx, tenant.id).await?;
    tx.commit().await?;
    Ok(Outcome::Done(StatusCode::OK, tenant))
}
