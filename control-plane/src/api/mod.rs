//! The admin listener: the routes of every subject under `/v1`, their description, and the metrics.

mod auth;
mod extract;
mod observe;
mod reply;

use std::sync::Arc;

pub use auth::{bearer, token_hash};
use axum::{
    Router,
    extract::{DefaultBodyLimit, Request, State},
    http::{Method, StatusCode, header},
    middleware::{Next, from_fn, from_fn_with_state},
    response::Response,
    routing::get,
};
pub use extract::{Json, PageQuery, Path, Query, WaitQuery, plain_name};
use metrics_exporter_prometheus::PrometheusHandle;
pub use reply::{Data, Outcome, Page};
use utoipa::{
    OpenApi,
    openapi::{
        ContentBuilder, Ref, ResponseBuilder,
        security::{Http, HttpAuthScheme, SecurityScheme},
    },
};
use utoipa_axum::router::OpenApiRouter;

use crate::{
    app::App,
    backups, clusters,
    error::{ApiError, ErrorReply},
    fleet, jobs, rollouts, routing, tenants,
};

pub type Routes = OpenApiRouter<Arc<App>>;

const MAX_BODY_BYTES: usize = 8 << 20;

#[derive(OpenApi)]
#[openapi(info(title = "tenantry admin API"), security(("bearer" = [])), components(schemas(ErrorReply)))]
struct Description;

pub fn admin(app: &Arc<App>, metrics: PrometheusHandle) -> Router {
    let operators = [
        clusters::routes(),
        tenants::routes(),
        rollouts::routes(),
        fleet::routes(),
        backups::routes(),
        jobs::routes::routes(),
        routing::token_routes(),
    ]
    .into_iter()
    .fold(Routes::new(), Routes::merge)
    .route_layer(from_fn_with_state(app.clone(), take_effect))
    .route_layer(from_fn_with_state(app.clone(), auth::operator));
    let routers =
        routing::directory_routes().route_layer(from_fn_with_state(app.clone(), routing::require_router_token));
    let (routes, description) =
        Routes::with_openapi(Description::openapi()).merge(operators).merge(routers).split_for_parts();
    let description = axum::Json(complete(description));
    let metrics = move || async move { ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], metrics.render()) };
    let routes = routes
        .route("/", get("tenantry's admin listener. Its API is described at /v1/openapi.json.\n"))
        .route("/v1/openapi.json", get(move || async move { description }))
        .route("/metrics", get(metrics))
        .route("/readyz", get(admin_ready))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES));
    with_fallbacks(routes)
        .layer(from_fn(|request, next| observe::request("admin", request, next)))
        .with_state(app.clone())
}

pub fn router(app: &Arc<App>) -> Router {
    let routes = app.router.0.routes().route("/readyz", get(router_ready));
    with_fallbacks(routes)
        .layer(from_fn(|request, next| observe::request("router", request, next)))
        .with_state(app.clone())
}

fn with_fallbacks(routes: Router<Arc<App>>) -> Router<Arc<App>> {
    routes
        .fallback(async || ApiError::new(StatusCode::NOT_FOUND, "no_route", "there is no such route on this listener"))
        .method_not_allowed_fallback(async || {
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "bad_method", "this route has no such method")
        })
}

/// What every operation has in common.
fn complete(mut description: utoipa::openapi::OpenApi) -> utoipa::openapi::OpenApi {
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    description.components.get_or_insert_default().add_security_scheme("bearer", bearer);
    let content = ContentBuilder::new().schema(Some(Ref::from_schema_name("ErrorReply"))).build();
    let error = ResponseBuilder::new().description("Refused or failed").content("application/json", content).build();
    for path in description.paths.paths.values_mut() {
        for operation in
            [&mut path.get, &mut path.post, &mut path.put, &mut path.patch, &mut path.delete].into_iter().flatten()
        {
            operation.responses.responses.insert("default".into(), error.clone().into());
        }
    }
    description
}

/// Holds back the answer to a change until this process's router knows of it.
async fn take_effect(State(app): State<Arc<App>>, request: Request, next: Next) -> Response {
    let may_change = request.method() != Method::GET;
    let response = next.run(request).await;
    if may_change {
        app.catalog_changed.store(true, std::sync::atomic::Ordering::SeqCst);
        app.catch_up().await;
    }
    response
}

fn readiness(ready: bool) -> (StatusCode, &'static str) {
    if ready { (StatusCode::OK, "ready\n") } else { (StatusCode::SERVICE_UNAVAILABLE, "not ready\n") }
}

async fn admin_ready(State(app): State<Arc<App>>) -> (StatusCode, &'static str) {
    readiness(!app.stopping.is_cancelled() && app.notifications.is_listening())
}

/// The router stays ready without the catalog for as long as it serves known tenants.
async fn router_ready(State(app): State<Arc<App>>) -> (StatusCode, &'static str) {
    readiness(!app.stopping.is_cancelled() && app.router.is_ready().await)
}
