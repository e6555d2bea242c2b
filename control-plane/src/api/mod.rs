//! The admin listener: the routes of every subject under `/v1`, their description, and the metrics.

mod auth;
mod body;
mod extract;
pub mod input;
mod observe;
mod reply;
mod rules;

use std::sync::Arc;

pub use auth::{Rules, bearer, token_hash};
use axum::{
    Router,
    extract::{DefaultBodyLimit, State},
    http::{StatusCode, header},
    middleware::{from_fn, from_fn_with_state},
    routing::get,
};
pub use body::Charge;
pub use extract::{Json, Lists, PageQuery, Path, Query, WaitQuery};
pub use reply::{Data, Outcome, Paged};
use tenantry_api_types::error::ErrorReply;
use tenantry_router::internal::Party;
use utoipa::{
    OpenApi,
    openapi::{
        ContentBuilder, Ref, ResponseBuilder,
        security::{Http, HttpAuthScheme, SecurityScheme},
    },
};
use utoipa_axum::router::OpenApiRouter;

use crate::{
    access, adoption,
    app::App,
    apply, audit, backups,
    catalog::Condition,
    clusters,
    console::{self, sessions},
    doctor,
    error::ApiError,
    fleet,
    jobs::routes,
    monitoring::Metrics,
    moves, operators, people, rollouts,
    routing::{self, pgbouncer, service_tokens, tls},
    sign_in, splits, tenants, usage, webhooks,
};

pub type Routes = OpenApiRouter<Arc<App>>;

const MAX_BODY_BYTES: usize = 8 << 20;

#[derive(OpenApi)]
#[openapi(info(title = "tenantry admin API"), security(("bearer" = [])), components(schemas(ErrorReply)))]
struct Description;

pub fn admin(app: &Arc<App>, metrics: Metrics) -> Router {
    let mut operators = [
        access::routes(),
        audit::routes(),
        operators::routes(),
        sessions::routes(),
        people::routes(),
        clusters::routes(),
        moves::routes(),
        tenants::routes(),
        rollouts::routes(),
        fleet::routes(),
        adoption::routes(),
        apply::routes(),
        doctor::routes(),
        splits::routes(),
        pgbouncer::routes(),
        service_tokens::routes(),
        backups::routes(),
        routes::routes(),
        routing::token_routes(),
        usage::routes(),
        webhooks::routes(),
    ]
    .into_iter()
    .fold(Routes::new(), Routes::merge);
    let rules = Arc::new(Rules::of(operators.get_openapi_mut()));
    let operators = operators.route_layer(from_fn_with_state((app.clone(), rules.clone()), auth::operator));
    let routers = routing::routes().route_layer(from_fn_with_state(app.clone(), routing::require_router_token));
    let (routes, description) = Routes::with_openapi(Description::openapi())
        .merge(operators)
        .merge(routers)
        .merge(service_tokens::service_routes(app))
        .split_for_parts();
    let description = complete(description);
    let api = routes.clone().layer(DefaultBodyLimit::max(MAX_BODY_BYTES)).with_state(app.clone());
    let console = console::routes(app, api, rules, serde_json::json!(description));
    let description = axum::Json(description);
    let metrics = move |State(app): State<Arc<App>>| async move {
        ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], metrics.render(&app).await)
    };
    let routes = routes
        .merge(console)
        .route("/v1/openapi.json", get(move || async move { description }))
        .route("/metrics", get(metrics))
        .layer(from_fn_with_state((app.clone(), Party::Admin), body::bounded))
        .route("/readyz", get(admin_ready))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES));
    with_fallbacks(routes)
        .layer(from_fn(|request, next| observe::request("admin", request, next)))
        .with_state(app.clone())
}

pub fn router(app: &Arc<App>) -> Router {
    let sign_in = sign_in::routes(app).layer(from_fn_with_state((app.clone(), Party::SignIn), body::bounded));
    let routes = app.router.0.routes().merge(sign_in).route("/readyz", get(router_ready));
    with_fallbacks(routes.route("/tls/v1/ask", get(tls::ask)))
        .layer(from_fn(|request, next| observe::request("router", request, next)))
        .with_state(app.clone())
}

fn with_fallbacks(routes: Router<Arc<App>>) -> Router<Arc<App>> {
    routes
        .fallback(async || ApiError::new(StatusCode::NOT_FOUND, "no_route", "there is no such route on this listener"))
        .method_not_allowed_fallback(bad_method)
}

pub async fn bad_method() -> ApiError {
    ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "bad_method", "this route has no such method")
}

/// What every operation has in common.
pub fn complete(mut description: utoipa::openapi::OpenApi) -> utoipa::openapi::OpenApi {
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    description.components.get_or_insert_default().add_security_scheme("bearer", bearer);
    let content = ContentBuilder::new().schema(Some(Ref::from_schema_name("ErrorReply"))).build();
    let error = ResponseBuilder::new().description("Refused or failed").content("application/json", content).build();
    for (_, _, operation) in auth::operations(&mut description) {
        operation.responses.responses.insert("default".into(), error.clone().into());
    }
    description
}

fn readiness(ready: bool) -> (StatusCode, &'static str) {
    if ready { (StatusCode::OK, "ready\n") } else { (StatusCode::SERVICE_UNAVAILABLE, "not ready\n") }
}

async fn admin_ready(State(app): State<Arc<App>>) -> (StatusCode, &'static str) {
    match app.catalog.health.condition() {
        Condition::ReadOnly => (StatusCode::SERVICE_UNAVAILABLE, "not ready: the catalog is read-only\n"),
        _ => readiness(!app.leaving.is_cancelled() && app.notifications.is_listening()),
    }
}

/// The router stays ready without the catalog for as long as it serves known tenants.
async fn router_ready(State(app): State<Arc<App>>) -> (StatusCode, &'static str) {
    readiness(!app.leaving.is_cancelled() && app.router.is_ready().await)
}
