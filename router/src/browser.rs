//! What browsers need: host-bound cookies, a guard against forged requests, and CORS.

use std::time::Duration;

use axum::http::{HeaderMap, HeaderName, Method, StatusCode, header};
use tower_http::cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer};

use crate::{Refusal, Tenancy};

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

/// `allowed` is an origin, `*`, or an origin with `*` for its first labels.
pub(crate) fn covers(allowed: &str, origin: &str) -> bool {
    match allowed.split_once('*') {
        Some((front, back)) => origin.strip_prefix(front).is_some_and(|rest| rest.ends_with(back)),
        None => allowed == origin,
    }
}

impl Tenancy {
    /// Credentials are allowed to all that are listed, since cookies count only from an origin that is listed in full.
    pub(crate) fn cors(&self) -> CorsLayer {
        let tenancy = self.clone();
        let is_allowed = AllowOrigin::async_predicate(move |origin, _| async move {
            let (Ok(ground), Ok(origin)) = (tenancy.0.cache.ground().await, origin.to_str()) else { return false };
            ground.platform.cors_origins.iter().any(|allowed| covers(allowed, origin))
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
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_origin_covers_subdomains_and_no_lookalike() {
        let covered = |origin| covers("https://*.example.com", origin);
        assert!(covered("https://acme.example.com"));
        for origin in ["https://evil-example.com", "http://acme.example.com", "https://a.example.com.evil.org", "null"]
        {
            assert!(!covered(origin), "{origin}");
        }
    }
}
