//! The headers of every HTML page, in the console and under `/account`.

use axum::http::{HeaderName, header};

/// Scripts and requests stay with the page's own origin. `looks` names the sources of its styles and images.
pub fn guarding(looks: &str) -> [(HeaderName, String); 4] {
    let policy = format!(
        "default-src 'none'; script-src 'self'; {looks}; connect-src 'self'; form-action 'self'; base-uri 'none'; \
         frame-ancestors 'none'"
    );
    [
        (header::CONTENT_SECURITY_POLICY, policy),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff".into()),
        // A link's token must not reach a logo's server.
        (header::REFERRER_POLICY, "same-origin".into()),
        (header::CACHE_CONTROL, "no-store".into()),
    ]
}
