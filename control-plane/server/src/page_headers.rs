//! The headers of every HTML page, in the console and under `/account`.

use axum::http::{HeaderName, header};

/// Security headers that limit scripts and requests to the page's origin. `looks` is the CSP for styles and images.
pub fn security_headers(looks: &str) -> [(HeaderName, String); 4] {
    let policy = format!(
        "default-src 'none'; script-src 'self'; {looks}; connect-src 'self'; form-action 'self'; base-uri 'none'; \
         frame-ancestors 'none'"
    );
    [
        (header::CONTENT_SECURITY_POLICY, policy),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff".into()),
        // A token in the page's URL must not leak to the logo's server in `Referer`.
        (header::REFERRER_POLICY, "same-origin".into()),
        (header::CACHE_CONTROL, "no-store".into()),
    ]
}
