//! Enums whose values can be listed.

use serde::Serialize;

use crate::words::word;

/// A value that a person picks from a list, such as in a flag or a form.
pub trait Choice: Copy + Serialize + 'static {
    /// Each value, and what it means if its name does not say.
    const ALL: &[(Self, &str)];

    /// By its name in the API, in any letter case.
    fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().map(|(value, _)| *value).find(|value| word(value).eq_ignore_ascii_case(name))
    }
}
