//! A schema as a list of definitions, and how two of them differ.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Serialize};

use crate::definition;

/// Definitions by object, such as `column orders.total`, with the placement's schema and role names normalised.
///
/// PostgreSQL's major versions print definitions differently, so compare shapes from one version only.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape(BTreeMap<String, String>);

/// One object that is missing, unexpected or different.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Difference {
    pub object: String,
    pub expected: Option<String>,
    pub actual: Option<String>,
}

impl Shape {
    pub(crate) fn insert(&mut self, object: String, definition: String) {
        self.0.insert(object, definition);
    }

    /// As [`differences`](Self::differences), without the unexpected objects that a pattern names, and their parts.
    pub fn drift_from(&self, expected: &Self, patterns: &[String]) -> Vec<Difference> {
        let is_marked = |name: &str| patterns.iter().any(|pattern| names(pattern, name));
        let is_unexpected = |object: String| self.0.contains_key(&object) && !expected.0.contains_key(&object);
        let is_ignored = |object: &str| {
            let (kind, name) =
                object.strip_prefix("materialized ").unwrap_or(object).split_once(' ').unwrap_or_default();
            let name = if kind == "function" { name.split('(').next().unwrap_or(name) } else { name };
            // A column's sequence is called `table_column_seq`.
            let ends = name.match_indices(if kind == "sequence" { &['.', '_'][..] } else { &['.'] });
            let mut wholes = ends.map(|(end, _)| &name[..end]).filter(|whole| is_marked(whole));
            let kinds = ["table", "view", "materialized view", "type", "schema"];
            is_marked(name) || wholes.any(|whole| kinds.iter().any(|kind| is_unexpected(format!("{kind} {whole}"))))
        };
        let mut differences = self.differences(expected);
        differences.retain(|difference| difference.expected.is_some() || !is_ignored(&difference.object));
        differences
    }

    /// How `self` differs from `expected`. A missing or unexpected table is reported once, without its columns, indexes
    /// and so on.
    pub fn differences(&self, expected: &Self) -> Vec<Difference> {
        let only_one_has = |object: &str| self.0.contains_key(object) != expected.0.contains_key(object);
        let part_of_reported_table = |object: &str| {
            let (kind, name) = object.split_once(' ').unwrap_or_default();
            matches!(kind, "column" | "constraint" | "index" | "trigger" | "policy")
                && name.rsplit_once('.').is_some_and(|(table, _)| only_one_has(&format!("table {table}")))
        };
        let is_same = |object: &str| {
            self.0.get(object).zip(expected.0.get(object)).is_some_and(|(ours, theirs)| definition::same(ours, theirs))
        };
        let unexpected = self.0.keys().filter(|object| !expected.0.contains_key(*object));
        (expected.0.keys().chain(unexpected))
            .filter(|object| !is_same(object) && !part_of_reported_table(object))
            .map(|object| Difference {
                object: object.clone(),
                expected: expected.0.get(object).cloned(),
                actual: self.0.get(object).cloned(),
            })
            .collect()
    }
}

/// Whether the pattern matches the last parts of a name such as `audit.events.id`, as many as it has itself.
fn names(pattern: &str, name: &str) -> bool {
    let mut parts = name.rsplit('.');
    pattern.rsplit('.').all(|pattern| parts.next().is_some_and(|part| matches(pattern, part)))
}

/// `*` stands for any text, and `?` for one character.
fn matches(pattern: &str, text: &str) -> bool {
    let text: Vec<_> = text.chars().collect();
    // For each length: whether the pattern so far matches that much of the text.
    let mut reached: Vec<_> = (0..=text.len()).map(|length| length == 0).collect();
    for wanted in pattern.chars() {
        if wanted == '*' {
            (1..reached.len()).for_each(|length| reached[length] |= reached[length - 1]);
        } else {
            let next = text.iter().zip(&reached).map(|(letter, before)| *before && ['?', *letter].contains(&wanted));
            reached = std::iter::once(false).chain(next).collect();
        }
    }
    reached[text.len()]
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let object = &self.object;
        let one_line =
            |text: &str| if text.is_empty() || text.contains('\n') { String::new() } else { format!(": {text}") };
        match (self.expected.as_deref(), self.actual.as_deref()) {
            (Some(expected), Some(actual)) => {
                // Of a function or a view, the first line that differs says enough.
                let same = expected.lines().zip(actual.lines()).take_while(|(left, right)| left == right).count();
                let [expected, actual] =
                    [expected, actual].map(|text| text.lines().nth(same).map_or("nothing", str::trim));
                write!(f, "changed {object}: expected {expected}, found {actual}")
            }
            (Some(expected), None) => write!(f, "missing {object}{}", one_line(expected)),
            (None, actual) => write!(f, "unexpected {object}{}", one_line(actual.unwrap_or_default())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_hides_only_unexpected_objects_and_their_parts() {
        let shape =
            |objects: &str| Shape(objects.split(',').map(|object| (object.trim().into(), String::new())).collect());
        let expected = shape("table events_2020, table events_2021, table orders");
        let actual = shape(
            "table events_2021, column events_2021.extra, table events_2027, column events_2027.id, table old_events_2027,
             table orders, column orders.custom_a, column orders.custom_ab, index orders.tmp_by_day, function tmp_f(a.b),
             table scratch, sequence scratch_id_seq, schema reports, materialized view reports.daily, index reports.daily.i",
        );
        let patterns = ["events_20*", "orders.custom_?", "tmp_*", "scratch", "reports"].map(String::from);
        let found: Vec<_> = actual.drift_from(&expected, &patterns).into_iter().map(|found| found.object).collect();
        assert_eq!(
            found,
            ["table events_2020", "column events_2021.extra", "column orders.custom_ab", "table old_events_2027"]
        );
    }
}
