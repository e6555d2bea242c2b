//! What becomes of each kind of statement. Most run as written.

use tenantry_tenant_schema::{
    EXTENSIONS_SCHEMA, HISTORY_TABLE, Ident,
    sql::{Statement, statements},
};

use super::Alone;

pub(super) enum Rule {
    Run,
    /// The SQL to run instead, and a warning if it means something else.
    Rewrite(String, Option<&'static str>),
    Home,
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
    let end = statement.positions().end;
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
    } else if starts("discard all") || empties_search_path(statement) {
        Rule::Home
    } else if starts("grant|revoke|reassign") || starts("alter default privileges") {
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
    } else if starts("alter")
        && end > 4
        && statement.has_at(end - 3, "owner to")
        && !statement.has_at(end - 4, ",|rename|column|constraint|attribute")
    {
        ROLES
    } else if starts("alter table") && end > 4 && statement.has_at(end - 4, ", owner to") {
        Rule::Rewrite(statement.sql()[..statement.offset(end - 4) - statement.offset(0)].to_owned(), None)
    } else if (starts("create|alter table") || starts("copy")) && (1..7).any(|at| statement.has_at(at, HISTORY_TABLE)) {
        Rule::LeaveOut(Some("each tenant gets a history table of its own"))
    } else if starts("create extension")
        || starts("comment on extension|database")
        || starts("comment on schema public|\"public\"")
    {
        Rule::LeaveOut(None)
    } else if starts("alter|drop extension") {
        Rule::LeaveOut(Some("tenantry installs extensions, and never changes or drops one"))
    } else if starts("create schema") {
        create_schema(statement)
    } else if starts("alter table") && end > 3 && statement.has_at(end - 3, "enable|disable trigger all") {
        let sql = format!("{}USER", &statement.sql()[..statement.sql().len() - "all".len()]);
        Rule::Rewrite(
            sql,
            Some("TRIGGER ALL needs a superuser, so it runs as TRIGGER USER: foreign keys stay enforced"),
        )
    } else {
        Rule::Run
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
fn empties_search_path(statement: &Statement<'_>) -> bool {
    statement.starts_with("select")
        && statement.has_at(statement.skip(1, "pg_catalog ."), "set_config ( 'search_path' , ''")
}

fn setting(statement: &Statement<'_>) -> Rule {
    if statement.find("session authorization").is_some() {
        return ROLES;
    }
    let at = statement.skip(1, "local|session");
    let reset = statement.starts_with("reset") || statement.has_at(at + 2, "default");
    match statement.name(at).unwrap_or_default().as_ref() {
        "role" | "session_authorization" => ROLES,
        "all" => Rule::Home,
        "lock_timeout" if reset => Rule::Home,
        // pg_dump turns it off, which would let one statement block a tenant's users.
        "lock_timeout" if statement.has_at(at + 2, "0|'0'") => Rule::LeaveOut(None),
        // Older servers do not know transaction_timeout, and the text is UTF-8 by now.
        "transaction_timeout" | "client_encoding" | "names" | "transaction" => Rule::LeaveOut(None),
        "search_path" if reset || (at + 2..statement.positions().end).all(|at| is_usual_schema(statement, at)) => {
            Rule::Home
        }
        "search_path" => Rule::Rewrite(format!("{}, {EXTENSIONS_SCHEMA}", statement.sql()), None),
        "schema" if is_usual_schema(statement, at + 1) => Rule::Home,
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
pub(super) fn alone(statement: &Statement<'_>, marked: bool) -> Option<Alone> {
    let starts = |words| statement.starts_with(words);
    let index = statement.skip(1, "unique");
    let commits = |body| {
        statements(body)
            .any(|inner| inner.positions().next_back().is_some_and(|last| inner.has_at(last, "commit|rollback")))
    };
    if starts("create") && statement.has_at(index, "index concurrently") {
        let at = statement.skip(index + 2, "if not exists");
        let name = statement.name(at).filter(|_| !statement.has_at(at, "on"));
        Some(Alone::CreateIndex(name.and_then(|name| Ident::new(&name).ok())))
    } else if starts("drop index concurrently") {
        Some(Alone::DropIndex)
    } else if starts("reindex") {
        // Also without CONCURRENTLY: a partitioned table or a schema cannot be reindexed in a transaction.
        (marked || statement.find("concurrently|schema|database").is_some()).then_some(Alone::Reindex)
    } else if starts("alter table") && statement.find("detach partition").is_some() {
        statement.has_at(statement.positions().end - 1, "concurrently").then_some(Alone::DetachPartition)
    } else if starts("vacuum")
        || (starts("cluster") && statement.skip(1, "verbose") == statement.positions().end)
        || (marked && starts("call|cluster"))
        || (starts("do") && statement.positions().filter_map(|at| statement.string(at)).any(commits))
    {
        Some(Alone::Other)
    } else {
        None
    }
}

pub(super) fn touches_rows(statement: &Statement<'_>) -> bool {
    let creates_table = statement.starts_with("create") && (1..4).any(|at| statement.has_at(at, "table|materialized"));
    statement.starts_with("insert|update|delete|merge|copy|select|with|refresh|do|call")
        || (creates_table && statement.find("select|values").is_some())
}
