//! An error as HTTP.

use std::{borrow::Cow, fmt, time::Duration};

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use serde_json::json;
use tenantry_protocol::Unavailable;
use tenantry_router_core::{Reason, RouteError};

use crate::headers::add_status_headers;

/// Why a request was turned away. As a response it is `{"error": {"code", "message", "details"}}`.
#[derive(Clone, Debug)]
pub struct Refusal {
    status: StatusCode,
    code: &'static str,
    message: Cow<'static, str>,
    wait: Duration,
}

impl Refusal {
    #[doc(hidden)]
    pub fn new(status: StatusCode, code: &'static str, message: impl Into<Cow<'static, str>>) -> Self {
        Self { status, code, message: message.into(), wait: Duration::ZERO }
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
    #[doc(hidden)]
    pub fn respond_with(&self, body: serde_json::Value) -> Response {
        metrics::counter!("tenantry_refusals_total", "code" => self.code).increment(1);
        add_status_headers((self.status, Json(body)).into_response(), self.wait)
    }
}

impl From<RouteError> for Refusal {
    fn from(RouteError { reason, message }: RouteError) -> Self {
        let (status, code) = match reason {
            Reason::UnknownHost => (StatusCode::NOT_FOUND, "unknown_host"),
            Reason::InvalidToken => (StatusCode::UNAUTHORIZED, "invalid_token"),
            Reason::WrongTenant => (StatusCode::FORBIDDEN, "wrong_tenant"),
            Reason::TenantSuspended => (StatusCode::FORBIDDEN, "tenant_suspended"),
            Reason::SiteForbidden => (StatusCode::FORBIDDEN, "site_forbidden"),
            Reason::MissingPermission => (StatusCode::FORBIDDEN, "missing_permission"),
            Reason::ReadOnly => (StatusCode::FORBIDDEN, "read_only"),
            Reason::RateLimited(_) => (StatusCode::TOO_MANY_REQUESTS, "rate_limited"),
            Reason::BudgetFull | Reason::NoConnection => (StatusCode::SERVICE_UNAVAILABLE, "no_connection"),
            Reason::NoMemory => (StatusCode::SERVICE_UNAVAILABLE, "no_memory"),
            Reason::Unavailable => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
        };
        let wait = if let Reason::RateLimited(wait) = reason { wait } else { Duration::ZERO };
        Self { status, code, message, wait }
    }
}

impl From<Unavailable> for Refusal {
    fn from(cause: Unavailable) -> Self {
        RouteError::from(cause).into()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_limit_says_when_to_retry_in_whole_seconds() {
        let error = RouteError::new(Reason::RateLimited(Duration::from_millis(2100)), "slow down");
        let response = Refusal::from(error).into_response();
        assert_eq!(response.status(), StatusCode::TOO_MANY_REQUESTS);
        assert_eq!(response.headers()["retry-after"], "3");
    }
}
