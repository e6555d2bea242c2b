//! The host that a request names, and the address that it came from, behind any trusted proxies.

use std::net::{IpAddr, SocketAddr};

use axum::{
    extract::ConnectInfo,
    http::{HeaderValue, StatusCode, header, request::Parts},
};
use ipnet::IpNet;

use crate::refusal::Refusal;

fn peer(request: &Parts) -> Option<IpAddr> {
    request.extensions.get::<ConnectInfo<SocketAddr>>().map(|peer| peer.ip().to_canonical())
}

/// The client's address: the nearest one on the way here that is not a trusted proxy's.
pub fn client_address(request: &Parts, trusted_proxies: &[IpNet]) -> Option<IpAddr> {
    let lines = request.headers.get_all("x-forwarded-for").iter().rev();
    let mut hops = lines.flat_map(|line| line.to_str().unwrap_or_default().rsplit(','));
    let mut address = peer(request)?;
    while trusted_proxies.iter().any(|proxies| proxies.contains(&address))
        && let Some(earlier) = hops.next().and_then(|hop| hop.trim().parse::<IpAddr>().ok())
    {
        address = earlier.to_canonical();
    }
    Some(address)
}

/// Proxies append, so only the last value is the trusted proxy's own.
fn forwarded<'a>(request: &'a Parts, name: &str, trusted_proxies: &[IpNet]) -> Option<&'a HeaderValue> {
    let trusted = peer(request).is_some_and(|peer| trusted_proxies.iter().any(|proxies| proxies.contains(&peer)));
    request.headers.get_all(name).iter().next_back().filter(|_| trusted)
}

fn last_item(list: &HeaderValue) -> Option<&str> {
    list.to_str().ok()?.rsplit(',').next().map(str::trim)
}

/// The extension of a request that has reached this process over TLS.
#[derive(Clone, Copy)]
pub struct Encrypted;

/// `https` or `http`, whichever the client used.
pub fn requested_scheme(request: &Parts, trusted_proxies: &[IpNet]) -> &'static str {
    let is_encrypted = match forwarded(request, "x-forwarded-proto", trusted_proxies).and_then(last_item) {
        Some(scheme) => scheme.eq_ignore_ascii_case("https") || scheme.eq_ignore_ascii_case("wss"),
        None => request.extensions.get::<Encrypted>().is_some(),
    };
    if is_encrypted { "https" } else { "http" }
}

/// The host that the client asked for.
pub fn requested_host<'a>(request: &'a Parts, trusted_proxies: &[IpNet]) -> Result<&'a str, Refusal> {
    let forwarded = forwarded(request, "x-forwarded-host", trusted_proxies);
    let mut hosts = request.headers.get_all(header::HOST).iter();
    let host = match (forwarded, request.uri.authority(), hosts.next(), hosts.next()) {
        (Some(forwarded), ..) => last_item(forwarded),
        // HTTP/2 has no Host header.
        (None, Some(authority), ..) => Some(authority.as_str()),
        (None, None, Some(host), None) => host.to_str().ok(),
        (None, None, ..) => None,
    };
    host.ok_or_else(|| Refusal::new(StatusCode::BAD_REQUEST, "bad_host", "send exactly one Host header, in ASCII"))
}

/// `?org=&site=`, which count on the base domain. A filter of the data API always holds a dot, and these never do.
#[derive(Clone, Default)]
pub(crate) struct QueryTarget {
    pub org: Option<String>,
    pub site: Option<String>,
}

fn is_target(pair: &str) -> bool {
    pair.split_once('=').is_some_and(|(name, value)| matches!(name, "org" | "site") && !value.contains(['.', '%']))
}

impl QueryTarget {
    pub(crate) fn of(request: &Parts) -> Self {
        let value = |name| {
            let mut pairs = request.uri.query()?.split('&').filter(|pair| is_target(pair));
            pairs.find_map(|pair| pair.strip_prefix(name)).filter(|value| !value.is_empty()).map(str::to_owned)
        };
        request.extensions.get().cloned().unwrap_or_else(|| Self { org: value("org="), site: value("site=") })
    }
}

/// Moves a [`QueryTarget`] out of the query string, which then holds only what the data API reads.
pub fn take_query_target(request: &mut Parts) {
    let Some(query) = request.uri.query().filter(|query| query.split('&').any(is_target)) else { return };
    let rest: Vec<_> = query.split('&').filter(|pair| !is_target(pair)).collect();
    let mut uri = request.uri.clone().into_parts();
    uri.path_and_query = format!("{}?{}", request.uri.path(), rest.join("&")).parse().ok();
    let target = QueryTarget::of(request);
    request.extensions.insert(target);
    if let Ok(uri) = uri.try_into() {
        request.uri = uri;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forwarded_headers_count_only_from_a_trusted_proxy_and_only_its_own_part() {
        let request = axum::http::Request::builder()
            .header("host", "inner")
            .header("x-forwarded-host", "forged, outer")
            .header("x-forwarded-for", "192.0.2.1, 192.0.2.2, 10.0.0.2")
            .extension(ConnectInfo(SocketAddr::from(([10, 0, 0, 1], 80))));
        let request = request.body(()).unwrap().into_parts().0;
        for (proxies, host, client) in [("10.0.0.0/8", "outer", "192.0.2.2"), ("10.0.0.2/32", "inner", "10.0.0.1")] {
            let proxies = [proxies.parse().unwrap()];
            assert_eq!(requested_host(&request, &proxies).unwrap(), host);
            assert_eq!(client_address(&request, &proxies), client.parse().ok());
        }
    }
}
