//! Checks a JSON body, and keeps nothing of it but the keys of its first row.

use std::{collections::BTreeSet, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{IgnoredAny, MapAccess, SeqAccess, Visitor},
};

use super::{MAX_COLUMNS, invalid};
use crate::error::RestError;

const MAX_DEPTH: usize = 100;
/// The longest key that is kept. It is longer than any name in PostgreSQL, and as long as an error shows.
const MAX_KEY_CHARS: usize = 80;

#[derive(Default)]
pub(super) struct Shape {
    /// The keys of the first row. There is at most one more than a table can have.
    pub keys: BTreeSet<String>,
    pub count: usize,
    pub is_object: bool,
    /// Whether some row has other keys than the first.
    pub keys_differ: bool,
    /// Why it cannot be read. A table or a function that does not exist is reported before that.
    pub parse_error: Option<String>,
}

impl Shape {
    /// A function takes any JSON, and a table only objects.
    pub(super) fn of(json: &str, is_call: bool) -> Result<Self, RestError> {
        if is_too_deep(json) {
            return Err(invalid(format_args!("the body is nested more than {MAX_DEPTH} levels deep")));
        }
        let shape = match json.as_bytes().first() {
            Some(b'[') if !is_call => serde_json::from_str(json),
            Some(first) if is_call && *first != b'{' => serde_json::from_str(json).map(|IgnoredAny| Self::default()),
            _ => {
                serde_json::from_str(json).map(|Keys(keys)| Self { keys, count: 1, is_object: true, ..Self::default() })
            }
        };
        Ok(shape.unwrap_or_else(|error| Self { parse_error: Some(error.to_string()), ..Self::default() }))
    }
}

/// From an array of objects.
impl<'de> Deserialize<'de> for Shape {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self::default())
    }
}

impl<'de> Visitor<'de> for Shape {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut rows: A) -> Result<Self, A::Error> {
        while let Some(Keys(keys)) = rows.next_element()? {
            if self.count == 0 {
                self.keys = keys;
            } else {
                self.keys_differ |= keys != self.keys;
            }
            self.count += 1;
        }
        Ok(self)
    }
}

#[derive(Default)]
struct Keys(BTreeSet<String>);

impl<'de> Deserialize<'de> for Keys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

impl<'de> Visitor<'de> for Keys {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    /// The usual error would repeat all of the string.
    fn visit_str<E: serde::de::Error>(self, _: &str) -> Result<Self, E> {
        Err(E::invalid_type(serde::de::Unexpected::Other("string"), &self))
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Self, A::Error> {
        while let Some((key, IgnoredAny)) = members.next_entry::<String, _>()? {
            if self.0.len() <= MAX_COLUMNS {
                self.0.insert(if key.len() > MAX_KEY_CHARS { key.chars().take(MAX_KEY_CHARS).collect() } else { key });
            }
        }
        Ok(self)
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
