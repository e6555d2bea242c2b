//! The forms of a successful answer.

use std::convert::Infallible;

use axum::{
    Json,
    body::Body,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use futures_util::{Stream, StreamExt};
use serde::{Deserialize, Serialize};
use tenantry_api_types::paging::Page;
use tenantry_jobs::Outcome;
use utoipa::ToSchema;

use crate::error::ApiError;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Data<T> {
    pub data: T,
}

impl<T> From<T> for Data<T> {
    fn from(data: T) -> Self {
        Self { data }
    }
}

impl<T: Serialize> IntoResponse for Data<T> {
    fn into_response(self) -> Response {
        // Some answers hold a password or a token.
        ([(header::CACHE_CONTROL, "no-store")], Json(self)).into_response()
    }
}

pub type Paged<T> = Json<Page<T>>;

/// The answer to a request that starts a job: this status once the job is done, or else 202 and the job.
pub struct JobReply<T>(pub StatusCode, pub Outcome<T>);

impl<T> From<Outcome<T>> for JobReply<T> {
    fn from(outcome: Outcome<T>) -> Self {
        Self(StatusCode::OK, outcome)
    }
}

impl<T: Serialize> IntoResponse for JobReply<T> {
    fn into_response(self) -> Response {
        match self.1 {
            Outcome::Done(data) => (self.0, Data { data }).into_response(),
            Outcome::Pending(job) => {
                (StatusCode::ACCEPTED, [(header::LOCATION, format!("/v1/jobs/{}", job.id))], Data::from(job))
                    .into_response()
            }
        }
    }
}

/// An answer of one JSON value a line.
pub(crate) fn lines(chunks: impl Stream<Item = String> + Send + 'static) -> Response {
    ([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(chunks.map(Ok::<_, Infallible>)))
        .into_response()
}

pub(crate) async fn bad_method() -> ApiError {
    ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "bad_method", "this route has no such method")
}
