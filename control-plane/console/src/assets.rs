//! The console's style sheet, script and icon, from inside the binary.

use std::sync::LazyLock;

use axum::{Router, http::header, routing::get};

const FILES: [(&str, &str, &str); 3] = [
    ("/assets/console.css", "text/css; charset=utf-8", include_str!("../templates/console/console.css")),
    ("/assets/console.js", "text/javascript; charset=utf-8", include_str!("../templates/console/console.js")),
    ("/assets/icon.svg", "image/svg+xml", include_str!("../templates/console/icon.svg")),
];

/// Added to the assets' URLs for cache busting: browsers can cache the files and still see an upgrade.
pub static VERSION: LazyLock<String> =
    LazyLock::new(|| hex::encode(&tenantry_server::token_hash(&FILES.map(|(_, _, text)| text).concat())[..6]));

pub fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.into_iter().fold(Router::new(), |routes, (path, kind, text)| {
        let headers = [(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "max-age=3600")];
        routes.route(path, get(move || async move { (headers, text) }))
    })
}
