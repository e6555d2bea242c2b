//! The dump of an empty tenant, and how two of them differ.

use std::collections::BTreeMap;

use tenantry_tenant_schema::{
    Placement, definition,
    sql::{Statement, statements},
};

use super::marks::is_tool_history;
use crate::{Release, release::sha256};

/// The columns in which migration tools record something of one run alone.
const OF_ONE_RUN: [&str; 6] = ["id", "execution_time", "installed_by", "deployment_id", "duration", "logs"];

/// Plain SQL from `pg_dump`, without the comments and the other parts that say where and when it was made.
pub struct Dump(String);

/// What a dump creates, with each time of day masked.
#[derive(Debug, Default)]
struct Contents {
    statements: Vec<String>,
    /// By table and column: its values, sorted.
    columns: BTreeMap<(String, String), Vec<String>>,
}

impl Contents {
    fn other_rows(&self, theirs: &Self) -> Option<String> {
        let differing = self.columns.iter().filter(|(column, values)| theirs.columns.get(column) != Some(values));
        let names: Vec<_> = differing.take(5).map(|((table, column), _)| format!("{table}.{column}")).collect();
        (!names.is_empty()).then(|| format!("the values of {}", names.join(", ")))
    }
}

impl Dump {
    /// `has_auth_uid` says that tenantry has installed that function, and will again wherever the dump is loaded.
    pub fn new(text: &str, source: &Placement, has_auth_uid: bool) -> Self {
        let (app, owner) = (source.app(), source.owner());
        let is_installed = |statement: &Statement<'_>| {
            has_auth_uid
                && (statement.starts_with("create function auth . uid ( )")
                    || statement.starts_with("create schema auth"))
        };
        let mut sql = String::new();
        for statement in statements(text).filter(|statement| !statement.is_psql_command() && !is_installed(statement)) {
            if statement.starts_with("create policy") {
                // Each tenant's login is added again as the dump is loaded.
                let policy = statement.sql().replace(&format!(", {}", app.as_str()), "");
                sql += &policy.replace(&format!("{}, ", app.as_str()), "").replace(owner.as_str(), "CURRENT_USER");
            } else {
                sql += statement.sql();
            }
            sql += ";\n";
            sql.extend(statement.copy_data.iter().flat_map(|rows| [&text[rows.clone()], "\\.\n"]));
        }
        Self(sql)
    }

    /// What an empty tenant of the release should give, if the release ends with a dump.
    pub fn ending(release: &Release) -> Option<Self> {
        release.migrations().last().filter(|last| last.entry.command.is_some()).map(|last| Self(last.sql.clone()))
    }

    pub fn sql(&self) -> &str {
        &self.0
    }

    /// The same for two runs of one command. A sequence's value does not count, since a failed insert moves it too.
    pub(super) fn digest(&self) -> u64 {
        let digest = sha256([format!("{:?}", self.contents()).as_bytes()]);
        u64::from_str_radix(&digest[..16], 16).expect("64 bits fit")
    }

    /// Where `other` differs, if it does. No value is shown, because it may be a secret.
    pub fn difference(&self, other: &Self) -> Option<String> {
        let (ours, theirs) = (self.contents(), other.contents());
        let statement =
            ours.statements.iter().zip(&theirs.statements).find(|(ours, theirs)| !definition::same(ours, theirs));
        let statement = statement.map(|(ours, _)| ours).or(ours.statements.get(theirs.statements.len()));
        if let Some(sql) = statement.or(theirs.statements.get(ours.statements.len())) {
            let start = sql.split(['\n', '(', '\'']).next().unwrap_or_default();
            return Some(format!("the statement `{:.120}`", start.trim_end()));
        }
        ours.other_rows(&theirs)
    }

    /// The same for rows alone, which is all that two isolations have in common.
    pub fn difference_in_rows(&self, other: &Self) -> Option<String> {
        self.contents().other_rows(&other.contents())
    }

    fn contents(&self) -> Contents {
        let mut contents = Contents::default();
        for statement in statements(&self.0).filter(|statement| !statement.starts_with("select pg_catalog . setval")) {
            contents.statements.push(mask_times(statement.sql()));
            let Some(rows) = &statement.copy_data else { continue };
            let table = statement.name(3).unwrap_or_default();
            let names = (5..).step_by(2).take_while(|at| statement.has_at(at - 1, "(|,"));
            for (index, name) in names.filter_map(|at| statement.name(at)).enumerate() {
                if is_tool_history(&table) && OF_ONE_RUN.contains(&name.as_ref()) {
                    continue;
                }
                let values = contents.columns.entry((table.to_string(), name.into_owned())).or_default();
                values
                    .extend(self.0[rows.clone()].lines().filter_map(|row| row.split('\t').nth(index)).map(mask_value));
                values.sort_unstable();
            }
        }
        contents
    }
}

