//! The headers that shape an answer.

use axum::http::{HeaderMap, StatusCode, header};

use super::RestError;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Preferences {
    /// `return=representation`: answer a write with its rows.
    pub representation: bool,
    /// `count=exact`
    pub count: bool,
}

fn items<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    let values = headers.get_all(name).into_iter().map(|value| value.to_str().unwrap_or("?"));
    values.flat_map(|list| list.split(',')).map(str::trim).filter(|item| !item.is_empty())
}

impl Preferences {
    pub(super) fn read(headers: &HeaderMap) -> Result<Self, RestError> {
        let is_json = |item: &str| {
            matches!(item.split(';').next().map(str::trim), Some("application/json" | "application/*" | "*/*"))
        };
        if let Some(first) = items(headers, "accept").next().filter(|_| !items(headers, "accept").any(is_json)) {
            let message = format!("the media type {first} is not supported; accept application/json");
            return Err(RestError::new(StatusCode::NOT_ACCEPTABLE, "PGRST107", message));
        }
        if let Some(other) =
            items(headers, "accept-profile").chain(items(headers, "content-profile")).find(|name| *name != "public")
        {
            let message = format!("the schema {other} is not served; only the tenant's own is, as `public`");
            return Err(RestError::new(StatusCode::NOT_ACCEPTABLE, "PGRST106", message));
        }
        if headers.contains_key(header::RANGE) {
            return Err(RestError::unsupported("the Range header (use limit and offset)"));
        }
        let mut preferences = Self::default();
        for preference in items(headers, "prefer") {
            match preference {
                "return=representation" => preferences.representation = true,
                "count=exact" => preferences.count = true,
                "return=minimal" | "tx=commit" | "handling=strict" | "handling=lenient" => {}
                other => return Err(RestError::unsupported(format_args!("`Prefer: {other}`"))),
            }
        }
        Ok(preferences)
    }
}
