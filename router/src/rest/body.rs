//! The rows of an insert or an update, or a function's arguments.

use std::{collections::BTreeMap, time::Duration};

use axum::http::{HeaderMap, StatusCode, header};
use serde::de::IgnoredAny;
use serde_json::Value;
use tenantry_tenant_schema::Ident;

use super::RestError;

const MAX_BODY_BYTES: usize = 10 << 20;
/// As JSON, each row of a CSV body repeats the names of the columns.
const MAX_EXPANDED_BYTES: usize = 64 << 20;
const READ_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_DEPTH: usize = 100;

/// Only the keys are read here. PostgreSQL gets the text as it came, so no number loses a digit.
type Keys = BTreeMap<String, IgnoredAny>;

/// What should be JSON, nested no deeper than the limit.
#[derive(Default)]
pub(super) struct Body(String);

pub(crate) struct Rows {
    /// Always an array of objects.
    pub json: String,
    pub count: usize,
    pub columns: Vec<Ident>,
}

pub(crate) struct Arguments {
    pub json: String,
    /// `None` unless it is an object.
    pub keys: Option<Vec<String>>,
}

fn invalid(message: impl std::fmt::Display) -> RestError {
    RestError::new(StatusCode::BAD_REQUEST, "PGRST102", message.to_string())
}

fn too_large(what: &str) -> RestError {
    RestError::new(
        StatusCode::PAYLOAD_TOO_LARGE,
        "PGRST102",
        format!("the body is over {what}; send fewer rows at a time"),
    )
}

impl Body {
    /// Any type but CSV is read as JSON, since `curl -d` calls its JSON a form.
    pub(super) async fn read(body: axum::body::Body, headers: &HeaderMap) -> Result<Self, RestError> {
        let late = |_| RestError::new(StatusCode::REQUEST_TIMEOUT, "PGRST102", "the body did not arrive within 30 s");
        let bytes = tokio::time::timeout(READ_TIMEOUT, axum::body::to_bytes(body, MAX_BODY_BYTES)).await;
        let bytes = bytes.map_err(late)?.map_err(|_| too_large("10 MB"))?;
        let text = std::str::from_utf8(&bytes).map_err(|_| invalid("the body is not UTF-8"))?;
        let text = text.trim_start_matches('\u{feff}');
        if headers
            .get(header::CONTENT_TYPE)
            .is_some_and(|kind| kind.as_bytes().to_ascii_lowercase().starts_with(b"text/csv"))
        {
            return csv_as_json(text).map(Self);
        }
        if is_too_deep(text) {
            return Err(invalid(format_args!("the body is nested more than {MAX_DEPTH} levels deep")));
        }
        Ok(Self(text.trim().to_owned()))
    }

    /// `columns` are the keys that count. Without them, every row must have the same.
    pub(super) fn rows(&self, columns: Option<&[Ident]>) -> Result<Rows, RestError> {
        let text = &self.0;
        let (json, rows) = match text.starts_with('[') {
            true => (text.clone(), serde_json::from_str::<Vec<Keys>>(text)),
            false => (format!("[{text}]"), serde_json::from_str(text).map(|row| vec![row])),
        };
        let rows =
            rows.map_err(|error| invalid(format_args!("the body must be a JSON object or an array of them: {error}")))?;
        let columns = match (columns, rows.first()) {
            (Some(columns), _) => columns.to_vec(),
            (None, Some(first)) if rows.iter().any(|row| !row.keys().eq(first.keys())) => {
                return Err(invalid("All object keys must match"));
            }
            (None, first) => first
                .into_iter()
                .flat_map(Keys::keys)
                .map(|key| Ident::new(key).map_err(invalid))
                .collect::<Result<_, _>>()?,
        };
        Ok(Rows { json, count: rows.len(), columns })
    }

    pub(super) fn arguments(&self) -> Result<Arguments, RestError> {
        let json = if self.0.is_empty() { "{}" } else { &self.0 };
        let keys = match json.starts_with('{') {
            true => serde_json::from_str::<Keys>(json).map(|keys| Some(keys.into_keys().collect())),
            false => serde_json::from_str::<IgnoredAny>(json).map(|_| None),
        };
        let keys = keys.map_err(|error| invalid(format_args!("the body must be JSON: {error}")))?;
        Ok(Arguments { json: json.to_owned(), keys })
    }
}

/// As in PostgREST, the word `NULL` is null and an empty field is an empty text.
fn csv_as_json(text: &str) -> Result<String, RestError> {
    let unreadable = |error| invalid(format_args!("the body is not CSV with a header line: {error}"));
    let mut reader = csv::Reader::from_reader(text.as_bytes());
    let names = reader.headers().map_err(unreadable)?.clone();
    let mut json = String::from("[");
    for record in reader.records() {
        let record = record.map_err(unreadable)?;
        let values = record.iter().map(|field| if field == "NULL" { Value::Null } else { field.into() });
        let row: serde_json::Map<_, _> = names.iter().map(str::to_owned).zip(values).collect();
        if row.len() < names.len() {
            return Err(invalid("the CSV's header line names a column twice"));
        }
        json += if json.len() > 1 { "," } else { "" };
        json += &Value::Object(row).to_string();
        if json.len() > MAX_EXPANDED_BYTES {
            return Err(too_large("64 MB as JSON"));
        }
    }
    Ok(json + "]")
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
