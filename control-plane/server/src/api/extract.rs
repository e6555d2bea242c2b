//! axum's extractors, failing with an [`ApiError`], and the query parameters that many routes share.

use std::time::Duration;

use axum::{
    extract::{FromRequest, FromRequestParts, Request},
    http::{HeaderMap, StatusCode, request::Parts},
};
use serde::{Deserialize, de::DeserializeOwned};
use tenantry_api_types::limits;
use tenantry_catalog::Code;
use utoipa::IntoParams;

use super::{Charge, body};
use crate::error::{ApiError, Result};

/// Enough for the largest import that the command line can send.
const MAX_LISTS_BYTES: usize = 24 << 20;

/// A JSON body, whatever `Content-Type` it came with. No body at all is `{}`.
pub struct Json<T>(pub T);

/// As [`Json`], for a larger body that consists mostly of a `List`.
pub struct Lists<T>(pub T);

pub struct Path<T>(pub T);

pub struct Query<T>(pub T);

impl<S: Sync, T: DeserializeOwned + Send + 'static> FromRequest<S> for Json<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        let limit = body::limit(request.extensions());
        json(request, limit, limits::require_few_values).await.map(Self)
    }
}

impl<S: Sync, T: DeserializeOwned + Send + 'static> FromRequest<S> for Lists<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        json(request, MAX_LISTS_BYTES, |_| Ok(())).await.map(Self)
    }
}

async fn json<T: DeserializeOwned + Send + 'static>(
    request: Request,
    limit: usize,
    check: fn(&[u8]) -> Result<(), String>,
) -> Result<T> {
    let charge = Charge::of(request.extensions());
    let data = charge.read(request.into_body(), limit, body::json_cost).await?;
    let size = data.len();
    let parser = move || {
        let json = data.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&data);
        check(json).map_err(|problem| {
            ApiError::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                Code::TooLarge,
                format!("the body is too large: it has {problem}"),
            )
        })?;
        let parsed = axum::Json::from_bytes(if json.is_empty() { b"{}" } else { json });
        // An error may repeat a value of any size.
        parsed.map(|json| json.0).map_err(|rejection| {
            ApiError::new(rejection.status(), "bad_json", format!("{:.2000}", rejection.body_text()))
        })
    };
    charge.parse(size, parser).await
}

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Path<T> {
    type Rejection = ApiError;

    async fn from_request_parts(request: &mut Parts, state: &S) -> Result<Self> {
        let path = axum::extract::Path::from_request_parts(request, state).await;
        path.map(|path| Self(path.0))
            .map_err(|rejection| ApiError::new(StatusCode::BAD_REQUEST, "bad_path", rejection.body_text()))
    }
}

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self> {
        let query = axum::extract::Query::try_from_uri(&request.uri);
        query
            .map(|query| Self(query.0))
            .map_err(|rejection| ApiError::new(StatusCode::BAD_REQUEST, "bad_query", rejection.body_text()))
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct WaitQuery {
    /// Wait up to this long for it to end, and at most 30 seconds.
    #[serde(rename = "waitMs")]
    wait_ms: Option<u64>,
}

impl WaitQuery {
    pub fn duration(&self) -> Duration {
        Duration::from_millis(self.wait_ms.unwrap_or(0).min(30_000))
    }
}

/// The bearer token, or the empty string.
pub fn bearer(headers: &HeaderMap) -> &str {
    tenantry_router_http::bearer(headers).unwrap_or_default()
}
