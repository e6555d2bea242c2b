//! Webhooks and their deliveries.

use std::sync::Arc;

use axum::{extract::State, http::StatusCode};
use tenantry_api_types::{operators::Power, paging::Page, webhooks::DeliveryFilter};
use tenantry_catalog::PageQuery;
use tenantry_workflows::webhooks::{self, Delivery, Resend, Resent, Webhook, WebhookChange};

use crate::{
    api::{Data, Json, Paged, Path, Query},
    app::App,
    error::Result,
    route::{Access, Route, route},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        route!(list_webhooks, Access::Operator(&[Power::ReadOnly])),
        route!(set_webhook, Access::Operator(&[Power::All])),
        route!(remove_webhook, Access::Operator(&[Power::All])),
        route!(list_deliveries, Access::Operator(&[Power::ReadOnly])),
        route!(retry_deliveries, Access::Operator(&[Power::All])),
        route!(test_webhook, Access::Operator(&[Power::All])),
    ]
}

/// List webhooks
#[utoipa::path(get, path = "/v1/webhooks", tag = "webhooks", responses((status = OK, body = Data<Vec<Webhook>>)))]
async fn list_webhooks(State(app): State<Arc<App>>) -> Result<Data<Vec<Webhook>>> {
    Ok(webhooks::list(&app.catalog).await?.into())
}

/// Make or change a webhook; the answer has its secret if that is new
#[utoipa::path(put, path = "/v1/webhooks/{name}", tag = "webhooks", responses((status = OK, body = Data<Webhook>)))]
async fn set_webhook(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    Json(change): Json<WebhookChange>,
) -> Result<Data<Webhook>> {
    Ok(webhooks::set(&app.catalog, &name, change).await?.into())
}

/// Remove a webhook, with its log and what it has not been sent
#[utoipa::path(delete, path = "/v1/webhooks/{name}", tag = "webhooks", responses((status = OK, body = Data<Webhook>)))]
async fn remove_webhook(State(app): State<Arc<App>>, Path(name): Path<String>) -> Result<Data<Webhook>> {
    Ok(webhooks::remove(&app.catalog, &name).await?.into())
}

/// List a webhook's deliveries, newest first
#[utoipa::path(get, path = "/v1/webhooks/{name}/deliveries", tag = "webhooks", params(DeliveryFilter, PageQuery),
    responses((status = OK, body = Page<Delivery>)))]
async fn list_deliveries(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    Query(filter): Query<DeliveryFilter>,
    Query(page): Query<PageQuery>,
) -> Result<Paged<Delivery>> {
    Ok(webhooks::list_deliveries(&app.catalog, &name, filter, page).await?.into())
}

/// Send deliveries again now
#[utoipa::path(post, path = "/v1/webhooks/{name}/retry", tag = "webhooks", responses((status = OK, body = Data<Resent>)))]
async fn retry_deliveries(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    Json(request): Json<Resend>,
) -> Result<Data<Resent>> {
    Ok(webhooks::retry(&app.catalog, &name, request).await?.into())
}

/// Queue the event `webhook.test` for one webhook
#[utoipa::path(post, path = "/v1/webhooks/{name}/test", tag = "webhooks", responses((status = CREATED, body = Data<Delivery>)))]
async fn test_webhook(State(app): State<Arc<App>>, Path(name): Path<String>) -> Result<(StatusCode, Data<Delivery>)> {
    Ok((StatusCode::CREATED, webhooks::queue_test(&app.catalog, &name).await?.into()))
}