/// Also masks a time of day, and a number of seconds, milliseconds or microseconds from 1970 to within a day of now.
fn mask_value(value: &str) -> String {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
    let is_now = |number: f64| [1.0, 1e3, 1e6].iter().any(|unit| (number / unit - now).abs() < 86_400.0);
    let is_time_of_day =
        value.contains('.') && mask_times(&format!("0000-00-00 {value}")).starts_with("<time>") && value.len() < 22;
    if is_time_of_day || value.parse().is_ok_and(is_now) { "<time>".into() } else { mask_times(value) }
}

/// Masks each `2024-01-31 12:00:00`, with its fraction, also in ISO 8601's form.
fn mask_times(mut text: &str) -> String {
    const FORM: &[u8] = b"0000-00-00 00:00:00";
    let fits = |(byte, form): (&u8, &u8)| match form {
        b'0' => byte.is_ascii_digit(),
        b' ' => b" T".contains(byte),
        _ => byte == form,
    };
    let mut masked = String::new();
    while let Some(at) = text.as_bytes().windows(FORM.len()).position(|window| window.iter().zip(FORM).all(fits)) {
        masked.extend([&text[..at], "<time>"]);
        text = &text[at + FORM.len()..];
        text =
            text.strip_prefix('.').map_or(text, |rest| rest.trim_start_matches(|digit: char| digit.is_ascii_digit()));
    }
    masked + text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dump(table: &str, rows: &str) -> Dump {
        let text =
            format!("-- Dumped\n\\restrict {rows:?}\nCOPY public.{table} (id, \"Key\") FROM stdin;\n{rows}\n\\.\n");
        Dump::new(&text, &Placement::new(None), false)
    }

    #[test]
    fn only_times_and_a_tools_own_ids_may_differ_between_runs() {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis();
        for (table, first, second, expected) in [
            ("t", "1\t2024-01-31 12:00:00.12+00\n2\tb", "2\tb\n1\t2024-02-01 00:00:01+00", None),
            ("t", "1\t{\"é\": \"2024-01-31T12:00:00Z\"}", "1\t{\"é\": \"2024-01-31T12:00:07.5Z\"}", None),
            ("t", &format!("1\t{now}"), &format!("1\t{}", now + 700), None),
            ("t", "1\t12:00:00.52+00", "1\t12:00:01.0731+00", None),
            ("_prisma_migrations", "8f\tinit", "03\tinit", None),
            ("t", "8f\tinit", "03\tinit", Some("the values of t.id")),
            ("t", "1\t2024-01-31 12:00:00 abc", "1\t2024-01-31 12:00:00 xyz", Some("the values of t.Key")),
            ("data_migrations", "1\tabc", "1\txyz", Some("the values of data_migrations.Key")),
        ] {
            let (first, second) = (dump(table, first), dump(table, second));
            assert_eq!(first.difference(&second).as_deref(), expected, "{}", first.sql());
            assert_eq!(first.digest() == second.digest(), expected.is_none());
        }
    }
}
