//! Looking at all tenants at once: their versions, their drift, and their data.

mod drift;
mod query;
mod status;

pub use drift::{CHECK_DRIFT, check_drift_soon, check_now, last_found};
pub use query::run_on_all;
use sqlx::PgExecutor;
pub use status::status;
use tenantry_api_types::fleet::Selection;
use tenantry_catalog::{Error, Result};

use crate::placements::{PlacedTenant, select_placements};

/// By slug.
pub async fn select(selection: &Selection, db: impl PgExecutor<'_>) -> Result<Vec<PlacedTenant>> {
    let sql = select_placements!(
        "t.id AS tenant_id, t.slug,",
        "JOIN tenants t ON t.placement_id = p.id
         WHERE t.state = 'ready' AND ($1 = '{}'::text[] OR t.slug = ANY($1)) AND ($2::text IS NULL OR lower($2) = ANY(t.labels)) ORDER BY t.slug"
    );
    let slugs: Vec<_> = selection.tenants.iter().map(|slug| slug.to_ascii_lowercase()).collect();
    let tenants: Vec<PlacedTenant> = sqlx::query_as(sql).bind(&slugs).bind(&selection.label).fetch_all(db).await?;
    match slugs.iter().find(|slug| tenants.binary_search_by(|tenant| tenant.slug.cmp(slug)).is_err()) {
        Some(missing) if selection.label.is_none() => Err(Error::not_found("tenant", missing)),
        Some(missing) => Err(Error::invalid("no_tenants", format!("no tenant {missing:.80} has that label"))),
        _ if selection.label.is_some() && tenants.is_empty() => {
            Err(Error::invalid("no_tenants", "no tenant has that label"))
        }
        _ => Ok(tenants),
    }
}
