//! Reads the fields of the API's answers.

use serde_json::Value;
use tenantry_api_types::words::word;

/// Null is the empty text, 0, false and the empty list.
pub trait Record {
    fn field(&self, key: &str) -> &Value;

    fn text(&self, key: &str) -> &str {
        self.field(key).as_str().unwrap_or_default()
    }

    /// Any value, as it would be typed.
    fn typed(&self, key: &str) -> String {
        word(self.field(key))
    }

    fn number(&self, key: &str) -> i64 {
        self.field(key).as_i64().unwrap_or_default()
    }

    fn is(&self, key: &str) -> bool {
        self.field(key).as_bool().unwrap_or_default()
    }

    fn has(&self, key: &str) -> bool {
        !self.field(key).is_null()
    }

    fn items(&self, key: &str) -> &[Value] {
        items(self.field(key))
    }

    fn texts(&self, key: &str) -> Vec<&str> {
        self.items(key).iter().filter_map(Value::as_str).collect()
    }
}

impl Record for Value {
    fn field(&self, key: &str) -> &Value {
        // So that the tests notice when the API and a page disagree.
        debug_assert!(self.is_null() || self.get(key).is_some(), "an answer has no field {key}");
        &self[key]
    }
}

pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// One field of each.
pub fn column<'a>(records: &'a [Value], key: &str) -> Vec<&'a str> {
    records.iter().map(|record| record.text(key)).collect()
}
