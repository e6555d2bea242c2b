//! The rows of an insert or an update, or a function's arguments.
//!
//! A body is checked without building a tree of its values, so whatever its shape, it takes a few times its size.

mod json;
mod lines;

use axum::http::{HeaderMap, StatusCode, header};
use bytes::Bytes;
use json::Shape;
pub(crate) use lines::objects_sql;
use tenantry_router_core::{Need, Party};
use tenantry_router_http::Memory;
use tenantry_tenant_schema::Ident;

use crate::error::RestError;

const MAX_BODY_BYTES: usize = 10 << 20;
/// As many as a table can have.
const MAX_COLUMNS: usize = 1600;

/// The copies of a body: ours, two in the driver's buffers, and one in an error that repeats a value.
fn cost(size: usize) -> usize {
    4 * size
}

#[derive(Default)]
pub(crate) struct Body {
    content: Content,
    shape: Shape,
}

/// What PostgreSQL gets.
#[derive(Clone, Default)]
pub(crate) struct Content {
    /// JSON as it came, so that no number loses a digit; or the [`lines`] of a CSV.
    pub text: Bytes,
    /// The header of a CSV.
    pub names: Option<Vec<String>>,
}

pub(crate) struct Rows<'a> {
    pub content: &'a Content,
    /// Whether it is JSON, and one object that stands in no array.
    pub is_bare: bool,
    pub count: usize,
    pub columns: Vec<Ident>,
}

pub(crate) struct Arguments {
    pub content: Content,
    /// `None` unless it is an object.
    pub keys: Option<Vec<String>>,
}

fn invalid(message: impl std::fmt::Display) -> RestError {
    RestError::new(StatusCode::BAD_REQUEST, "PGRST102", message.to_string())
}

impl Body {
    /// Any type but CSV is read as JSON, since `curl -d` calls its JSON a form.
    pub(crate) async fn read(
        memory: &Memory,
        party: Party,
        body: axum::body::Body,
        headers: &HeaderMap,
        is_call: bool,
    ) -> Result<Self, RestError> {
        let read = memory.read_body(party, body, MAX_BODY_BYTES, cost).await;
        let (data, hold) = read.map_err(|refusal| match refusal.status() {
            StatusCode::SERVICE_UNAVAILABLE => refusal.into(),
            status @ StatusCode::PAYLOAD_TOO_LARGE => {
                RestError::new(status, "PGRST102", "the body is over 10 MB; send fewer rows at a time")
            }
            status => RestError::new(status, "PGRST102", refusal.to_string()),
        })?;
        let is_csv = headers
            .get(header::CONTENT_TYPE)
            .is_some_and(|kind| kind.as_bytes().to_ascii_lowercase().starts_with(b"text/csv"));
        let size = data.len();
        if !is_csv {
            return memory.parse(party, size, move || Self::of_json(hold.attach(data), is_call)).await;
        }
        let (read, mut hold) = memory.parse(party, size, move || (text(&data).and_then(lines::read), hold)).await;
        let (names, lines, count) = read?;
        // Escapes have made it longer.
        if lines.len() > size.max(1 << 20) {
            hold.resize(cost(lines.len()), Need::Finish).await?;
        }
        let keys = if count == 0 { Default::default() } else { names.iter().cloned().collect() };
        let shape = Shape { keys, count, ..Shape::default() };
        Ok(Self { content: Content { text: hold.attach(lines), names: Some(names) }, shape })
    }

    fn of_json(data: Bytes, is_call: bool) -> Result<Self, RestError> {
        let json = match text(&data)?.trim() {
            "" if is_call => return Self::of_json(Bytes::from_static(b"{}"), is_call),
            json => json,
        };
        let shape = Shape::of(json, is_call)?;
        Ok(Self { content: Content { text: data.slice_ref(json.as_bytes()), names: None }, shape })
    }

    /// `columns` are the keys that count. Without them, every row must have the same.
    pub(crate) fn rows(&self, columns: Option<&[Ident]>) -> Result<Rows<'_>, RestError> {
        let Shape { keys, count, is_object, keys_differ, parse_error } = &self.shape;
        if let Some(parse_error) = parse_error {
            return Err(invalid(format_args!("the body must be a JSON object or an array of them: {parse_error}")));
        }
        let columns = match columns {
            Some(columns) => columns.to_vec(),
            None if keys.len() > MAX_COLUMNS => {
                return Err(invalid(format_args!("a row has at most {MAX_COLUMNS} keys, as a table has columns")));
            }
            None if *keys_differ => return Err(invalid("All object keys must match")),
            None => keys.iter().map(|key| Ident::new(key).map_err(invalid)).collect::<Result<_, _>>()?,
        };
        Ok(Rows { content: &self.content, is_bare: *is_object, count: *count, columns })
    }

    pub(crate) fn arguments(&self) -> Result<Arguments, RestError> {
        if let Some(parse_error) = &self.shape.parse_error {
            return Err(invalid(format_args!("the body must be JSON: {parse_error}")));
        }
        let keys = self.shape.is_object.then(|| self.shape.keys.iter().cloned().collect());
        Ok(Arguments { content: self.content.clone(), keys })
    }
}

fn text(data: &[u8]) -> Result<&str, RestError> {
    let text = str::from_utf8(data).map_err(|error| {
        let line = 1 + data[..error.valid_up_to()].iter().filter(|byte| **byte == b'\n').count();
        invalid(format_args!("the body is not UTF-8, in line {line}: save it as UTF-8"))
    })?;
    Ok(text.trim_start_matches('\u{feff}'))
}
