//! From a request's host to the tenant that it names.

use std::net::{IpAddr, SocketAddr};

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

/// The host that the client asked for.
pub fn requested<'a>(request: &'a Parts, trusted_proxies: &[IpNet]) -> Result<&'a str, Refusal> {
    let trusted = peer(request).is_some_and(|peer| trusted_proxies.iter().any(|proxies| proxies.contains(&peer)));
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

/// Takes the site off a host of the form `site.tenant.<base>`.
pub(crate) fn split_site<'a>(host: &'a str, base_domain: &str) -> (Option<&'a str>, &'a str) {
    let Some((label, rest)) = host.split_once('.') else { return (None, host) };
    let has_site = host.matches('.').count() > base_domain.matches('.').count() + 1
        && normalise_host(host).is_some()
        && matches!(tenant_key(rest, base_domain), Ok(Some(TenantKey::Slug(_))));
    if has_site { (Some(label), rest) } else { (None, host) }
}

/// `?org=&site=`, which count on the base domain. A filter of the data API always holds a dot, and these never do.
#[derive(Clone, Default)]
pub(crate) struct Choice {
    pub org: Option<String>,
    pub site: Option<String>,
}

fn is_choice(pair: &str) -> bool {
    pair.split_once('=').is_some_and(|(name, value)| matches!(name, "org" | "site") && !value.contains(['.', '%']))
}

impl Choice {
    pub(crate) fn of(request: &Parts) -> Self {
        let value = |name| {
            let mut pairs = request.uri.query()?.split('&').filter(|pair| is_choice(pair));
            pairs.find_map(|pair| pair.strip_prefix(name)).filter(|value| !value.is_empty()).map(str::to_owned)
        };
        request.extensions.get().cloned().unwrap_or_else(|| Self { org: value("org="), site: value("site=") })
    }
}

/// Moves a [`Choice`] out of the query string, which then holds only what the data API reads.
pub(crate) fn set_choice_aside(request: &mut Parts) {
    let Some(query) = request.uri.query().filter(|query| query.split('&').any(is_choice)) else { return };
    let rest: Vec<_> = query.split('&').filter(|pair| !is_choice(pair)).collect();
    let mut uri = request.uri.clone().into_parts();
    uri.path_and_query = format!("{}?{}", request.uri.path(), rest.join("&")).parse().ok();
    let choice = Choice::of(request);
    request.extensions.insert(choice);
    if let Ok(uri) = uri.try_into() {
        request.uri = uri;
    }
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

    #[test]
    fn a_site_stands_before_a_slug_and_nowhere_else() {
        assert_eq!(split_site("Riga.acme.example.com:80", "example.com"), (Some("Riga"), "acme.example.com:80"));
        for host in ["acme.example.com.", "a.b.acme.example.com", ".acme.example.com", "a.shop.example.org"] {
            assert_eq!(split_site(host, "example.com"), (None, host));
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
