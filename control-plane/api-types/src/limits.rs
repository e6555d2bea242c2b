//! Limits on JSON, which takes many times its size once it is parsed.

use std::{fmt, marker::PhantomData};

use serde::{
    Deserialize, Deserializer,
    de::{DeserializeOwned, Error, SeqAccess, Visitor},
};
use serde_json::{Map, Value, value::RawValue};

/// The most values in JSON that is parsed at once. An object or an array counts as three.
pub const MAX_VALUES: usize = 200_000;
/// The most rows in a [`List`] that any route accepts.
pub const MAX_LIST_ROWS: usize = 50_000;

/// Refuses JSON that would take far more than its size once it is parsed.
pub fn require_few_values(json: &[u8]) -> Result<(), String> {
    let mut values = 0;
    let mut depth = 0;
    let mut in_string = false;
    let mut escaped = false;
    for byte in json {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string => {
                depth += 1;
                // The parser keeps nothing that is deeper, and has a better error for it.
                values += if depth <= 128 { 3 } else { 0 };
            }
            b']' | b'}' if !in_string => depth -= 1,
            b',' if !in_string => values += 1,
            _ => {}
        }
        if values > MAX_VALUES {
            return Err(format!("more than {MAX_VALUES} JSON values at once"));
        }
    }
    Ok(())
}

/// A long JSON array. Its rows are kept as text, and parsed one at a time.
pub struct List<T> {
    pub rows: Vec<Box<RawValue>>,
    /// How many rows were sent. Only [`MAX_LIST_ROWS`] are kept, so a route must refuse more.
    pub count: usize,
    pub kind: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned> List<T> {
    /// Parses the row at `index`. Yields first, so that a long list does not block other requests.
    pub async fn get(&self, index: usize) -> Option<T> {
        tokio::task::yield_now().await;
        self.rows.get(index).map(|row| serde_json::from_str(row.get()).expect("each row was checked"))
    }
}

impl<'de, T: DeserializeOwned> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self { rows: Vec::new(), count: 0, kind: PhantomData })
    }
}

impl<'de, T: DeserializeOwned> Visitor<'de> for List<T> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut rows: A) -> Result<Self, A::Error> {
        while let Some(row) = rows.next_element::<&RawValue>()? {
            self.count += 1;
            if self.count <= MAX_LIST_ROWS {
                require_few_values(row.get().as_bytes())
                    .and_then(|()| serde_json::from_str::<T>(row.get()).map_err(|error| error.to_string()))
                    .map_err(|problem| {
                        Error::custom(format_args!("row {} has a fault ({problem:.500})", self.count))
                    })?;
                self.rows.push(row.to_owned());
            }
        }
        Ok(self)
    }
}

/// For a flag whose value is free JSON.
pub fn parse_object(text: &str) -> Result<Map<String, Value>, String> {
    require_few_values(text.as_bytes())?;
    serde_json::from_str(text).map_err(|error| format!(r#"write a JSON object such as {{"plan": "gold"}}: {error}"#))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commas_count_as_values_only_outside_strings() {
        let commas = ",".repeat(MAX_VALUES + 1);
        assert!(require_few_values(format!(r#"["\"{commas}"]"#).as_bytes()).is_ok());
        assert!(require_few_values(format!("[{commas}]").as_bytes()).is_err());
    }
}
