//! What browsers need: host-bound cookies, a guard against forged requests, and CORS.

use std::{sync::Arc, time::Duration};

use axum::http::{HeaderMap, HeaderName, Method, StatusCode, header};
use tenantry_protocol::origin_matches;
use tenantry_router_core::Pipeline;
use tower_http::cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer};

use crate::refusal::Refusal;

/// With this prefix a browser keeps a cookie to one host, and takes none that a sibling subdomain sets.
pub const TOKEN_COOKIE: &str = "__Host-tenantry-token";

/// The value of a cookie.
pub fn cookie<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let lines = headers.get_all(header::COOKIE).iter().filter_map(|line| line.to_str().ok());
    let mut cookies = lines.flat_map(cookie::Cookie::split_parse).flatten();
    cookies.find(|cookie| cookie.name() == name)?.value_raw()
}

/// Refuses a request that a page of another origin may have made a browser send with its cookies.
///
/// `SameSite` would not do: to a browser, all tenants' subdomains are one site.
pub fn require_own_origin(headers: &HeaderMap, method: &Method, host: &str, trusted: &[String]) -> Result<(), Refusal> {
    let text = |name| headers.get(name).map(|value: &header::HeaderValue| value.to_str().unwrap_or_default());
    let is_own = match (text("sec-fetch-site"), text("origin")) {
        (Some("same-origin"), _) => true,
        (_, Some(origin)) if trusted.iter().any(|trusted| trusted == origin) => true,
        (None, Some(origin)) => origin.split_once("://").is_some_and(|(_, name)| name.eq_ignore_ascii_case(host)),
        (Some(_), Some(_)) => false,
        (_, None) => method.is_safe(),
    };
    is_own.then_some(()).ok_or_else(|| {
        let message = "a request with cookies must come from a page of this host, or of a listed origin";
        Refusal::new(StatusCode::FORBIDDEN, "cross_origin", message)
    })
}

/// Credentials are allowed to all that are listed, since cookies count only from an origin that is listed in full.
pub fn cors(pipeline: Arc<Pipeline>) -> CorsLayer {
    let is_allowed = AllowOrigin::async_predicate(move |origin, _| async move {
        let (Ok(snapshot), Ok(origin)) = (pipeline.cache.snapshot().await, origin.to_str()) else { return false };
        snapshot.platform.cors_origins.iter().any(|allowed| origin_matches(allowed, origin))
    });
    let exposed = ["content-range", "location", "preference-applied", "retry-after", "x-request-id"];
    CorsLayer::new()
        .allow_origin(is_allowed)
        .allow_credentials(true)
        .allow_methods(AllowMethods::mirror_request())
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers(exposed.map(HeaderName::from_static))
        .max_age(Duration::from_secs(600))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_counts_from_the_own_or_a_listed_origin_and_with_no_origin_only_for_reading() {
        for (method, origin, is_accepted) in [
            (Method::POST, Some("https://acme.example.com"), true),
            (Method::POST, Some("https://listed.example.org"), true),
            (Method::GET, Some("https://globex.example.com"), false),
            (Method::GET, None, true),
            (Method::POST, None, false),
        ] {
            let headers: HeaderMap = origin.iter().map(|origin| (header::ORIGIN, origin.parse().unwrap())).collect();
            let result =
                require_own_origin(&headers, &method, "acme.example.com", &["https://listed.example.org".into()]);
            assert_eq!(result.is_ok(), is_accepted, "{method} from {origin:?}");
        }
    }
}
