//! Tenants' usage: requests and storage size.

use std::sync::Arc;

use axum::extract::State;
use tenantry_api_types::{
    paging::Page,
    usage::{Period, UsageDay, UsageTotal},
};
use tenantry_catalog::PageQuery;
use tenantry_fleet::usage::{self, Recent};

use crate::{
    api::{Data, Paged, Path, Query},
    app::App,
    error::Result,
    route::{ANY_OPERATOR, Route, route},
};

pub(super) fn routes() -> Vec<Route> {
    vec![route!(tenant_usage, ANY_OPERATOR), route!(fleet_usage, ANY_OPERATOR)]
}

/// Show a tenant's requests and size on each of the last days, oldest first
#[utoipa::path(get, path = "/v1/tenants/{tenant}/usage", tag = "tenants", params(Recent), responses((status = OK, body = Data<Vec<UsageDay>>)))]
async fn tenant_usage(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Query(recent): Query<Recent>,
) -> Result<Data<Vec<UsageDay>>> {
    Ok(usage::of_tenant(&app.catalog, &tenant, recent).await?.into())
}

/// Total each tenant's requests and size over a period, by id. Purged tenants are listed too
#[utoipa::path(get, path = "/v1/usage", tag = "tenants", params(Period, PageQuery), responses((status = OK, body = Page<UsageTotal>)))]
async fn fleet_usage(
    State(app): State<Arc<App>>,
    Query(period): Query<Period>,
    Query(page): Query<PageQuery>,
) -> Result<Paged<UsageTotal>> {
    Ok(usage::totals(&app.catalog, period, page).await?.into())
}
