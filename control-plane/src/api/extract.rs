//! axum's extractors, failing with an [`ApiError`], and the query parameters that many routes share.

use std::{str::FromStr, time::Duration};

use axum::{
    extract::{FromRequest, FromRequestParts, Request},
    http::{StatusCode, request::Parts},
};
use serde::{Deserialize, de::DeserializeOwned};
use tenantry_api_types::{
    limits,
    paging::{Meta, Page},
};
use utoipa::IntoParams;

use super::{Charge, body};
use crate::error::{ApiError, Result};

/// A list of the most rows, from a file of the most bytes, as the command line sends it.
const MAX_LISTS_BYTES: usize = 24 << 20;

/// A JSON body, whatever `Content-Type` it came with. No body at all is `{}`.
pub struct Json<T>(pub T);

/// As [`Json`], for a larger body whose bulk is in a [`super::List`].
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
                "too_large",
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
pub struct PageQuery {
    /// How many to return. 100 if absent.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<i64>,
    /// `meta.nextCursor` of the page before.
    pub cursor: Option<String>,
}

impl PageQuery {
    pub fn limited_to(self, limit: i64) -> Self {
        Self { limit: Some(limit), ..self }
    }

    /// How many rows to fetch: one more than a page, to learn whether another follows.
    pub fn fetch(&self) -> Result<i64> {
        match self.limit.unwrap_or(100) {
            limit @ 1..=1000 => Ok(limit + 1),
            _ => Err(ApiError::invalid("bad_limit", "limit must be from 1 to 1000")),
        }
    }

    /// The cursor of a list that runs from the newest job to the oldest.
    pub fn position(&self) -> Result<i64> {
        self.cursor_or(i64::MAX)
    }

    pub fn cursor_or<T: FromStr>(&self, start: T) -> Result<T> {
        let cursor = self.cursor.as_deref().map_or(Ok(start), str::parse);
        cursor.map_err(|_| ApiError::invalid("bad_cursor", "cursor must be the nextCursor of an earlier page"))
    }

    pub fn of<T>(&self, mut data: Vec<T>, cursor: impl Fn(&T) -> String) -> Page<T> {
        let has_more = self.fetch().is_ok_and(|fetch| data.len() as i64 == fetch) && data.pop().is_some();
        Page { meta: Meta { next_cursor: data.last().filter(|_| has_more).map(cursor) }, data }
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
