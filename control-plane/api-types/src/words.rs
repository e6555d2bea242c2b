//! Values, times and counts as people read them, in the command line, the console and errors alike.

use chrono::{DateTime, Utc};
use serde::Serialize;

/// A value as the API spells it. Nothing is the empty text.
pub fn word(value: &impl Serialize) -> String {
    match serde_json::json!(value) {
        serde_json::Value::String(text) => text,
        serde_json::Value::Null => String::new(),
        other => other.to_string(),
    }
}

pub fn time(time: impl Into<Option<DateTime<Utc>>>) -> String {
    time.into().map(|time| time.format("%Y-%m-%d %H:%M:%S UTC").to_string()).unwrap_or_default()
}

pub fn counted(count: impl TryInto<i64>, thing: &str) -> String {
    match count.try_into().unwrap_or(i64::MAX) {
        1 => format!("1 {thing}"),
        count => format!("{} {thing}s", indicatif::HumanCount(count.unsigned_abs())),
    }
}

pub fn size(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}

/// The first few of a list, and how many more there are in all.
pub fn some_of<'a>(items: impl IntoIterator<Item = &'a str>, total: usize) -> String {
    let shown: Vec<_> = items.into_iter().take(20).collect();
    let more = total.checked_sub(shown.len()).filter(|more| *more > 0).map(|more| format!(" and {more} more"));
    shown.join(", ") + &more.unwrap_or_default()
}
