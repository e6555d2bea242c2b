//! The two cookies of a browser's session.

use std::time::Duration;

use axum::http::{HeaderMap, HeaderValue, header};
use cookie::{Cookie, SameSite};
use tenantry_router_http::{TOKEN_COOKIE, cookie};
use tenantry_tenant_schema::Secret;

const REFRESH_COOKIE: &str = "__Host-tenantry-refresh";

pub(super) fn refresh_token(headers: &HeaderMap) -> Option<Secret> {
    cookie(headers, REFRESH_COOKIE).map(|token| token.to_owned().into())
}

/// Sets both, or removes whichever is `None`.
pub(super) fn set(token: Option<&Secret>, refresh: Option<&Secret>, lifetime: Duration) -> HeaderMap {
    let line = |(name, value): (&'static str, Option<&Secret>)| {
        let age = if value.is_some() { lifetime } else { Duration::ZERO };
        let cookie = Cookie::build((name, value.map_or("", Secret::expose)))
            .path("/")
            .secure(true)
            .http_only(true)
            .same_site(SameSite::Lax);
        let cookie = cookie.max_age(age.try_into().ok()?);
        Some((header::SET_COOKIE, HeaderValue::try_from(cookie.to_string()).ok()?))
    };
    [(TOKEN_COOKIE, token), (REFRESH_COOKIE, refresh)].into_iter().filter_map(line).collect()
}

pub(super) fn clear() -> HeaderMap {
    set(None, None, Duration::ZERO)
}
