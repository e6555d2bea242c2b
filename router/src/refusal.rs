use std::{borrow::Cow, fmt};

use axum::{
    Json,
    http::{HeaderValue, StatusCode, header},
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
}

impl Refusal {
    pub(crate) fn new(status: StatusCode, code: &'static str, message: impl Into<Cow<'static, str>>) -> Self {
        Self { status, code, message: message.into() }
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
        let mut response = (self.status, Json(body)).into_response();
        let (name, value) = match self.status {
            StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, "Bearer"),
            StatusCode::SERVICE_UNAVAILABLE => (header::RETRY_AFTER, "1"),
            _ => return response,
        };
        response.headers_mut().insert(name, HeaderValue::from_static(value));
        response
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
        self.respond_with(json!({ "error": { "code": self.code, "message": self.message, "details": null } }))
    }
}
