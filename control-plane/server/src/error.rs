//! Turns errors into HTTP answers.

use std::{ops::Deref, time::Duration};

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use serde_json::Value;
use tenantry_api_types::error::{ErrorBody, ErrorReply};
use tenantry_catalog::{Error, ErrorKind, SqlError, audit};

pub type Result<T, E = ApiError> = std::result::Result<T, E>;

#[derive(Clone, Debug)]
pub struct ApiError {
    pub status: StatusCode,
    pub error: Error,
}

impl ApiError {
    /// For an HTTP-level error, such as a malformed body, which the layers below have no kind for.
    pub fn new(status: StatusCode, code: impl AsRef<str>, message: impl Into<String>) -> Self {
        Self::relayed(status, ErrorBody::new(code.as_ref(), message))
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { error: self.error.help(help), ..self }
    }

    /// Wraps the status and error body that a route has answered with.
    pub fn relayed(status: StatusCode, body: ErrorBody) -> Self {
        Self { status, error: Error::of(ErrorKind::Invalid, body) }
    }
}

impl Deref for ApiError {
    type Target = Error;

    fn deref(&self) -> &Error {
        &self.error
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let status = match error.kind {
            ErrorKind::Unauthenticated => StatusCode::UNAUTHORIZED,
            ErrorKind::Forbidden => StatusCode::FORBIDDEN,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::Conflict => StatusCode::CONFLICT,
            ErrorKind::RateLimited => StatusCode::TOO_MANY_REQUESTS,
            ErrorKind::JobFailed => StatusCode::FAILED_DEPENDENCY,
            ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            ErrorKind::Invalid => StatusCode::UNPROCESSABLE_ENTITY,
            ErrorKind::Internal => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self { status, error }
    }
}

impl From<SqlError> for ApiError {
    fn from(error: SqlError) -> Self {
        Error::from(error).into()
    }
}

/// For validation errors in a file that was uploaded to the console.
impl From<ErrorBody> for ApiError {
    fn from(body: ErrorBody) -> Self {
        Error::of(ErrorKind::Invalid, body).into()
    }
}

impl From<tenantry_router::Refusal> for ApiError {
    fn from(refusal: tenantry_router::Refusal) -> Self {
        Self::new(refusal.status(), refusal.code(), refusal.to_string())
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        self.log();
        let wait = Duration::from_secs(self.body.details.get("retryAfter").and_then(Value::as_u64).unwrap_or_default());
        let error = if audit::is_by_non_operator() { self.error.for_members() } else { self.error };
        tenantry_router_http::add_status_headers(
            (self.status, Json(ErrorReply { error: *error.body })).into_response(),
            wait,
        )
    }
}
