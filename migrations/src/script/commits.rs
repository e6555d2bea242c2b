//! Where a file's transactions end.
//!
//! A file runs as one transaction wherever that gives the same result. So its own `COMMIT` is carried out only if
//! something, such as a lock or a `SET LOCAL`, ends with it.

use tenantry_tenant_schema::sql::Statement;

use super::{Location, Reset, Script, Sql, anywhere, closing, has_body, rules};

/// What goes before a statement.
pub(super) struct Boundary {
    pub commits: bool,
    pub fires_deferred: bool,
}

/// Follows one file, statement by statement.
#[derive(Default)]
pub(super) struct Commits {
    no_transaction: bool,
    in_block: bool,
    /// The next statement starts a transaction, whatever it is.
    due: bool,
    /// The file has had a `COMMIT` since the last statement (`said`), or anywhere so far (`ever_said`).
    said: bool,
    ever_said: bool,
    /// A table is emptied at every commit.
    empties_rows: bool,
    has_own_path: bool,
    has_settings: bool,
    open: Open,
}

/// What the transaction has that a commit would change.
#[derive(Default)]
struct Open {
    /// The line of a local setting, or of a table that is dropped on commit.
    local: Option<u32>,
    /// Code may have made such things, or there is a local timeout.
    maybe_local: bool,
    /// A lock, a cursor or a savepoint, which later statements may count on.
    is_needed: bool,
    /// Enum labels, which cannot be used before it commits.
    labels: Vec<String>,
    has_unknown_labels: bool,
}

impl Commits {
    pub(super) fn new(no_transaction: bool) -> Self {
        Self { no_transaction, ..Self::default() }
    }

    pub(super) fn begin(&mut self) {
        self.due |= self.no_transaction;
        self.in_block = true;
    }

    pub(super) fn commit(&mut self, statement: &Statement<'_>) {
        self.due |= self.no_transaction;
        self.in_block = statement.find("and chain").is_some();
        (self.said, self.ever_said) = (true, true);
    }

    /// Whether the file asks that a statement here commit by itself.
    pub(super) fn is_unwrapped(&self) -> bool {
        self.no_transaction && !self.in_block
    }

    pub(super) fn before(
        &mut self,
        statement: &Statement<'_>,
        sql: &Sql,
        non_transactional: bool,
        location: Location<'_>,
        script: &mut Script,
    ) -> Boundary {
        let open = &self.open;
        let has_labels = open.has_unknown_labels || !open.labels.is_empty();
        let must = self.due || non_transactional || open.labels.iter().any(|label| uses_label(statement, label));
        let commits = must
            || if self.said {
                open.local.is_some() || open.maybe_local || open.is_needed || has_labels || self.empties_rows
            } else {
                has_labels
                    && !(self.in_block || open.is_needed || open.local.is_some())
                    && may_use_label(statement, open.has_unknown_labels)
            };
        match open.local.map(|line| Location { line, ..location }) {
            Some(local) if self.said && !must => {
                script.changed_meaning.get_or_insert_with(|| local.finding("lasted beyond its COMMIT"));
            }
            Some(local) if must && !self.said && !self.due => {
                let message = format!("would end at line {}, which cannot run in the same transaction", location.line);
                script.objections.push(local.finding(message).help("put a COMMIT where it should end"));
            }
            _ => {}
        }
        let boundary = Boundary { commits, fires_deferred: self.said && !must };
        if commits {
            self.open = Open::default();
        }
        (self.due, self.said) = (non_transactional || self.is_unwrapped(), false);
        self.notice(statement, sql, location, script);
        boundary
    }

    fn notice(&mut self, statement: &Statement<'_>, sql: &Sql, location: Location<'_>, script: &mut Script) {
        let otherwise = match sql {
            Sql::Reset(Reset::Settings | Reset::Session) if self.has_settings => {
                Some("left the file's settings in place")
            }
            Sql::Reset(Reset::LockTimeout { .. }) if self.has_own_path => Some("also reset search_path"),
            _ => None,
        };
        script.changed_meaning = script.changed_meaning.take().or_else(|| Some(location.finding(otherwise?)));
        if matches!(sql, Sql::Reset(_)) && !self.has_own_path {
            return;
        }
        self.has_settings |= rules::is_setting(statement) && !is_timeout(statement, statement.skip(1, "session"));
        self.has_own_path |= statement.starts_with("set") && statement.find("search_path|schema").is_some();

        let starts = |words| statement.starts_with(words);
        let defines_code = has_body(statement) && !starts("do");
        let is_local = anywhere(statement, &is_local);
        if is_local && !defines_code {
            self.open.local.get_or_insert(location.line);
            if self.ever_said && !self.in_block && !self.no_transaction && starts("set|create") {
                let finding = location.finding("has no effect in psql, because no transaction is open after COMMIT");
                script.objections.push(finding.help("put BEGIN before it"));
            }
        }
        self.empties_rows |= anywhere(statement, &|code, at| code.has_at(at, "on commit delete"));
        // Wherever rows are touched, a function or a trigger of an earlier file may run.
        self.open.maybe_local |=
            is_local || starts("set local|transaction") || starts("execute") || rules::touches_rows(statement);
        self.open.is_needed |= starts("lock|declare|savepoint");
        if let Some(label) = new_label(statement) {
            self.open.labels.push(label);
        } else if starts("do") {
            self.open.has_unknown_labels |= anywhere(statement, &|code, at| code.has_at(at, "add value"));
        }
    }
}

fn is_timeout(statement: &Statement<'_>, at: usize) -> bool {
    statement.name(at).is_some_and(|name| name.ends_with("_timeout"))
}

/// Whether the words at `at` make something that ends with the transaction. A timeout changes no result.
fn is_local(statement: &Statement<'_>, at: usize) -> bool {
    let for_session = || closing(statement, at + 1).is_some_and(|end| statement.has_at(end - 2, ", false"));
    (statement.has_at(at, "set local") && !statement.has_at(at + 2, "=") && !is_timeout(statement, at + 2))
        || statement.has_at(at, "on commit drop")
        || (statement.has_at(at, "set_config (") && !for_session())
}

/// As a value, in an array or inside code.
fn uses_label(statement: &Statement<'_>, label: &str) -> bool {
    let mut strings = statement.positions().filter_map(|at| statement.string(at));
    strings.any(|text| {
        text == label || text.contains(&format!("'{label}'")) || (text.starts_with(['{', '(']) && text.contains(label))
    })
}

/// A label can also come from rows, which the text does not show.
fn may_use_label(statement: &Statement<'_>, any_string: bool) -> bool {
    rules::touches_rows(statement)
        || (statement.starts_with("alter table") && statement.find("using").is_some())
        || (any_string
            && !statement.starts_with("comment|set")
            && new_label(statement).is_none()
            && statement.positions().any(|at| statement.string(at).is_some()))
}

fn new_label(statement: &Statement<'_>) -> Option<String> {
    let at = statement.starts_with("alter type").then(|| statement.find("add value"))??;
    statement.string(statement.skip(at + 2, "if not exists")).map(str::to_owned)
}
