//! Looking at all tenants at once: their versions, their drift, and their data.

mod drift;
mod query;
mod status;

pub use drift::{CHECK_DRIFT, DriftReport, check_drift_soon};
pub use query::{FleetQuery, QueryLine};
use serde::{Deserialize, Serialize};
use sqlx::PgExecutor;
pub use status::FleetStatus;
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::{
    api::Routes,
    error::{ApiError, Result},
    placements::{PlacedTenant, select_placements},
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(status::fleet_status))
        .routes(routes!(drift::last_drift, drift::check_drift))
        .routes(routes!(query::query_fleet))
}

/// Some of the active and suspended tenants, or all of them.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields, default)]
pub struct Selection {
    /// Only these tenants
    #[arg(long = "tenant", value_name = "SLUG")]
    pub tenants: Vec<String>,
    /// Only tenants with this label
    #[arg(long)]
    pub label: Option<String>,
}

impl Selection {
    /// By slug.
    pub async fn resolve(&self, db: impl PgExecutor<'_>) -> Result<Vec<PlacedTenant>> {
        let sql = select_placements!(
            "t.id AS tenant_id, t.slug,",
            "JOIN tenants t ON t.placement_id = p.id
             WHERE t.state = 'ready' AND ($1 = '{}'::text[] OR t.slug = ANY($1)) AND ($2::text IS NULL OR lower($2) = ANY(t.labels)) ORDER BY t.slug"
        );
        let slugs: Vec<_> = self.tenants.iter().map(|slug| slug.to_ascii_lowercase()).collect();
        let tenants: Vec<PlacedTenant> = sqlx::query_as(sql).bind(&slugs).bind(&self.label).fetch_all(db).await?;
        match slugs.iter().find(|slug| tenants.binary_search_by(|tenant| tenant.slug.cmp(slug)).is_err()) {
            Some(missing) if self.label.is_none() => Err(ApiError::not_found("tenant", missing)),
            Some(missing) => Err(ApiError::invalid("no_tenants", format!("no tenant {missing:.80} has that label"))),
            _ if self.label.is_some() && tenants.is_empty() => {
                Err(ApiError::invalid("no_tenants", "no tenant has that label"))
            }
            _ => Ok(tenants),
        }
    }
}
