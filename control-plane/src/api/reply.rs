//! The forms of a successful answer.

use axum::{
    Json,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use tenantry_api_types::{jobs::Job, paging::Page};
use utoipa::ToSchema;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Data<T> {
    pub data: T,
}

/// The answer to a request that starts a job.
pub enum Outcome<T> {
    Done(StatusCode, T),
    /// 202, because the job is taking long.
    Pending(Box<Job>),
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

impl<T: Serialize> IntoResponse for Outcome<T> {
    fn into_response(self) -> Response {
        match self {
            Self::Done(status, data) => (status, Data { data }).into_response(),
            Self::Pending(job) => {
                (StatusCode::ACCEPTED, [(header::LOCATION, format!("/v1/jobs/{}", job.id))], Data::from(job))
                    .into_response()
            }
        }
    }
}

pub type Paged<T> = Json<Page<T>>;
