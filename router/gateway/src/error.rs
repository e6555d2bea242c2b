//! Errors as PostgreSQL's clients get them.

use std::borrow::Cow;

use tenantry_protocol::Unavailable;
use tenantry_router_core::{Reason, RouteError};

use crate::message::Output;

pub(crate) const CHOOSE_HINT: &str = "Choose one with SET LOCAL tenantry.tenant = 'SLUG', after BEGIN.";
/// Where PostgreSQL reports that a prepared statement's columns have changed. Drivers look for this name.
pub(crate) const STALE_PLAN_ROUTINE: &str = "RevalidateCachedQuery";

#[derive(Debug)]
pub(crate) struct SqlError {
    pub code: &'static str,
    pub message: Cow<'static, str>,
    /// A further field, by its type.
    extra: Option<(u8, &'static str)>,
}

/// Why the handling of a message ends early.
#[derive(Debug)]
pub(crate) enum Stop {
    /// The statement fails, and the connection goes on.
    Error(Box<SqlError>),
    /// The same, and the client has the error already.
    Reported,
    /// The connection ends with this error.
    Fatal(Box<SqlError>),
    /// The connection ends, and there is nothing to say or nobody to say it to.
    Closed,
}

pub(crate) type Result<T = (), E = Stop> = std::result::Result<T, E>;

impl SqlError {
    pub(crate) fn new(code: &'static str, message: impl Into<Cow<'static, str>>) -> Self {
        Self { code, message: message.into(), extra: None }
    }

    pub(crate) fn hint(self, hint: &'static str) -> Self {
        Self { extra: Some((b'H', hint)), ..self }
    }

    pub(crate) fn fatal(self) -> Stop {
        Stop::Fatal(self.into())
    }

    pub(crate) fn no_tenant() -> Self {
        Self::new("42501", "no tenant is chosen").hint(CHOOSE_HINT)
    }

    pub(crate) fn aborted() -> Self {
        Self::new("25P02", "current transaction is aborted, commands ignored until end of transaction block")
    }

    pub(crate) fn stale_plan() -> Self {
        Self {
            extra: Some((b'R', STALE_PLAN_ROUTINE)),
            ..Self::new("0A000", "cached plan must not change result type")
        }
    }

    /// `severity` is `WARNING`, `ERROR` or `FATAL`.
    pub(crate) fn write(&self, severity: &str, output: &mut Output) {
        if severity != "WARNING" {
            error_counter(self.code).increment(1);
        }
        let fields = [(b'S', severity), (b'V', severity), (b'C', self.code), (b'M', &self.message)];
        let fields = fields.into_iter().chain(self.extra).map(|(kind, text)| (kind, text.as_bytes()));
        output.report(if severity == "WARNING" { b'N' } else { b'E' }, fields);
    }
}

pub(crate) fn error_counter(code: &'static str) -> metrics::Counter {
    metrics::counter!("tenantry_gateway_errors_total", "sqlstate" => code)
}

pub(crate) fn violation(message: impl Into<Cow<'static, str>>) -> Stop {
    SqlError::new("08P01", message).fatal()
}

/// A client's text, as an error may repeat it.
pub(crate) fn shown(text: impl AsRef<[u8]>) -> String {
    String::from_utf8_lossy(text.as_ref()).chars().filter(|sign| !sign.is_control()).take(100).collect()
}

impl From<RouteError> for SqlError {
    fn from(error: RouteError) -> Self {
        let code = match error.reason {
            Reason::UnknownHost => "3D000",
            Reason::InvalidToken | Reason::TenantSuspended => "28000",
            Reason::WrongTenant | Reason::SiteForbidden | Reason::MissingPermission => "42501",
            Reason::ReadOnly => "25006",
            Reason::RateLimited(_) => "53400",
            Reason::BudgetFull => "53300",
            Reason::NoConnection | Reason::Unavailable => "57P03",
            Reason::NoMemory => "53200",
        };
        Self::new(code, error.message)
    }
}

impl From<SqlError> for Stop {
    fn from(error: SqlError) -> Self {
        Self::Error(error.into())
    }
}

impl From<RouteError> for Stop {
    fn from(error: RouteError) -> Self {
        SqlError::from(error).into()
    }
}

impl From<Unavailable> for Stop {
    fn from(cause: Unavailable) -> Self {
        RouteError::from(cause).into()
    }
}

impl From<std::io::Error> for Stop {
    fn from(_: std::io::Error) -> Self {
        Self::Closed
    }
}
