//! What must hold of the parsers for any input. The targets in `tests/fuzz` search for one that breaks it.

use crate::{
    directory::TenantKey,
    host::{normalise_host, split_site, tenant_key},
    rest::query::{Node, Query, pairs},
};

const BASE_DOMAIN: &str = "example.com";

/// A host is refused, or it is exactly the name of what it resolves to.
pub fn check_host(host: &str) {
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

/// A query string is refused, or each filter in it is kept, however it is percent-encoded.
pub fn check_query_string(text: &str) {
    fn conditions(node: &Node) -> usize {
        node.conditions.len() + node.embeds().map(|embed| conditions(&embed.node)).sum::<usize>()
    }
    let Ok(parameters) = pairs(text) else { return };
    let Ok(query) = Query::parse(&parameters) else { return };
    let filters = parameters.iter().filter(|(key, _)| {
        !matches!(key.as_ref(), "select" | "columns" | "on_conflict")
            && !matches!(key.rsplit('.').next(), Some("order" | "limit" | "offset"))
    });
    assert!((filters.count()..=parameters.len()).contains(&conditions(&query.root)), "{query:?}");
    let encoded = form_urlencoded::Serializer::new(String::new()).extend_pairs(&parameters).finish();
    assert_eq!(pairs(&encoded).and_then(|again| Query::parse(&again)).ok(), Some(query));
}
