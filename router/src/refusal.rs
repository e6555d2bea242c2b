use std::{borrow::Cow, fmt, time::Duration};

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use serde_json::json;

use crate::directory::Unavailable;

/// Why a request was turned away. As a response it is `{"error": {"code", "message", "details"}}`.
#[derive(Clone, Debug)]
pub struct Refusal {
    status: StatusCode,
    code: &'static str,
    message: Cow<'static, str>,
    wait: Duration,
}

impl Refusal {
    pub(crate) fn new(status: StatusCode, code: &'static str, message: impl Into<Cow<'static, str>>) -> Self {
        Self { status, code, message: message.into(), wait: Duration::ZERO }
    }

    pub(crate) fn too_many(message: String, wait: Duration) -> Self {
        Self { wait, ..Self::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", message) }
    }

    pub(crate) fn wrong_tenant() -> Self {
        Self::new(StatusCode::FORBIDDEN, "wrong_tenant", "the token is for another tenant")
    }

    pub(crate) fn read_only() -> Self {
        Self::new(StatusCode::FORBIDDEN, "read_only", "the token is read-only")
    }

    pub(crate) fn invalid_token(message: &'static str) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "invalid_token", message)
    }

    pub(crate) fn unknown_host(message: String) -> Self {
        Self::new(StatusCode::NOT_FOUND, "unknown_host", message)
    }

    pub(crate) fn no_connection(message: &'static str) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "no_connection", message)
    }

    pub(crate) fn none_free() -> Self {
        Self::no_connection("no connection became free in time; try again")
    }

    /// The HTTP status.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// A name for the reason that does not change, such as `unknown_host`.
    pub fn code(&self) -> &'static str {
        self.code
    }

    /// The status and the headers that go with it, around a body of the caller's choice.
    pub(crate) fn respond_with(&self, body: serde_json::Value) -> Response {
        metrics::counter!("tenantry_refusals_total", "code" => self.code).increment(1);
        crate::http::with_advice((self.status, Json(body)).into_response(), self.wait)
    }
}

/// The cause is for the operator's log, not for the caller.
impl From<Unavailable> for Refusal {
    fn from(cause: Unavailable) -> Self {
        tracing::warn!(%cause, "the control plane is unavailable");
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", "the tenant cannot be looked up right now; try again")
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Refusal {}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        self.respond_with(json!({ "error": { "code": self.code, "message": self.message, "details": {} } }))
    }
}
