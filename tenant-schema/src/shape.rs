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
    pub(crate) fn insert(&mut self, kind: &str, name: &str, definition: String) {
        self.0.insert(format!("{kind} {name}"), definition);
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
