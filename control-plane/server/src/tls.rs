//! Tells a TLS proxy, such as Caddy with `on_demand_tls`, which hosts it may get a certificate for.

use std::sync::Arc;

use axum::{extract::State, http::StatusCode};
use serde::Deserialize;
use tenantry_catalog::{Error, ErrorKind, input::shown};

use crate::{api::Query, app::App, error::Result};

#[derive(Deserialize)]
pub struct Question {
    #[serde(default)]
    domain: String,
}

pub(crate) async fn ask(
    State(app): State<Arc<App>>,
    Query(Question { domain }): Query<Question>,
) -> Result<StatusCode> {
    if app.router.is_tenants_host(&domain).await? {
        return Ok(StatusCode::OK);
    }
    Err(Error::new(ErrorKind::NotFound, "unknown_host", format!("no tenant has the host {}", shown(&domain))).into())
}
