//! The one error of the control plane, and its HTTP form.

use std::time::Duration;

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use serde::Serialize;
use serde_json::{Map, Value};
use tenantry_api_types::error::{ErrorBody, ErrorReply};
use tenantry_migrations::Finding;

use crate::audit;

pub type Result<T, E = ApiError> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{}{}", .body.message, .cause.as_ref().map(|cause| format!(": {cause}")).unwrap_or_default())]
pub struct ApiError {
    pub status: StatusCode,
    /// For the caller.
    pub body: Box<ErrorBody>,
    /// For the log.
    cause: Option<String>,
}

impl ApiError {
    pub fn new(status: StatusCode, code: &str, message: impl Into<String>) -> Self {
        Self::relayed(status, ErrorBody { code: code.to_owned(), message: message.into(), details: Map::new() })
    }

    /// One that a route has answered with.
    pub fn relayed(status: StatusCode, body: ErrorBody) -> Self {
        Self { status, body: Box::new(body), cause: None }
    }

    pub fn invalid(code: &str, message: impl ToString) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, code, message.to_string())
    }

    pub fn conflict(code: &str, message: impl Into<String>) -> Self {
        Self::new(StatusCode::CONFLICT, code, message)
    }

    pub fn forbidden(code: &str, message: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, code, message)
    }

    pub fn too_many(message: impl Into<String>, wait: Duration) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", message).detail("retryAfter", wait.as_secs() + 1)
    }

    /// What was not found was named in the body, so the route's own subject does exist.
    pub fn in_body(self) -> Self {
        if self.is("not_found") { Self { status: StatusCode::UNPROCESSABLE_ENTITY, ..self } } else { self }
    }

    /// `kind` is also the command that lists such things.
    pub fn not_found(kind: &str, name: impl std::fmt::Display) -> Self {
        let name: String = name.to_string().chars().take(80).collect();
        Self::new(StatusCode::NOT_FOUND, "not_found", format!("there is no {kind} {name:?}"))
            .help_for_operators(format!("`tenantry {kind} list` shows what there is"))
    }

    pub fn internal(cause: impl ToString) -> Self {
        let error = Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", "tenantry failed");
        Self { cause: Some(cause.to_string()), ..error }.help("the server's log has the cause")
    }

    /// Refuses an input for one or more faults in it. The first is the message.
    pub fn problems(code: &str, problems: Vec<Finding>) -> Self {
        let first = problems.first().map(ToString::to_string).unwrap_or_default();
        Self::invalid(code, first).detail("problems", problems)
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        self.detail("help", help.into())
    }

    /// Help that names a command, which a tenant's own people do not have.
    pub fn help_for_operators(self, help: impl Into<String>) -> Self {
        if audit::is_by_tenants_people() { self } else { self.help(help) }
    }

    pub fn detail(mut self, key: &str, value: impl Serialize) -> Self {
        self.body.details.insert(key.to_owned(), serde_json::json!(value));
        self
    }

    /// Logs what the caller is not told.
    pub fn log(&self) {
        if let Some(cause) = &self.cause {
            tracing::error!(cause, "{}", self.body.message);
        }
    }

    pub fn is(&self, code: &str) -> bool {
        self.body.code == code
    }
}

