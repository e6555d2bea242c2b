//! squawk's warnings about statements that lock tables or break running code.

use squawk_linter::{Linter, Rule};
use squawk_syntax::SourceFile;

use crate::{Finding, Migration, text::newlines};

const MAX_LINTED_BYTES: usize = 256 << 10;
/// The parser recurses once for each level of nesting. Only the part of a stack that is used costs memory.
const STACK_BYTES: usize = 512 << 20;

/// What these ask for, tenantry does itself.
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
    if migration.sql.len() > MAX_LINTED_BYTES {
        return vec![Finding::new(path, format!("not linted: it has more than {} kB", MAX_LINTED_BYTES >> 10))];
    }
    let findings = std::thread::scope(|scope| {
        std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, || run(migration)).ok()?.join().ok()
    });
    findings.unwrap_or_else(|| vec![Finding::new(path, "not linted: squawk could not read it")])
}

fn run(migration: &Migration) -> Vec<Finding> {
    let sql = &migration.sql;
    let mut linter = Linter::with_rules(&[], HANDLED);
    linter.settings.assume_in_transaction = migration.is_atomic();
    let parsed = SourceFile::parse(sql);
    if let Some(error) = parsed.errors().first() {
        let finding = Finding::new(&migration.entry.path, format!("may have a syntax error: {}", error.message()));
        return vec![
            finding.at(1 + newlines(&sql[..error.range().start().into()])).help("`--rehearse` lets PostgreSQL judge"),
        ];
    }
    let violations = linter.lint(&parsed, sql).into_iter();
    violations
        .map(|violation| Finding {
            file: migration.entry.path.clone(),
            line: Some(1 + newlines(&sql[..violation.text_range.start().into()])),
            message: format!("{} [{}]", violation.message, violation.code),
            help: violation.help,
        })
        .collect()
}
