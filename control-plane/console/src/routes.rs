//! Serves each page, and takes the forms that are posted to it.

use std::sync::Arc;

use axum::{
    Router,
    body::Body,
    extract::{Request, State},
    http::StatusCode,
    response::{IntoResponse, Redirect, Response},
    routing::{MethodRouter, get},
};
use tenantry_server::{App, Result};

use crate::{
    assets,
    pages::Build,
    toolkit::{
        frame, recent, sign_in,
        submit::{self, Done},
        visit::{Console, Visit},
    },
};

pub fn routes(app: &Arc<App>, api: Router, description: serde_json::Value) -> Router<Arc<App>> {
    let console = Console { app: app.clone(), api, description, recent: recent::Recent::default() };
    let pages = crate::pages::ALL.iter().fold(Router::new(), |routes, (path, build)| routes.route(path, page(*build)));
    // A HEAD, such as a link checker sends, must not use up a single-use sign-in link.
    pages
        .route("/sign-in", get(sign_in::follow_link).head(async || StatusCode::OK))
        .merge(assets::routes())
        .with_state(Arc::new(console))
}

fn page(build: Build) -> MethodRouter<Arc<Console>> {
    let handler = move |State(console): State<Arc<Console>>, request: Request| async move {
        let (parts, body) = request.into_parts();
        let mut visit = Visit::new(console, parts).await;
        let response = match visit.admit().await {
            Ok(()) => respond(&visit, build, body).await,
            Err(error) => Err(error),
        };
        visit.finish(response.unwrap_or_else(|error| frame::refusal(&visit, error)))
    };
    get(handler).post(handler)
}

async fn respond(visit: &Visit, build: Build, body: Body) -> Result<Response> {
    let (mut page, mut status) = match &visit.session {
        None if visit.path() == "/" => (sign_in::page(visit), StatusCode::OK),
        None => (sign_in::page(visit), StatusCode::UNAUTHORIZED),
        Some(session) if session.enrolling => (sign_in::enrol(visit).await?, StatusCode::OK),
        Some(_) => (build(visit).await?, StatusCode::OK),
    };
    let mut frame = frame::Frame::of(visit).await?;
    if !visit.request.method.is_safe() {
        match submit::run(visit, body).await {
            Ok(Done::Go { to, notice }) => {
                visit.leave_notice(&notice);
                return Ok(Redirect::to(&to).into_response());
            }
            Ok(Done::Beside(card)) => (page, status) = (page.card(card), StatusCode::OK),
            Ok(Done::Instead(other)) => (page, status) = (other, StatusCode::OK),
            Err(error) => {
                error.log();
                status = error.status;
                frame.problem = visit.blame(error);
            }
        }
        page.refresh_seconds = None;
    }
    frame.render(visit, status, &page)
}
