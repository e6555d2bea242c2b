//! The pages under `/account`, in the tenant's branding. They only show: their forms post to `/auth/v1`, where all the
//! rules are, and which takes a cookie only from a page of the same host.

mod devices;
mod frame;
mod members;
mod own;
mod ways_in;

use std::sync::Arc;

use axum::{Router, http::header, middleware::from_fn_with_state, response::Redirect, routing::get};

use crate::app::App;

pub(super) fn routes(app: &Arc<App>) -> Router<Arc<App>> {
    let asset = |kind: &'static str, text: &'static str| get(async move || ([(header::CONTENT_TYPE, kind)], text));
    let to_home = || get(async || Redirect::to("/account/home"));
    // Behind the front door, the home page is the application's.
    let root = match app.settings.front_door.upstream {
        Some(_) => Router::new(),
        None => Router::new().route("/", to_home()),
    };
    ways_in::routes()
        .route("/account/home", get(own::home))
        .route("/account/security", get(own::security))
        .route("/account/totp", get(own::totp))
        .route("/account/sessions", get(devices::list))
        .route("/account/members", get(members::list))
        .route("/account/members/invite", get(members::invite))
        .route("/account/members/{user}", get(members::show))
        .route_layer(from_fn_with_state(app.clone(), frame::around))
        .merge(root)
        .route("/account", to_home())
        .route("/account/", to_home())
        .route("/account/style.css", asset("text/css", include_str!("../../../templates/account/style.css")))
        .route("/account/script.js", asset("text/javascript", include_str!("../../../templates/account/script.js")))
}
