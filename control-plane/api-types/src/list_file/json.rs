//! A list as JSON: an array of objects or of keys, bare or under the plural of the noun or `data`; or one object a
//! line.

use std::fmt;

use serde::{
    Deserializer,
    de::{IgnoredAny, MapAccess, SeqAccess, Visitor},
};
use serde_json::{Value, value::RawValue};

use super::{Columns, Fault, ListFile, Place};
use crate::{
    limits::{MAX_LIST_ROWS, require_few_values},
    words,
};

/// Blanks out `//`, `#` and `/* */` comments, which editors allow in JSON. Every line keeps its number.
pub(super) fn without_comments(text: &str) -> String {
    let mut json = String::with_capacity(text.len());
    let mut rest = text;
    while let Some(start) = rest.find(['"', '/', '#']) {
        json.push_str(&rest[..start]);
        rest = &rest[start..];
        let comment = match rest.as_bytes() {
            [b'#', ..] | [b'/', b'/', ..] => Some(rest.find('\n').unwrap_or(rest.len())),
            [b'/', b'*', ..] => rest[2..].find("*/").map(|length| length + 4),
            _ => None,
        };
        let length = comment.unwrap_or_else(|| if rest.starts_with('"') { string_length(rest) } else { rest.len() });
        let (part, more) = rest.split_at(length);
        match comment {
            Some(_) => json.extend(part.chars().map(|letter| if letter == '\n' { letter } else { ' ' })),
            None => json.push_str(part),
        }
        rest = more;
    }
    json + rest
}

/// The length of the JSON string that `text` starts with, including both quotes.
fn string_length(text: &str) -> usize {
    let mut escaped = false;
    let is_end = |byte: u8| {
        let is_end = byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        is_end
    };
    text.bytes().skip(1).position(is_end).map_or(text.len(), |length| length + 2)
}

impl ListFile {
    pub(super) fn read_json(&mut self, text: &str) -> Result<(), Fault> {
        let invalid =
            |error: serde_json::Error| (Place::Line(error.line() as u32), format!("is not valid JSON: {error}"));
        for value in serde_json::Deserializer::from_str(text).into_iter::<&RawValue>() {
            for item in items(value.map_err(invalid)?, self.columns).map_err(invalid)? {
                self.count_row()?;
                self.add_item(Place::Item(self.count), item.get());
            }
        }
        Ok(())
    }

    fn add_item(&mut self, place: Place, json: &str) {
        let columns = self.columns;
        let item = require_few_values(json.as_bytes())
            .map_err(|problem| format!("has {problem}"))
            .and_then(|()| serde_json::from_str(json).map_err(|error| format!("is not valid JSON: {error}")));
        match item {
            Ok(Value::Object(object)) => {
                let cells: Vec<_> = object.iter().map(|(key, value)| (columns.name(key), cell(value))).collect();
                self.add(place, cells.iter().map(|(name, value)| (name.as_str(), value.as_str())));
            }
            Ok(Value::String(key)) => self.add(place, [(columns.key, key.as_str())]),
            Ok(_) => self.problems.push((place, format!("is not an object with a {}", columns.key))),
            Err(problem) => self.problems.push((place, problem)),
        }
    }
}

/// The items in one value, as text, since all of them parsed at once could take a hundred times their size.
fn items<'a>(value: &'a RawValue, columns: &'static Columns) -> serde_json::Result<Vec<&'a RawValue>> {
    if !value.get().starts_with(['[', '{']) {
        return Ok(vec![value]);
    }
    Ok(serde_json::Deserializer::from_str(value.get()).deserialize_any(Items(columns))?.unwrap_or_else(|| vec![value]))
}

/// Collects a list's items, stopping one past the row limit. Gives `None` for an object that is itself an item.
struct Items(&'static Columns);

impl<'de> Visitor<'de> for Items {
    type Value = Option<Vec<&'de RawValue>>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array or an object")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<Self::Value, A::Error> {
        let items = std::iter::from_fn(|| array.next_element().transpose()).take(MAX_LIST_ROWS + 1);
        let items = items.collect::<Result<Vec<_>, _>>()?;
        while items.len() > MAX_LIST_ROWS && array.next_element::<IgnoredAny>()?.is_some() {}
        Ok(Some(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        let mut named = None;
        let mut data = None;
        let mut is_item = false;
        while let Some((key, value)) = object.next_entry::<String, &RawValue>()? {
            let array = Some(value).filter(|value| value.get().starts_with('['));
            match key.as_str() {
                "data" => data = array,
                key if key.strip_suffix('s') == Some(self.0.noun) => named = array,
                key => is_item |= key == self.0.key,
            }
        }
        let array = named.or(data).filter(|_| !is_item);
        array.map(|array| items(array, self.0).map_err(serde::de::Error::custom)).transpose()
    }
}

fn cell(value: &Value) -> String {
    match value {
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(","),
        other => words::word(other),
    }
}
