//! Where people reach the platform. Links are never built from a request's host, which its sender chooses.

use crate::context::Identity;

/// With no slash at its end.
pub(crate) fn of_platform(identity: &Identity) -> String {
    let settings = &identity.settings;
    match &settings.access.public_url {
        Some(url) => url.origin().ascii_serialization(),
        None if settings.base_domain.rsplit('.').next() == Some("localhost") => {
            format!("{}://{}:{}", settings.router_scheme(), settings.base_domain, settings.router_listen.port())
        }
        None => format!("https://{}", settings.base_domain),
    }
}

pub fn of_tenant(identity: &Identity, slug: &str) -> String {
    of_platform(identity).replacen("://", &format!("://{slug}."), 1)
}
