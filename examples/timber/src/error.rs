//! Errors, in the form that tenantry's own have, so that the browser has one kind to show.

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use serde_json::json;
use tenantry_router::{Refusal, tokio_postgres};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug)]
pub(crate) enum Error {
    Refused(Refusal),
    /// The person can put it right.
    Invalid(&'static str),
    /// For the log only.
    Failed(String),
}

pub(crate) fn ensure(holds: bool, otherwise: &'static str) -> Result<()> {
    holds.then_some(()).ok_or(Error::Invalid(otherwise))
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// The database enforces the rules, and a constraint's name chooses the words.
impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(cause) = error.as_db_error() else { return Self::Failed(error.to_string()) };
        Self::Invalid(match cause.constraint() {
            Some("dimensions") => "write each dimension in whole millimetres, or as a range such as 40-50",
            Some("pieces_counted") => "write the pieces as a whole number, or as -",
            Some("volume_known") => "enter the volume, since a range or uncounted pieces do not give it",
            Some("reason_given") => "give a reason, of at most 500 characters",
            _ if cause.code().code().starts_with("22") => "a value is malformed or too large",
            _ => return Self::Failed(cause.message().to_owned()),
        })
    }
}

impl From<reqwest::Error> for Error {
    fn from(error: reqwest::Error) -> Self {
        Self::Failed(format!("tenantry's router listener: {}", error.without_url()))
    }
}

impl From<askama::Error> for Error {
    fn from(error: askama::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let (status, code, message) = match self {
            Self::Refused(refusal) => return refusal.into_response(),
            Self::Invalid(message) => (StatusCode::UNPROCESSABLE_ENTITY, "invalid", message),
            Self::Failed(cause) => {
                tracing::error!(cause, "a request failed");
                (StatusCode::INTERNAL_SERVER_ERROR, "failed", "something went wrong; try again")
            }
        };
        (status, Json(json!({ "error": { "code": code, "message": message } }))).into_response()
    }
}
