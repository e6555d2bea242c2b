//! tenantry's router listener, which signs people in and knows their companies.

use std::{net::SocketAddr, time::Duration};

use axum::{
    body::Bytes,
    extract::{ConnectInfo, State},
    http::{HeaderMap, Method, StatusCode, Uri, header},
};
use serde::{Deserialize, de::DeserializeOwned};

use crate::{App, error::Result};

#[derive(Clone)]
pub struct Platform {
    http: reqwest::Client,
    url: String,
    pub(crate) base_domain: String,
}

fn only(headers: &HeaderMap, names: &[&str]) -> HeaderMap {
    let kept = headers.iter().filter(|(name, _)| names.contains(&name.as_str()));
    kept.map(|(name, value)| (name.clone(), value.clone())).collect()
}

impl Platform {
    pub fn new(url: &str, base_domain: &str) -> reqwest::Result<Self> {
        let http = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        let http = http.timeout(Duration::from_secs(30)).build()?;
        Ok(Self { http, url: url.trim_end_matches('/').to_owned(), base_domain: base_domain.to_owned() })
    }

    /// Reads `/auth/v1/<route>` as the sender of a request. `None` if it is not for them.
    pub(crate) async fn ask<T: DeserializeOwned>(&self, route: &str, headers: &HeaderMap) -> Result<Option<T>> {
        #[derive(Deserialize)]
        struct Answer<T> {
            data: Option<T>,
        }
        let request = self.http.get(format!("{}/auth/v1/{route}", self.url));
        let response = request.headers(only(headers, &["host", "cookie", "authorization"])).send().await?;
        if matches!(response.status(), StatusCode::FORBIDDEN | StatusCode::NOT_FOUND) {
            return Ok(None);
        }
        Ok(response.error_for_status()?.json::<Answer<T>>().await?.data)
    }
}

/// Cookies are bound to a host, so sign-in must answer on ours. In production a reverse proxy can do this instead.
pub(crate) async fn pass_on(
    State(App { platform, .. }): State<App>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Result<(StatusCode, HeaderMap, Bytes)> {
    // Not `X-Forwarded-*`, which tenantry would believe if it trusts us as a proxy.
    let passed = ["host", "cookie", "authorization", "content-type", "origin", "sec-fetch-site", "user-agent"];
    let url = format!("{}{}", platform.url, uri.path_and_query().map_or("/", |path| path.as_str()));
    let request = platform.http.request(method, url).headers(only(&headers, &passed));
    let response = request.header("x-forwarded-for", peer.ip().to_string()).body(body).send().await?;
    let (status, mut headers) = (response.status(), response.headers().clone());
    headers.remove(header::TRANSFER_ENCODING);
    headers.remove(header::CONNECTION);
    Ok((status, headers, response.bytes().await?))
}
