use std::{fmt::Display, io};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Cluster(#[from] tenantry_tenant_schema::Error),
    /// Trying again will not help.
    #[error("{0}")]
    Failed(String),
    /// Trying again may work.
    #[error("{0}")]
    Interrupted(String),
}

impl Error {
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Cluster(error) => error.is_transient(),
            Self::Failed(_) => false,
            Self::Interrupted(_) => true,
        }
    }

    /// For `map_err`: says what could not be done.
    pub(crate) fn cannot(action: impl Display) -> impl FnOnce(io::Error) -> Self {
        move |error| Self::Failed(format!("cannot {action}: {error}"))
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Cluster(error.into())
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::Failed(error.to_string())
    }
}
