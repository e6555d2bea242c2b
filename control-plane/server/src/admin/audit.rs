//! The audit log.

use std::sync::Arc;

use axum::extract::State;
use tenantry_api_types::{
    audit::{AuditFilter, Entry},
    operators::Power,
    paging::Page,
};
use tenantry_catalog::PageQuery;
use tenantry_workflows::audit_log::list;

use crate::{
    api::{Paged, Query},
    app::App,
    error::Result,
    route::{Access, Route, route},
};

pub(super) fn routes() -> Vec<Route> {
    vec![route!(list_audit_log, Access::Operator(&[Power::ReadOnly]))]
}

/// Read the audit log, newest first
#[utoipa::path(get, path = "/v1/audit", tag = "audit", params(AuditFilter, PageQuery), responses((status = OK, body = Page<Entry>)))]
async fn list_audit_log(
    State(app): State<Arc<App>>,
    Query(filter): Query<AuditFilter>,
    Query(page): Query<PageQuery>,
) -> Result<Paged<Entry>> {
    Ok(list(&app.fleet, &filter, &page).await?.into())
}
