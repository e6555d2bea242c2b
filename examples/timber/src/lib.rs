//! A timber supply chain on tenantry. Each company's stock is in its own database, and yet companies trade.
//!
//! No query here names a tenant, and none that reads stock names a site: the connection has both.

#![warn(unreachable_pub)]

mod error;
mod goods;
mod inventory;
mod outbox;
mod page;
mod platform;
mod production;
mod shipments;
mod visit;

use axum::{
    Router,
    extract::DefaultBodyLimit,
    http::header::CONTENT_TYPE,
    middleware::{from_fn, map_request, map_request_with_state},
    routing::{any, get, post},
};
pub use outbox::sweep_outboxes;
pub use platform::Platform;
use tenantry_router::{Tenancy, require};

#[derive(Clone)]
struct App {
    tenancy: Tenancy,
    platform: Platform,
}

pub fn routes(tenancy: &Tenancy, platform: Platform) -> Router {
    let app = App { tenancy: tenancy.clone(), platform };
    let shipments = get(shipments::show).route_layer(require("shipments.view"));
    let pages = Router::new()
        .route("/", get(page::front))
        .route("/sign-in", get(page::sign_in))
        .route("/inventory", get(inventory::show).route_layer(require("inventory.view")))
        .route("/production", get(production::show).route_layer(require("production.view")))
        .route("/shipments", shipments.clone())
        .route("/shared", shipments.route_layer(map_request_with_state(app.clone(), visit::as_guest)))
        .route_layer(from_fn(visit::as_page));
    // These call `Caller::require` themselves. With no guard in front, nobody gets in through a share.
    let actions = Router::new()
        .route("/production/new", post(production::draft))
        .route("/production/{id}/lines", post(production::add_output))
        .route("/production/{id}/validate", post(production::validate))
        .route("/production/{id}/discard", post(production::discard))
        .route("/shipments/new", post(shipments::draft))
        .route("/shipments/{id}/lines", post(shipments::add_line))
        .route("/shipments/{id}/discard", post(shipments::discard))
        .route("/shipments/{id}/status", post(shipments::advance))
        .route("/auth/v1/{*rest}", any(platform::pass_on))
        .route("/account/{*rest}", any(platform::pass_on))
        .layer(DefaultBodyLimit::max(128 << 10));
    pages
        .merge(actions)
        .merge(tenancy.routes())
        .route("/timber.css", get(([(CONTENT_TYPE, "text/css")], include_str!("../assets/timber.css"))))
        .route("/timber.js", get(([(CONTENT_TYPE, "text/javascript")], include_str!("../assets/timber.js"))))
        .layer(map_request(visit::at_chosen_site))
        .layer(tenancy.clone())
        .with_state(app)
}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/build-an-application.md")]
struct Guide;
