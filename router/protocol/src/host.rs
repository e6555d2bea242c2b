//! The rules for host names and origins.

use crate::directory::TenantKey;

/// A host that cannot be any tenant's.
#[derive(Debug, PartialEq, Eq)]
pub struct InvalidHost;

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

/// Takes the site off a host of the form `site.tenant.<base>`.
pub fn split_site<'a>(host: &'a str, base_domain: &str) -> (Option<&'a str>, &'a str) {
    let Some((label, rest)) = host.split_once('.') else { return (None, host) };
    let has_site = host.matches('.').count() > base_domain.matches('.').count() + 1
        && normalise_host(host).is_some()
        && matches!(tenant_key(rest, base_domain), Ok(Some(TenantKey::Slug(_))));
    if has_site { (Some(label), rest) } else { (None, host) }
}

/// `None` for the bare base domain, where the token decides.
pub fn tenant_key(host: &str, base_domain: &str) -> Result<Option<TenantKey>, InvalidHost> {
    let name = normalise_host(host).ok_or(InvalidHost)?;
    match name.strip_suffix(base_domain).map(|front| (front, front.strip_suffix('.'))) {
        Some(("", _)) => Ok(None),
        Some((_, Some(label))) => label.parse().map(|slug| Some(TenantKey::Slug(slug))).map_err(|_| InvalidHost),
        _ => Ok(Some(TenantKey::Domain(name))),
    }
}

/// `allowed` is an origin, `*`, or an origin with `*` for its first labels.
pub fn origin_matches(allowed: &str, origin: &str) -> bool {
    match allowed.split_once('*') {
        Some((front, back)) => origin.strip_prefix(front).is_some_and(|rest| rest.ends_with(back)),
        None => allowed == origin,
    }
}

/// For the fuzzer: panics unless the host is refused, or is exactly the name of what it resolves to.
pub fn check_host(host: &str) {
    const BASE_DOMAIN: &str = "example.com";
    let (site, rest) = split_site(host, BASE_DOMAIN);
    let Ok(key) = tenant_key(rest, BASE_DOMAIN) else { return };
    let name = match key {
        None => BASE_DOMAIN.to_owned(),
        Some(TenantKey::Slug(slug)) => format!("{}.{BASE_DOMAIN}", slug.as_str()),
        Some(TenantKey::Domain(domain)) => {
            assert!(site.is_none() && !domain.ends_with(".example.com"), "{domain} is under the base domain");
            domain
        }
        Some(other) => panic!("a host cannot name {other:?}"),
    };
    assert_eq!(normalise_host(&name).as_ref(), Some(&name));
    let written = host.split(':').next().unwrap_or_default();
    let expected = site.map_or(name.clone(), |site| format!("{site}.{name}"));
    assert!(written.strip_suffix('.').unwrap_or(written).eq_ignore_ascii_case(&expected), "{host} became {expected}");
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn key(host: &str) -> Result<Option<TenantKey>, InvalidHost> {
        tenant_key(host, "example.com")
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
            assert_eq!(key(host), Err(InvalidHost), "{host}");
        }
    }

    #[test]
    fn a_site_stands_before_a_slug_and_nowhere_else() {
        assert_eq!(split_site("Riga.acme.example.com:80", "example.com"), (Some("Riga"), "acme.example.com:80"));
        for host in ["acme.example.com.", "a.b.acme.example.com", ".acme.example.com", "a.shop.example.org"] {
            assert_eq!(split_site(host, "example.com"), (None, host));
        }
    }

    #[test]
    fn a_wildcard_origin_covers_subdomains_and_no_lookalike() {
        let covered = |origin| origin_matches("https://*.example.com", origin);
        assert!(covered("https://acme.example.com"));
        for origin in ["https://evil-example.com", "http://acme.example.com", "https://a.example.com.evil.org", "null"]
        {
            assert!(!covered(origin), "{origin}");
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
