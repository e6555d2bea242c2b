//! The rows of an insert or an update.

use std::{collections::BTreeMap, time::Duration};

use axum::http::StatusCode;
use serde::de::IgnoredAny;
use tenantry_tenant_schema::Ident;

use super::RestError;

const MAX_BODY_BYTES: usize = 10 << 20;
const READ_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_DEPTH: usize = 100;

/// Only the keys are read here. PostgreSQL gets the text as it came, so no number loses a digit.
type Keys = BTreeMap<String, IgnoredAny>;

#[derive(Debug)]
pub(super) struct Body {
    /// Always an array of objects.
    pub json: String,
    pub rows: usize,
    pub columns: Vec<Ident>,
}

fn invalid(message: impl std::fmt::Display) -> RestError {
    RestError::new(StatusCode::BAD_REQUEST, "PGRST102", message.to_string())
}

impl Body {
    pub(super) async fn read(body: axum::body::Body, columns: Option<Vec<Ident>>) -> Result<Self, RestError> {
        let bytes = tokio::time::timeout(READ_TIMEOUT, axum::body::to_bytes(body, MAX_BODY_BYTES)).await;
        let bytes = bytes
            .map_err(|_| {
                RestError::new(StatusCode::REQUEST_TIMEOUT, "PGRST102", "the body did not arrive within 30 s")
            })?
            .map_err(|_| {
                RestError::new(
                    StatusCode::PAYLOAD_TOO_LARGE,
                    "PGRST102",
                    "the body is over 10 MB; send fewer rows at a time",
                )
            })?;
        let text = std::str::from_utf8(&bytes).map_err(|_| invalid("the body is not UTF-8"))?;
        let text = text.trim_start_matches('\u{feff}').trim();
        if is_too_deep(text) {
            return Err(invalid(format_args!("the body is nested more than {MAX_DEPTH} levels deep")));
        }
        let (json, rows) = match text.starts_with('[') {
            true => (text.to_owned(), serde_json::from_str::<Vec<Keys>>(text)),
            false => (format!("[{text}]"), serde_json::from_str(text).map(|row| vec![row])),
        };
        let rows =
            rows.map_err(|error| invalid(format_args!("the body must be a JSON object or an array of them: {error}")))?;
        let columns = match (columns, rows.first()) {
            (Some(columns), _) => columns,
            (None, Some(first)) if rows.iter().any(|row| !row.keys().eq(first.keys())) => {
                return Err(invalid("All object keys must match"));
            }
            (None, first) => first
                .into_iter()
                .flat_map(Keys::keys)
                .map(|key| Ident::new(key).map_err(invalid))
                .collect::<Result<_, _>>()?,
        };
        Ok(Self { json, rows: rows.len(), columns })
    }
}

/// serde_json does not count the depth of values that it skips.
fn is_too_deep(json: &str) -> bool {
    let (mut depth, mut in_string, mut escaped) = (0usize, false, false);
    json.bytes().any(|byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > MAX_DEPTH
    })
}
