//! The error of every layer below the HTTP server.

use std::time::Duration;

use serde::Serialize;
use tenantry_api_types::error::ErrorBody;
use tenantry_migrations::{Failure, Finding};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{}{}", .body.message, .cause.as_ref().map(|cause| format!(": {cause}")).unwrap_or_default())]
pub struct Error {
    pub kind: ErrorKind,
    /// For the caller.
    pub body: Box<ErrorBody>,
    /// For the log.
    cause: Option<String>,
    /// The help names a CLI command, which a tenant's members cannot run.
    help_is_for_operators: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The input breaks a rule.
    Invalid,
    Unauthenticated,
    Forbidden,
    NotFound,
    /// The input is sound, but the present state does not allow it.
    Conflict,
    RateLimited,
    JobFailed,
    /// It may work later.
    Unavailable,
    Internal,
}

/// The error codes that tenantry itself acts on. The others are only passed on, as text.
#[derive(Clone, Copy, Debug)]
pub enum Code {
    CatalogUnavailable,
    InUse,
    NoCluster,
    NoTenant,
    NotCancellable,
    NotFound,
    SlugTaken,
    TooLarge,
    WrongCode,
}

impl AsRef<str> for Code {
    fn as_ref(&self) -> &str {
        match self {
            Self::CatalogUnavailable => "catalog_unavailable",
            Self::InUse => "in_use",
            Self::NoCluster => "no_cluster",
            Self::NoTenant => "no_tenant",
            Self::NotCancellable => "not_cancellable",
            Self::NotFound => "not_found",
            Self::SlugTaken => "slug_taken",
            Self::TooLarge => "too_large",
            Self::WrongCode => "wrong_code",
        }
    }
}

impl Error {
    pub fn new(kind: ErrorKind, code: impl AsRef<str>, message: impl Into<String>) -> Self {
        Self::of(kind, ErrorBody::new(code.as_ref(), message))
    }

    pub fn of(kind: ErrorKind, body: ErrorBody) -> Self {
        Self { kind, body: Box::new(body), cause: None, help_is_for_operators: false }
    }

    pub fn invalid(code: impl AsRef<str>, message: impl ToString) -> Self {
        Self::new(ErrorKind::Invalid, code, message.to_string())
    }

    pub fn conflict(code: impl AsRef<str>, message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Conflict, code, message)
    }

    pub fn forbidden(code: impl AsRef<str>, message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Forbidden, code, message)
    }

    pub fn too_many(message: impl Into<String>, wait: Duration) -> Self {
        Self::new(ErrorKind::RateLimited, "rate_limited", message).detail("retryAfter", wait.as_secs() + 1)
    }

    /// `kind` is also the command that lists such things.
    pub fn not_found(kind: &str, name: impl std::fmt::Display) -> Self {
        Self { help_is_for_operators: true, ..Self::of(ErrorKind::NotFound, ErrorBody::not_found(kind, name)) }
    }

    /// Turns `NotFound` into `Invalid`, for something that the request's body names rather than its path.
    pub fn in_body(self) -> Self {
        if self.is(Code::NotFound) { Self { kind: ErrorKind::Invalid, ..self } } else { self }
    }

    pub fn internal(cause: impl ToString) -> Self {
        let error = Self::new(ErrorKind::Internal, "internal", "tenantry failed");
        Self { cause: Some(cause.to_string()), ..error }.help("the server's log has the cause")
    }

    /// Refuses an input for one or more faults in it.
    pub fn problems(code: &str, problems: Vec<Finding>) -> Self {
        Self::of(ErrorKind::Invalid, ErrorBody::problems(code, problems))
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help_is_for_operators: false, ..self }.detail("help", help.into())
    }

    pub fn detail(self, key: &str, value: impl Serialize) -> Self {
        Self { body: Box::new(self.body.detail(key, value)), ..self }
    }

    /// Removes help that is meant only for operators.
    pub fn for_members(mut self) -> Self {
        if self.help_is_for_operators {
            self.body.details.shift_remove("help");
        }
        self
    }

    /// Logs the internal cause, which the caller does not see.
    pub fn log(&self) {
        if let Some(cause) = &self.cause {
            tracing::error!(cause, "{}", self.body.message);
        }
    }

    pub fn is(&self, code: Code) -> bool {
        self.body.code == code.as_ref()
    }

    /// Whether the fault lies with what was asked, and not with tenantry or what it depends on.
    pub fn is_refusal(&self) -> bool {
        !matches!(self.kind, ErrorKind::Unavailable | ErrorKind::Internal)
    }
}

/// The catalog enforces its rules itself. A constraint's name is the error's code.
impl From<sqlx::Error> for Error {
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
                let unavailable = Self::new(ErrorKind::Unavailable, Code::CatalogUnavailable, message);
                metrics::counter!("tenantry_catalog_errors_total", "reason" => reason).increment(1);
                Self { cause: Some(error.to_string()), ..unavailable }.help(help).detail("reason", reason)
            }
            _ => Self::internal(error),
        }
    }
}

/// Maps a SQLSTATE to a stable reason code, a message and help.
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

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::internal(error)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { unreachable: error.is(Code::CatalogUnavailable), ..Self::new(error.to_string()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn members_are_not_told_to_run_commands_but_get_other_help() {
        let missing = Error::not_found("role", "clerk");
        assert_eq!(missing.body.help(), Some("`tenantry role list` shows what there is"));
        assert_eq!(missing.clone().in_body().for_members().body.help(), None);
        assert_eq!(missing.help("ask an admin").for_members().body.help(), Some("ask an admin"));
    }

    #[test]
    fn the_cause_of_a_failure_is_kept_from_the_caller() {
        let error = Error::from(sqlx::Error::Io(std::io::Error::other("10.0.0.7 refused")));
        assert!(error.is(Code::CatalogUnavailable) && !error.is_refusal() && error.to_string().contains("10.0.0.7"));
        assert!(!serde_json::json!(error.body).to_string().contains("10.0.0.7"));
    }
}
