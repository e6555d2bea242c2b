//! Validated names and ids, SQL quoting, and the names that tenantry reserves in a tenant's storage.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// Where refinery records a tenant's migrations.
pub const HISTORY_TABLE: &str = "refinery_schema_history";

/// The schema that holds a database's extensions, last on every tenant's `search_path`.
pub const EXTENSIONS_SCHEMA: &str = "extensions";

/// A SQL condition: is the `pg_class` row `c` one of tenantry's own tables?
pub const OWN_TABLE_SQL: &str = r"(c.relname = 'refinery_schema_history' OR c.relname LIKE 'tenantry\_%')";

/// Whether a table in a tenant's storage is tenantry's rather than the application's.
pub fn is_own_table(name: &str) -> bool {
    name == HISTORY_TABLE || name.starts_with("tenantry_")
}

/// A tenant's identity. Unlike its slug, it never changes and is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "sqlx", derive(sqlx::Type), sqlx(transparent))]
#[serde(transparent)]
pub struct TenantId(Uuid);

impl From<Uuid> for TenantId {
    fn from(id: Uuid) -> Self {
        Self(id)
    }
}

impl From<TenantId> for Uuid {
    fn from(id: TenantId) -> Self {
        id.0
    }
}

impl fmt::Display for TenantId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A tenant's label: one DNS label in lower case.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Slug(String);

/// Says which rule a text breaks as a [`Slug`].
#[derive(Debug, thiserror::Error)]
#[error("{shown:?} is not a valid slug: {reason}")]
pub struct InvalidSlug {
    shown: String,
    reason: &'static str,
}

impl Slug {
    /// The slug as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Slug {
    type Err = InvalidSlug;

    fn from_str(text: &str) -> Result<Self, InvalidSlug> {
        let reason = if !text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-') {
            "use only a-z, 0-9 and hyphens"
        } else if text.is_empty() || text.len() > 63 {
            "use 1 to 63 characters"
        } else if text.starts_with('-') || text.ends_with('-') {
            "start and end with a letter or a digit"
        } else {
            return Ok(Self(text.to_ascii_lowercase()));
        };
        Err(InvalidSlug { shown: text.chars().take(80).collect(), reason })
    }
}

impl TryFrom<String> for Slug {
    type Error = InvalidSlug;

    fn try_from(text: String) -> Result<Self, InvalidSlug> {
        text.parse()
    }
}

impl fmt::Display for Slug {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A name in PostgreSQL. It displays quoted, so it is safe to format into SQL.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Ident(String);

impl Ident {
    /// Refuses a name that PostgreSQL would silently truncate.
    pub fn new(name: &str) -> Result<Self, crate::Error> {
        if name.is_empty() || name.len() > 63 || name.contains('\0') {
            let shown: String = name.chars().take(80).collect();
            return Err(crate::Error::Refused(format!("{shown:?} is not a PostgreSQL name: use 1 to 63 bytes")));
        }
        Ok(Self(name.to_owned()))
    }

    /// For names that tenantry generates, which are always short enough.
    pub(crate) fn generated(name: String) -> Self {
        debug_assert!(name.len() <= 63);
        Self(name)
    }

    /// The bare name, not quoted.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Ident {
    type Error = crate::Error;

    fn try_from(name: String) -> Result<Self, crate::Error> {
        Self::new(&name)
    }
}

impl fmt::Display for Ident {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&postgres_protocol::escape::escape_identifier(&self.0))
    }
}

/// Quotes a text for statements that take no parameters.
pub fn literal(text: &str) -> String {
    postgres_protocol::escape::escape_literal(text)
}

/// The text of an array. It is a value, so it goes into a parameter or through [`literal`].
pub fn array_text<'a>(items: impl IntoIterator<Item = &'a str>) -> String {
    let quote = |item: &str| format!("\"{}\"", item.replace('\\', r"\\").replace('"', "\\\""));
    format!("{{{}}}", items.into_iter().map(quote).collect::<Vec<_>>().join(","))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slug_is_one_dns_label_with_capitals_folded() {
        for good in ["a", "1st", "pg-x", "user", "a--b", &"x".repeat(63)] {
            assert_eq!(good.parse::<Slug>().unwrap().as_str(), good);
        }
        assert_eq!("Acme".parse::<Slug>().unwrap().as_str(), "acme");
        // The Kelvin sign folds to "k" under Unicode's rules.
        for bad in ["", "-a", "a-", "a.b", "a_b", "a b", "é", "\u{212a}", "a\n", &"x".repeat(64)] {
            assert!(bad.parse::<Slug>().is_err(), "{bad:?}");
        }
    }

    #[test]
    fn an_ident_is_quoted_and_never_cut() {
        assert_eq!(Ident::new("a\"; drop").unwrap().to_string(), "\"a\"\"; drop\"");
        assert!(Ident::new(&"é".repeat(32)).is_err());
    }
}