/// The catalog enforces its rules itself. A constraint's name is the error's code.
impl From<sqlx::Error> for ApiError {
    fn from(error: sqlx::Error) -> Self {
        let database = error.as_database_error();
        let state = database.and_then(|error| error.code()).unwrap_or_default();
        let taken = |code, message| Self::conflict(code, message).help("choose another");
        match (database.and_then(|error| error.constraint()), state.get(..2).unwrap_or_default()) {
            (Some(code @ "slug_taken"), _) => taken(code, "another tenant has this slug"),
            (Some(code @ "idempotency_key_taken"), _) => {
                taken(code, "this Idempotency-Key was used for another request")
            }
            (Some(code @ "cluster_name_taken"), _) => taken(code, "another cluster has this name"),
            (Some(code @ "domain_taken"), _) => taken(code, "another tenant has this domain"),
            (Some(code @ "code_taken"), _) => taken(code, "another tenant has this code"),
            (Some(code @ "site_code_taken"), _) => taken(code, "another site of this tenant has this code"),
            (Some(code @ "role_code_taken"), _) => taken(code, "another role has this code"),
            (Some(code @ "email_taken"), _) => taken(code, "another user has this email"),
            (Some(code @ "phone_taken"), _) => taken(code, "another user has this phone number"),
            (Some(code @ "operator_taken"), _) => taken(code, "another operator has this email"),
            (Some("token_name_taken"), _) => taken("name_taken", "another API token of this tenant has this name"),
            _ if state == "23503" => {
                Self::conflict("changed_meanwhile", "something that this needs has just been removed").help("try again")
            }
            (Some("router_tokens_pkey"), _) => taken("name_taken", "another router token has this name"),
            _ if state == "22021" || state == "22P05" => {
                Self::invalid("invalid_text", "text may not hold the character NUL")
            }
            _ if state == "22008" => {
                Self::invalid("bad_time", "a time is out of range: write one such as 2026-01-31T00:00:00Z")
            }
            (_, class)
                if matches!(class, "08" | "25" | "28" | "40" | "53" | "57" | "58")
                    || state == "55P03"
                    || matches!(
                        error,
                        sqlx::Error::Io(_) | sqlx::Error::Tls(_) | sqlx::Error::PoolTimedOut | sqlx::Error::PoolClosed
                    ) =>
            {
                let (reason, message, help) = catalog_trouble(&state);
                let unavailable = Self::new(StatusCode::SERVICE_UNAVAILABLE, "catalog_unavailable", message);
                metrics::counter!("tenantry_catalog_errors_total", "reason" => reason).increment(1);
                Self { cause: Some(error.to_string()), ..unavailable }.help(help).detail("reason", reason)
            }
            _ => Self::internal(error),
        }
    }
}

/// Why the catalog cannot do what it was asked, by the SQLSTATE: a name that does not change, the message and the help.
fn catalog_trouble(state: &str) -> (&'static str, &'static str, &'static str) {
    match state {
        "25006" => (
            "read_only",
            "the catalog is read-only",
            "promote its server, turn default_transaction_read_only off, or point TENANTRY_CATALOG_URL at the primary",
        ),
        "53100" => ("disk_full", "the catalog's disk is full", "make room on its PostgreSQL server, and try again"),
        "53200" => ("out_of_memory", "the catalog is out of memory", "check its PostgreSQL server, and try again"),
        "53300" => (
            "too_many_connections",
            "the catalog takes no more connections",
            "raise its max_connections, or lower TENANTRY_CATALOG_CONNECTIONS",
        ),
        "40P01" => ("deadlock", "the catalog has ended this change, which was in a deadlock with another", "try again"),
        "40001" | "55P03" => ("conflict", "another change in the catalog was in the way", "try again"),
        "57014" => ("timeout", "the catalog has cancelled a statement", "check its statement_timeout, and try again"),
        "28000" | "28P01" => {
            ("login_refused", "the catalog refuses tenantry's login", "check TENANTRY_CATALOG_URL and pg_hba.conf")
        }
        "58030" => {
            ("io_error", "the catalog cannot read or write its files", "check the disk of its PostgreSQL server")
        }
        _ => ("unavailable", "the catalog is unavailable", "check its PostgreSQL server, and try again"),
    }
}

impl From<tenantry_router::Refusal> for ApiError {
    fn from(refusal: tenantry_router::Refusal) -> Self {
        Self::new(refusal.status(), refusal.code(), refusal.to_string())
    }
}

impl From<tokio::task::JoinError> for ApiError {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::internal(error)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        self.log();
        let wait = Duration::from_secs(self.body.details.get("retryAfter").and_then(Value::as_u64).unwrap_or_default());
        tenantry_router::internal::with_advice(
            (self.status, Json(ErrorReply { error: *self.body })).into_response(),
            wait,
        )
    }
}
