//! What becomes of each kind of statement. Most run as written.

use squawk_syntax::SyntaxKind;
use tenantry_tenant_schema::{
    EXTENSIONS_SCHEMA, HISTORY_TABLE, Ident,
    sql::{Statement, statements},
};

use super::{NonTransactional, Reset, is_about_privileges};
use crate::syntax;

pub(super) enum Rule {
    Run,
    /// The SQL to run instead, and a warning if it means something else.
    Rewrite(String, Option<&'static str>),
    Reset(Reset),
    /// It grants or revokes, which the `access` module carries out.
    Access,
    Begin,
    Commit,
    /// With the reason, unless nothing is lost.
    LeaveOut(Option<&'static str>),
    /// The message and the help.
    Refuse(&'static str, &'static str),
}

const ROLES: Rule = Rule::LeaveOut(Some("tenantry sets each tenant's owner and privileges itself"));

pub(super) fn decide(statement: &Statement<'_>) -> Rule {
    let starts = |words| statement.starts_with(words);
    if statement.is_psql_command() {
        return psql_command(statement.sql());
    }
    if starts("set|reset") {
        setting(statement)
    } else if starts("begin") || starts("start transaction") {
        Rule::Begin
    } else if starts("prepare transaction") || (starts("rollback|abort") && statement.find("to").is_none()) {
        Rule::Refuse(
            "a migration cannot end its transaction this way",
            "remove the statement, and whatever it would undo",
        )
    } else if starts("commit|end") {
        Rule::Commit
    } else if starts("discard all") {
        Rule::Reset(Reset::Session)
    } else if let Some(local) = empties_search_path(statement) {
        Rule::Reset(Reset::Path { local })
    } else if is_about_privileges(statement) {
        Rule::Access
    } else if starts("reassign") {
        ROLES
    } else if (starts("create|alter|drop role|user|group|database|tablespace|subscription")
        && !statement.has_at(1, "user mapping"))
        || starts("alter system")
        || starts("drop owned")
    {
        if starts("alter database") && statement.has_at(3, "owner to") {
            return ROLES;
        }
        Rule::Refuse(
            "this statement reaches outside the tenant",
            "remove it: tenantry manages roles and databases itself",
        )
    } else if is_on_history_table(statement) {
        Rule::LeaveOut(Some("each tenant gets a history table of its own"))
    } else if starts("create extension")
        || starts("comment on extension|database")
        || starts("comment on schema public|\"public\"")
        || drops_usual_schema(statement)
    {
        Rule::LeaveOut(None)
    } else if starts("alter|drop extension") {
        Rule::LeaveOut(Some("tenantry installs extensions, and never changes or drops one"))
    } else if starts("create schema") {
        create_schema(statement)
    } else if starts("alter") && statement.find("owner to").or_else(|| statement.find("trigger all")).is_some() {
        alter(statement)
    } else {
        Rule::Run
    }
}

/// Takes `OWNER TO` out of a list of actions, and makes `TRIGGER ALL` one that an owner may run.
fn alter(statement: &Statement<'_>) -> Rule {
    let sql = statement.sql();
    let parsed = syntax::tree(sql, |root| {
        let mut edits = Vec::new();
        let mut warning = None;
        let mut is_first = true;
        for action in root.first_child()?.children() {
            let range = syntax::range(&action);
            let comma = |token: Option<squawk_syntax::SyntaxToken>, step: fn(&_) -> _| {
                let mut tokens = std::iter::successors(token, step);
                let next = tokens.find(|token| !matches!(token.kind(), SyntaxKind::WHITESPACE | SyntaxKind::COMMENT));
                next.filter(|token| token.kind() == SyntaxKind::COMMA)
                    .map(|comma| usize::from(comma.text_range().start()))
            };
            let after = comma(action.last_token().and_then(|last| last.next_token()), |token| token.next_token());
            match action.kind() {
                SyntaxKind::OWNER_TO if is_first => match after {
                    Some(comma) => edits.push((range.start..comma + 1, "")),
                    None => return Some(ROLES),
                },
                SyntaxKind::OWNER_TO => {
                    edits.push((comma(action.first_token()?.prev_token(), |token| token.prev_token())?..range.end, ""));
                }
                SyntaxKind::ENABLE_TRIGGER | SyntaxKind::DISABLE_TRIGGER
                    if action.last_token()?.kind() == SyntaxKind::ALL_KW =>
                {
                    edits.push((range.end - "all".len()..range.end, "USER"));
                    warning =
                        Some("TRIGGER ALL needs a superuser, so it runs as TRIGGER USER: foreign keys stay enforced");
                }
                _ => {}
            }
            is_first &= after.is_none() || action.kind() == SyntaxKind::OWNER_TO;
        }
        let mut rewritten = sql.to_owned();
        for (range, text) in edits.iter().rev() {
            // Lines stay where they are, for errors to name the right one.
            let lines = if range.end == sql.len() { 0 } else { sql[range.clone()].matches('\n').count() };
            rewritten.replace_range(range.clone(), &format!("{text}{}", "\n".repeat(lines)));
        }
        Some(if edits.is_empty() { Rule::Run } else { Rule::Rewrite(rewritten, warning) })
    });
    match parsed {
        _ if statement.starts_with("alter large object") => ROLES,
        Some(rule) => rule,
        // PostgreSQL knows forms that the parser does not.
        None if statement.has_at(statement.positions().end.saturating_sub(3), "owner to")
            && statement.find("rename|add|drop|set").is_none() =>
        {
            ROLES
        }
        None => Rule::Run,
    }
}

/// Whether it is a dump's statement that creates, fills or drops the history table.
fn is_on_history_table(statement: &Statement<'_>) -> bool {
    let at = if statement.starts_with("create|alter|drop table") || statement.starts_with("insert into") {
        statement.skip(statement.skip(statement.skip(2, "if not exists"), "if exists"), "only")
    } else if statement.starts_with("copy") {
        1
    } else {
        return false;
    };
    let at = if statement.has_at(at + 1, ".") { at + 2 } else { at };
    statement.name(at).as_deref() == Some(HISTORY_TABLE) && !statement.has_at(at + 1, ",")
}

/// A dump made with `--clean` drops the schema once it is empty, and then creates it again.
fn drops_usual_schema(statement: &Statement<'_>) -> bool {
    let at = statement.skip(2, "if exists");
    statement.starts_with("drop schema")
        && matches!(statement.name(at).as_deref(), Some("public" | EXTENSIONS_SCHEMA))
        && statement.skip(at + 1, "restrict") == statement.positions().end
}

/// The message and the help for a statement that would behave differently here than in psql. `rest` is the script after
/// it.
pub(super) fn objection(statement: &Statement<'_>, rest: &str) -> Option<(&'static str, &'static str)> {
    let starts = |words| statement.starts_with(words);
    let rest_of_line = || rest.split('\n').next().unwrap_or_default();
    if statement.is_psql_command() && statement.sql().split_whitespace().skip(1).any(|word| word.starts_with('\\')) {
        Some(("only psql can run several commands on one line", "give each a line of its own"))
    } else if statement.copy_data.is_some() && statements(rest_of_line()).next().is_some() {
        Some(("a statement stands between COPY and its rows", "move it below the line `\\.`"))
    } else if starts("commit prepared") {
        Some(("a migration cannot commit another transaction", "remove the statement"))
    } else if starts("drop schema") && statement.has_at(statement.skip(2, "if exists"), "public|\"public\" cascade") {
        Some(("the tenant's schema holds its history of migrations", "drop the objects by name"))
    } else if starts("set")
        && statement.has_at(statement.skip(1, "local|session"), "standard_conforming_strings =|to off|false|'off'")
        && rest.contains("\\'")
    {
        Some(("with this setting off, a \\' further down does not end its string", "write such strings as E'…'"))
    } else {
        None
    }
}

fn psql_command(line: &str) -> Rule {
    match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["\\restrict" | "\\unrestrict" | "\\echo" | "\\timing" | "\\pset" | "\\encoding", ..]
        | ["\\set", "ON_ERROR_STOP" | "ECHO" | "QUIET" | "VERBOSITY", ..] => Rule::LeaveOut(None),
        _ => Rule::Refuse(
            "only psql can run this command",
            "write it as SQL; make a baseline with pg_dump, without --create",
        ),
    }
}

/// pg_dump's preamble. Its own names are qualified, but those inside function bodies may not be.
/// Tells whether it is only for the transaction.
fn empties_search_path(statement: &Statement<'_>) -> Option<bool> {
    let at = lone_set_config(statement)?;
    statement.has_at(at, "'search_path' , ''").then(|| statement.has_at(at + 4, "true"))
}

/// Where the arguments start, if the statement is `SELECT set_config(…)` of constants and nothing else.
fn lone_set_config(statement: &Statement<'_>) -> Option<usize> {
    let at = statement.skip(1, "pg_catalog .");
    (statement.starts_with("select") && statement.has_at(at, "set_config (") && statement.positions().end == at + 8)
        .then_some(at + 2)
}

/// Whether it changes only the session, beyond its transaction.
pub(super) fn is_setting(statement: &Statement<'_>) -> bool {
    (statement.starts_with("set|reset") && !statement.has_at(1, "local|constraints"))
        || statement.starts_with("discard all")
        || lone_set_config(statement).is_some_and(|at| statement.has_at(at + 4, "false"))
}

fn setting(statement: &Statement<'_>) -> Rule {
    if statement.find("session authorization").is_some() {
        return ROLES;
    }
    let at = statement.skip(1, "local|session");
    let reset = statement.starts_with("reset") || statement.has_at(at + 2, "default");
    let local = statement.has_at(1, "local");
    match statement.name(at).unwrap_or_default().as_ref() {
        "role" | "session_authorization" => ROLES,
        "all" => Rule::Reset(Reset::Settings),
        "lock_timeout" if reset => Rule::Reset(Reset::LockTimeout { local }),
        // pg_dump turns it off, which would let one statement block a tenant's users.
        "lock_timeout" if statement.has_at(at + 2, "0|'0'") => Rule::LeaveOut(None),
        // Older servers do not know transaction_timeout, and the text is UTF-8 by now.
        "transaction_timeout" | "client_encoding" | "names" | "transaction" => Rule::LeaveOut(None),
        "search_path" if reset || (at + 2..statement.positions().end).all(|at| is_usual_schema(statement, at)) => {
            Rule::Reset(Reset::Path { local })
        }
        "search_path" => Rule::Rewrite(format!("{}, {EXTENSIONS_SCHEMA}", statement.sql()), None),
        "schema" if is_usual_schema(statement, at + 1) => Rule::Reset(Reset::Path { local }),
        _ => Rule::Run,
    }
}

fn is_usual_schema(statement: &Statement<'_>, at: usize) -> bool {
    let name = statement.name(at).unwrap_or_else(|| statement.string(at).unwrap_or(statement.text(at)).into());
    matches!(name.as_ref(), "," | "" | "public" | "pg_catalog" | "pg_temp" | "$user" | EXTENSIONS_SCHEMA)
}

/// The schema may exist already, if an extension was installed into it. `AUTHORIZATION` names a role we do not have.
fn create_schema(statement: &Statement<'_>) -> Rule {
    let at = statement.skip(2, "if not exists");
    let end = if statement.has_at(at + 1, "authorization") { at + 3 } else { at + 1 };
    match statement.name(at).as_deref() {
        Some("public" | EXTENSIONS_SCHEMA) if end == statement.positions().end => Rule::LeaveOut(None),
        Some(_) if end == statement.positions().end => {
            Rule::Rewrite(format!("CREATE SCHEMA IF NOT EXISTS {}", statement.text(at)), None)
        }
        _ => Rule::Run,
    }
}

/// Whether the statement must run outside a transaction. Where the file says so, any code is allowed to commit.
pub(super) fn non_transactional(statement: &Statement<'_>, marked: bool) -> Option<NonTransactional> {
    let starts = |words| statement.starts_with(words);
    let index = statement.skip(1, "unique");
    let commits = |body| {
        statements(body)
            .any(|inner| inner.positions().next_back().is_some_and(|last| inner.has_at(last, "commit|rollback")))
    };
    if starts("create") && statement.has_at(index, "index concurrently") {
        let at = statement.skip(index + 2, "if not exists");
        let name = statement.name(at).filter(|_| !statement.has_at(at, "on"));
        Some(NonTransactional::CreateIndex(name.and_then(|name| Ident::new(&name).ok())))
    } else if starts("drop index concurrently") {
        Some(NonTransactional::DropIndex)
    } else if starts("reindex") {
        // Also without CONCURRENTLY: a partitioned table or a schema cannot be reindexed in a transaction.
        (marked || statement.find("concurrently|schema|database").is_some()).then_some(NonTransactional::Reindex)
    } else if starts("alter table") && statement.find("detach partition").is_some() {
        statement.has_at(statement.positions().end - 1, "concurrently").then_some(NonTransactional::DetachPartition)
    } else if starts("vacuum")
        || (starts("cluster") && statement.skip(1, "verbose") == statement.positions().end)
        || (marked && starts("call|cluster"))
        || (starts("do") && statement.positions().filter_map(|at| statement.string(at)).any(commits))
    {
        Some(NonTransactional::Other)
    } else {
        None
    }
}

pub(super) fn touches_rows(statement: &Statement<'_>) -> bool {
    let creates_table = statement.starts_with("create") && (1..4).any(|at| statement.has_at(at, "table|materialized"));
    statement.starts_with("insert|update|delete|merge|copy|select|with|refresh|do|call")
        || (creates_table && statement.find("select|values").is_some())
}
