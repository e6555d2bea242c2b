//! Failures in PostgREST's form: `{"code", "message", "details", "hint"}`.

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use serde::Serialize;
use serde_json::json;
use tenantry_tenant_schema::explain;

use super::sql::{Action, BODY};
use crate::Refusal;

#[derive(Debug)]
pub(super) enum RestError {
    Refused(Refusal),
    Failed(StatusCode, Box<Fault>),
}

#[derive(Debug, Serialize)]
pub(super) struct Fault {
    code: String,
    message: String,
    details: Option<String>,
    hint: Option<String>,
}

impl RestError {
    pub(super) fn new(status: StatusCode, code: &str, message: impl Into<String>) -> Self {
        Self::Failed(
            status,
            Box::new(Fault { code: code.to_owned(), message: message.into(), details: None, hint: None }),
        )
    }

    pub(super) fn bad_query(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "PGRST100", message)
    }

    pub(super) fn unsupported(what: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "PGRST127", format!("{what} is not supported"))
    }

    pub(super) fn no_table(table: &str) -> Self {
        let shown: String = table.chars().take(80).collect();
        Self::new(StatusCode::NOT_FOUND, "PGRST205", format!("Could not find the table '{shown}'"))
    }

    pub(super) fn from_postgres(error: &tokio_postgres::Error, table: &str, action: &Action) -> Self {
        let Some(db) = error.as_db_error().filter(|db| !db.code().code().starts_with("57P")) else {
            tracing::warn!(cause = explain(error), "lost a tenant's connection");
            return Refusal::no_connection("the connection to the tenant's database was lost").into();
        };
        let (code, message) = (db.code().code(), db.message());
        // With no context, it is our statement that names something missing, and not a trigger's.
        if db.where_().is_none() {
            let is_named = |name: &&str| {
                message.contains(&format!("\"{name}\" of ")) || message.contains(&format!("{BODY}.{name} "))
            };
            let columns =
                action.body().iter().flat_map(|body| &body.columns).map(|column| column.as_str()).collect::<Vec<_>>();
            match (code, columns.into_iter().find(is_named)) {
                ("42P01", _) => return Self::no_table(table),
                ("42704" | "42809", _) if message.contains(&format!("{table}\"")) => return Self::no_table(table),
                ("42703", Some(column)) => {
                    return Self::new(
                        StatusCode::BAD_REQUEST,
                        "PGRST204",
                        format!("Could not find the '{column}' column of '{table}'"),
                    );
                }
                _ => {}
            }
        }
        let (details, hint) = (db.detail().map(str::to_owned), db.hint().map(str::to_owned));
        Self::Failed(
            status_of(code),
            Box::new(Fault { code: code.to_owned(), message: message.to_owned(), details, hint }),
        )
    }
}

fn status_of(sqlstate: &str) -> StatusCode {
    match (sqlstate, sqlstate.get(..2).unwrap_or_default()) {
        ("23503" | "23505", _) => StatusCode::CONFLICT,
        ("25006", _) => StatusCode::METHOD_NOT_ALLOWED,
        ("42883" | "42P01", _) => StatusCode::NOT_FOUND,
        ("42501", _) | (_, "0L" | "0P" | "28") => StatusCode::FORBIDDEN,
        ("P0001", _) => StatusCode::BAD_REQUEST,
        ("53400" | "42P17", _)
        | (_, "09" | "25" | "2D" | "38" | "39" | "3B" | "40" | "54" | "55" | "57" | "58" | "F0" | "HV" | "P0" | "XX") => {
            StatusCode::INTERNAL_SERVER_ERROR
        }
        (_, "08" | "53") => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::BAD_REQUEST,
    }
}

impl From<Refusal> for RestError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl IntoResponse for RestError {
    fn into_response(self) -> Response {
        match self {
            Self::Failed(status, fault) => (status, Json(fault)).into_response(),
            Self::Refused(refusal) => {
                let code = match refusal.code() {
                    "invalid_token" => "PGRST301",
                    "missing_token" => "PGRST302",
                    "no_connection" => "PGRST003",
                    ours => ours,
                };
                refusal.respond_with(
                    json!({ "code": code, "message": refusal.to_string(), "details": null, "hint": null }),
                )
            }
        }
    }
}
