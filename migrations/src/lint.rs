//! squawk's warnings about statements that lock tables or break running code.

use squawk_linter::{Linter, Rule};
use squawk_syntax::{Parse, SourceFile};
use tenantry_tenant_schema::sql::statements;

use crate::{
    Finding, Migration,
    syntax::{self, MAX_PARSED_BYTES},
    text::newlines,
};

/// Rules that are switched off, because tenantry itself does what they ask for.
const HANDLED: &[Rule] = &[
    Rule::RequireTimeoutSettings,
    Rule::RequireLockTimeout,
    Rule::RequireStatementTimeout,
    Rule::PreferRobustStmts,
    Rule::TransactionNesting,
    Rule::BanConcurrentIndexCreationInTransaction,
    Rule::BanUncommittedTransaction,
];

/// Takes a while, so call it where blocking is allowed.
pub fn lint(migration: &Migration) -> Vec<Finding> {
    let path = &migration.entry.path;
    let sql = without_psql(&migration.sql);
    if sql.len() > MAX_PARSED_BYTES {
        return vec![Finding::new(path, format!("not linted: it has more than {} kB", MAX_PARSED_BYTES >> 10))];
    }
    let findings = syntax::parse(&sql, |parsed| run(migration, &sql, parsed)).ok().flatten();
    findings.unwrap_or_else(|| vec![Finding::new(path, "not linted: squawk could not read it")])
}

/// Replaces psql's commands and the rows of `COPY`, which are not SQL, with empty lines.
fn without_psql(script: &str) -> String {
    let mut sql = String::new();
    let mut copied = 0;
    for statement in statements(script) {
        let other = match &statement.copy_data {
            Some(rows) => rows.start..script.len().min(rows.end + "\\.".len()),
            None if statement.is_psql_command() => statement.range(),
            None => continue,
        };
        sql += &script[copied..other.start];
        copied = other.end;
        sql.extend(script[other].matches('\n'));
    }
    sql + &script[copied..]
}

fn run(migration: &Migration, sql: &str, parsed: &Parse<SourceFile>) -> Vec<Finding> {
    let mut linter = Linter::with_rules(&[], HANDLED);
    linter.settings.assume_in_transaction = migration.is_atomic();

    if let Some(error) = parsed.errors().first() {
        let finding = Finding::new(&migration.entry.path, format!("may have a syntax error: {}", error.message()));
        return vec![
            finding.at(1 + newlines(&sql[..error.range().start().into()])).help("`--rehearse` lets PostgreSQL judge"),
        ];
    }
    let violations = linter.lint(parsed, sql).into_iter();
    violations
        .map(|violation| Finding {
            file: migration.entry.path.clone(),
            line: Some(1 + newlines(&sql[..violation.text_range.start().into()])),
            message: format!("{} [{}]", violation.message, violation.code),
            help: violation.help,
        })
        .collect()
}
