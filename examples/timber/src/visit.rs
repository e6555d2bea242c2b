//! Middleware between a browser and the router: the chosen site, visits through a share, and refusals as pages.

use askama::Template;
use axum::{
    body::to_bytes,
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, StatusCode, header},
    middleware::Next,
    response::{Html, IntoResponse, Redirect, Response},
};
use cookie::Cookie;
use serde_json::Value;

use crate::{App, error::Result};

const SITE_COOKIE: &str = "__Host-timber-site";
const POLICY: &str = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src *; frame-ancestors 'none'";

fn chosen_site(headers: &HeaderMap) -> Option<HeaderValue> {
    let lines = headers.get_all(header::COOKIE).iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(Cookie::split_parse).flatten().find(|cookie| cookie.name() == SITE_COOKIE)?.value().parse().ok()
}

/// The cookie is only a wish. The router checks that the site is open to the caller.
pub(crate) async fn at_chosen_site(mut request: Request) -> Request {
    if let Some(site) = chosen_site(request.headers()) {
        request.headers_mut().entry("x-site").or_insert(site);
    }
    request
}

/// A guest's cookies are for their own company's host. On the base domain, `?org=` names the company that they visit.
pub(crate) async fn as_guest(State(app): State<App>, mut request: Request) -> Request {
    if let Ok(host) = app.platform.base_domain.parse() {
        request.headers_mut().insert(header::HOST, host);
    }
    request.headers_mut().remove("x-site");
    request
}

#[derive(Template)]
#[template(path = "refused.html")]
struct Refused<'a> {
    message: &'a str,
}

pub(crate) async fn as_page(request: Request, next: Next) -> Result<Response> {
    let (path, has_chosen) = (request.uri().path().to_owned(), chosen_site(request.headers()).is_some());
    let mut response = next.run(request).await;
    let status = response.status();
    if status == StatusCode::UNAUTHORIZED {
        let next = if path == "/shared" { "/" } else { &path };
        return Ok(Redirect::to(&format!("/sign-in?next={next}")).into_response());
    }
    if status.is_client_error() || status.is_server_error() {
        let body = to_bytes(response.into_body(), 1 << 16).await.unwrap_or_default();
        let error = serde_json::from_slice::<Value>(&body).unwrap_or_default()["error"].take();
        if has_chosen && error["code"] == "site_forbidden" {
            let forget = format!("{SITE_COOKIE}=; Path=/; Secure; Max-Age=0");
            return Ok(([(header::SET_COOKIE, forget)], Redirect::to("/")).into_response());
        }
        let page = Refused { message: error["message"].as_str().unwrap_or("this page cannot be shown") };
        response = (status, Html(page.render()?)).into_response();
    }
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Ok(response)
}
