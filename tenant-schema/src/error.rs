use tokio_postgres::error::SqlState;

/// Why work on a cluster failed. No variant holds a password.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    BadUrl(String),
    #[error("cannot reach PostgreSQL at {address}: {cause}")]
    Unreachable { address: String, cause: String },
    #[error("TLS with PostgreSQL at {address} failed: {cause}")]
    Tls { address: String, cause: String },
    #[error("PostgreSQL at {address} is read-only: {cause}")]
    ReadOnly { address: String, cause: &'static str },
    #[error("{}", explain(.0))]
    Postgres(#[from] tokio_postgres::Error),
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Busy(String),
    #[error("another process has taken this work over")]
    LeaseLost,
}

impl Error {
    pub fn code(&self) -> Option<&SqlState> {
        match self {
            Self::Postgres(error) => error.code(),
            _ => None,
        }
    }

    /// Whether a retry may succeed without an operator's help.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Unreachable { .. } | Self::ReadOnly { .. } | Self::Busy(_) | Self::LeaseLost => true,
            Self::BadUrl(_) | Self::Tls { .. } | Self::Refused(_) => false,
            // Lost connections, deadlocks, exhausted resources, shutdowns, a server that is no longer the primary,
            // busy objects and lock timeouts.
            Self::Postgres(error) => error.code().is_none_or(|state| {
                let code = state.code();
                matches!(&code[..2], "08" | "40" | "53" | "57") || matches!(code, "25006" | "55006" | "55P03")
            }),
        }
    }
}

/// The server's error message. The driver's `Display` says only "db error".
pub fn explain(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(db), _) => match db.detail() {
            Some(detail) => format!("{} ({detail})", db.message()),
            None => db.message().to_owned(),
        },
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}
