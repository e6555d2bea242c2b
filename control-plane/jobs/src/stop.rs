//! Why a step did not finish.

use std::time::Duration;

use tenantry_catalog::{Code, Error, Result};
use tenantry_migrations::Failure;

/// Why a step did not finish.
#[derive(Debug)]
pub enum Stop {
    /// A permanent failure: a retry will not help.
    Failed(String),
    /// A transient failure: a retry may help.
    Trouble(String),
    /// Nothing is wrong. The step runs again after this time.
    Later(Duration),
    /// The step runs again when an operator says so.
    Pause,
    Cancelled,
    /// Another server reaches the store with this URL, and this one does not.
    Elsewhere(String),
    /// The catalog is unavailable or the lease is lost. It does not count as a failed attempt.
    Interrupted(String),
}

impl Stop {
    /// Moves a permanent failure into the inner `Result`, so that `?` passes on only the other stops.
    pub fn tolerate_failure<T>(result: Result<T, Self>) -> Result<Result<T, String>, Self> {
        match result {
            Err(Self::Failed(cause)) => Ok(Err(cause)),
            result => result.map(Ok),
        }
    }

    /// Converts it to an API error, for a request that runs a step's code outside a job.
    pub fn into_refusal(self) -> Error {
        match self {
            Self::Failed(cause) | Self::Trouble(cause) | Self::Interrupted(cause) => Error::conflict("failed", cause),
            Self::Elsewhere(store) => {
                Error::conflict("store_out_of_reach", format!("this server does not reach the store {store}"))
                    .help("ask a server that does; `tenantry store list` names them")
            }
            other => Error::internal(format!("{other:?}")),
        }
    }

    fn of(transient: bool, error: impl ToString) -> Self {
        if transient { Self::Trouble(error.to_string()) } else { Self::Failed(error.to_string()) }
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        if error.is(Code::CatalogUnavailable) {
            Self::Interrupted(error.to_string())
        } else {
            Self::Failed(error.to_string())
        }
    }
}

impl From<sqlx::Error> for Stop {
    fn from(error: sqlx::Error) -> Self {
        Error::from(error).into()
    }
}

impl From<tenantry_tenant_schema::Error> for Stop {
    fn from(error: tenantry_tenant_schema::Error) -> Self {
        match error {
            tenantry_tenant_schema::Error::LeaseLost => Self::Interrupted(error.to_string()),
            error => Self::of(error.is_transient(), error),
        }
    }
}

impl From<tenantry_ops::Error> for Stop {
    fn from(error: tenantry_ops::Error) -> Self {
        match error {
            tenantry_ops::Error::Cluster(error) => error.into(),
            error => Self::of(error.is_transient(), error),
        }
    }
}

impl From<tokio_postgres::Error> for Stop {
    fn from(error: tokio_postgres::Error) -> Self {
        tenantry_tenant_schema::Error::from(error).into()
    }
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::of(failure.is_transient(), failure)
    }
}
