//! How a database encodes, sorts and classifies text. It is fixed when the database is created.

use std::fmt;

use serde::{Deserialize, Serialize};
use tokio_postgres::{Client, types::Type};

use crate::{Error, literal};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Locale {
    encoding: String,
    /// `libc`, `icu` or `builtin`.
    provider: String,
    collate: String,
    ctype: String,
    /// For a provider other than `libc`.
    name: Option<String>,
    icu_rules: Option<String>,
}

impl Locale {
    /// `session` may be in any database of the server.
    pub async fn of(session: &Client, database: &str) -> Result<Self, Error> {
        // The last columns came, or got their names, with versions 16 and 17.
        let sql = "SELECT pg_encoding_to_char(encoding)::text,
                          CASE datlocprovider WHEN 'i' THEN 'icu' WHEN 'b' THEN 'builtin' ELSE 'libc' END,
                          datcollate, datctype, coalesce(j->>'datlocale', j->>'daticulocale'), j->>'daticurules'
                   FROM pg_database d, to_jsonb(d) AS j WHERE datname = $1";
        let row = session.query_typed_opt(sql, &[(&database, Type::TEXT)]).await?;
        let row = row.ok_or_else(|| Error::Refused(format!("the cluster has no database {database:?}")))?;
        Ok(Self {
            encoding: row.get(0),
            provider: row.get(1),
            collate: row.get(2),
            ctype: row.get(3),
            name: row.get(4),
            icu_rules: row.get(5),
        })
    }

    /// Whether new tenants get this locale on the session's server.
    pub async fn is_default(&self, session: &Client) -> Result<bool, Error> {
        // To the C library, `en_US.UTF-8` and `en_US.utf8` are one.
        let plain = |locale: Self| {
            let [collate, ctype] = [&locale.collate, &locale.ctype].map(|name| name.replace("UTF-8", "utf8"));
            Self { collate, ctype, ..locale }
        };
        let default = Self { encoding: "UTF8".into(), ..Self::of(session, "template0").await? };
        Ok(plain(default) == plain(self.clone()))
    }

    /// For `CREATE DATABASE`.
    pub(super) fn options_sql(&self) -> String {
        let options = [
            ("ENCODING", Some(&self.encoding)),
            ("LOCALE_PROVIDER", Some(&self.provider)),
            ("LC_COLLATE", Some(&self.collate)),
            ("LC_CTYPE", Some(&self.ctype)),
            (if self.provider == "icu" { "ICU_LOCALE" } else { "BUILTIN_LOCALE" }, self.name.as_ref()),
            ("ICU_RULES", self.icu_rules.as_ref()),
        ];
        options.into_iter().filter_map(|(option, value)| Some(format!(" {option} {}", literal(value?)))).collect()
    }
}

impl fmt::Display for Locale {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} ({}, {})", self.name.as_ref().unwrap_or(&self.collate), self.provider, self.encoding)
    }
}
