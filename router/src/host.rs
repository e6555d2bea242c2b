//! From a request's host to the tenant that it names.

use std::net::SocketAddr;

use axum::{
    extract::ConnectInfo,
    http::{StatusCode, header, request::Parts},
};
use ipnet::IpNet;

use crate::{Refusal, directory::TenantKey};

/// A DNS name in lower case, without its port or final dot. `None` for anything else, such as an IP address.
pub fn normalise_host(host: &str) -> Option<String> {
    let name = match host.split_once(':') {
        Some((name, port)) => port.bytes().all(|byte| byte.is_ascii_digit()).then_some(name)?,
        None => host,
    };
    let name = name.strip_suffix('.').unwrap_or(name);
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
            && label.trim_matches('-') == label
    };
    let is_address = name.rsplit('.').next()?.bytes().all(|byte| byte.is_ascii_digit());
    (name.len() <= 253 && name.split('.').all(is_label) && !is_address).then(|| name.to_ascii_lowercase())
}

/// The host that the client asked for.
pub(crate) fn requested<'a>(request: &'a Parts, trusted_proxies: &[IpNet]) -> Result<&'a str, Refusal> {
    let peer = request.extensions.get::<ConnectInfo<SocketAddr>>().map(|peer| peer.ip().to_canonical());
    let trusted = peer.is_some_and(|peer| trusted_proxies.iter().any(|proxies| proxies.contains(&peer)));
    // Proxies append, so only the last value is the trusted proxy's own.
    let forwarded = request.headers.get_all("x-forwarded-host").iter().next_back().filter(|_| trusted);
    let mut hosts = request.headers.get_all(header::HOST).iter();
    let host = match (forwarded, request.uri.authority(), hosts.next(), hosts.next()) {
        (Some(forwarded), ..) => forwarded.to_str().ok().and_then(|list| list.rsplit(',').next()).map(str::trim),
        // HTTP/2 has no Host header.
        (None, Some(authority), ..) => Some(authority.as_str()),
        (None, None, Some(host), None) => host.to_str().ok(),
        (None, None, ..) => None,
    };
    host.ok_or_else(|| Refusal::new(StatusCode::BAD_REQUEST, "bad_host", "send exactly one Host header, in ASCII"))
}

/// `None` for the bare base domain, where the token decides.
pub(crate) fn tenant_key(host: &str, base_domain: &str) -> Result<Option<TenantKey>, Refusal> {
    let name = normalise_host(host).ok_or_else(|| unknown(host, base_domain))?;
    match name.strip_suffix(base_domain).map(|front| (front, front.strip_suffix('.'))) {
        Some(("", _)) => Ok(None),
        Some((_, Some(label))) => {
            label.parse().map(|slug| Some(TenantKey::Slug(slug))).map_err(|_| unknown(host, base_domain))
        }
        _ => Ok(Some(TenantKey::Domain(name))),
    }
}

pub(crate) fn unknown(host: &str, base_domain: &str) -> Refusal {
    let shown: String = host.chars().take(255).collect();
    Refusal::unknown_host(format!("no tenant has the host {shown:?}; tenants are at <slug>.{base_domain}"))
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn key(host: &str) -> Result<Option<TenantKey>, StatusCode> {
        tenant_key(host, "example.com").map_err(|refusal| refusal.status())
    }

    #[test]
    fn a_host_names_a_slug_only_directly_under_the_base_domain() {
        for host in ["acme.example.com", "ACME.Example.COM:8443", "acme.example.com.", "acme.example.com.:80"] {
            assert_eq!(key(host), Ok(Some(TenantKey::Slug("acme".parse().unwrap()))), "{host}");
        }
        assert_eq!(key("Example.com:80"), Ok(None));
        for host in ["evil-example.com", "acme.example.com.evil.org"] {
            assert_eq!(key(host), Ok(Some(TenantKey::Domain(host.into()))));
        }
        for host in
            ["", ".example.com", "a.b.example.com", "127.0.0.1:80", "[::1]:80", "a@acme.example.com", "a.example.com:x"]
        {
            assert_eq!(key(host), Err(StatusCode::NOT_FOUND), "{host}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_slug_is_exactly_what_stands_before_the_base_domain(front in "[a-cA-C.:@é -]{0,6}", back in "[.:0-9x]{0,3}") {
            if let Ok(Some(TenantKey::Slug(slug))) = key(&format!("{front}.example.com{back}")) {
                prop_assert_eq!(slug.as_str(), front.to_lowercase());
            }
        }
    }
}
