//! Turns one file's SQL into the steps that run on a tenant, and notes what the file needs and where it reaches.

mod reach;
mod rules;
mod stand_ins;
mod views;

use std::ops::Range;

use rules::Rule;
use tenantry_tenant_schema::{
    Extension, Ident,
    sql::{Statement, statements},
};

use crate::{Finding, Layout, text::newlines};

/// What a commit does to deferred constraints.
const FIRE_DEFERRED: &str = "SET CONSTRAINTS ALL IMMEDIATE;
    DO $$ DECLARE name text; BEGIN
        FOR name IN SELECT DISTINCT format('%s.%I', connamespace::regnamespace, conname) FROM pg_catalog.pg_constraint
                    WHERE condeferred AND has_schema_privilege(connamespace, 'CREATE') LOOP
            EXECUTE format('SET CONSTRAINTS %s DEFERRED', name);
        END LOOP;
    END $$";

/// An extension, and where a file asks for it.
#[derive(Clone, Debug)]
pub struct WantedExtension {
    pub extension: Extension,
    pub file: String,
    pub line: u32,
    /// Asked for by code, which may do without it.
    pub optional: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Sql {
    /// A part of the file, with the rows of a `COPY`.
    Written(Range<usize>, Option<Range<usize>>),
    Rewritten(String),
    /// Go back to the tenant's own `search_path` and the rollout's `lock_timeout`.
    Home,
}

/// A statement that PostgreSQL will not run in a transaction, by what an interruption can leave behind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Alone {
    CreateIndex(Option<Ident>),
    DropIndex,
    Reindex,
    DetachPartition,
    Other,
}

#[derive(Debug)]
pub(crate) struct Step {
    pub sql: Sql,
    pub line: u32,
    pub alone: Option<Alone>,
    /// A transaction ends before this step.
    pub after_commit: bool,
    /// It changes only the session, so a resumed file runs it again.
    pub is_setting: bool,
    pub touches_rows: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Script {
    pub steps: Vec<Step>,
    pub extensions: Vec<WantedExtension>,
    pub warnings: Vec<Finding>,
    /// Why the file needs a database to itself.
    pub unconfined: Option<Finding>,
    /// It defines or runs code, which can do more than its text shows.
    pub has_code: bool,
    pub switches_role: bool,
    pub may_write_rows: bool,
    /// It mentions a value that differs from one run to the next.
    pub has_volatile: bool,
    /// It ties an object to a role in a way that handing a clone over would not follow.
    pub names_role: bool,
}

impl Script {
    pub(crate) fn parse(file: &str, sql: &str, layout: Layout, no_transaction: bool) -> Result<Self, Finding> {
        let mut script = Self::default();
        let (mut line, mut counted) = (1, 0);
        let (mut in_block, mut commit_due, mut saw_commit) = (false, false, false);
        let mut new_labels: Vec<String> = Vec::new();
        let mut stand_in = stand_ins::Watcher::new(layout);
        let mut exposed = views::Exposed::default();
        for statement in statements(sql) {
            line += newlines(&sql[counted..statement.offset(0)]);
            counted = statement.offset(0);
            let place = Place { file, line };
            let written = Sql::Written(statement.range(), statement.copy_data.clone());
            let sql = match rules::decide(&statement) {
                Rule::Run => written,
                Rule::Rewrite(sql, warning) => {
                    script.warnings.extend(warning.map(|warning| place.finding(warning)));
                    Sql::Rewritten(sql)
                }
                Rule::Home => Sql::Home,
                Rule::Refuse(message, help) => return Err(place.finding(message).help(help)),
                Rule::Begin => {
                    (commit_due, in_block) = (commit_due || no_transaction, true);
                    continue;
                }
                Rule::Commit => {
                    (commit_due, in_block, saw_commit) = (commit_due || no_transaction, false, true);
                    continue;
                }
                Rule::LeaveOut(reason) => {
                    script.want_extension(&statement, 0, place, false);
                    let warning = reason.map(|reason| place.finding(format!("statements left out: {reason}")));
                    script
                        .warnings
                        .extend(warning.filter(|new| script.warnings.iter().all(|old| old.message != new.message)));
                    continue;
                }
            };
            if sql != Sql::Home {
                script.inspect(&statement, place);
                exposed.notice(&statement, place);
            }
            let alone = rules::alone(&statement, no_transaction && !in_block);
            // A new enum label cannot be used in the transaction that adds it.
            let after_commit =
                commit_due || alone.is_some() || new_labels.iter().any(|label| uses_label(&statement, label));
            let added = |sql: &str| Step {
                sql: Sql::Rewritten(sql.into()),
                line,
                alone: None,
                after_commit: false,
                is_setting: false,
                touches_rows: false,
            };
            if after_commit {
                new_labels.clear();
            } else if saw_commit {
                // The file's own COMMIT is gone, but what follows may count on deferred triggers having fired.
                script.steps.push(added(FIRE_DEFERRED));
            }
            script.steps.extend(stand_in.needed_by(&statement).map(|sql| added(&sql)));
            new_labels.extend(new_enum_label(&statement));
            (commit_due, saw_commit) = (alone.is_some() || (no_transaction && !in_block), false);
            let is_setting = statement.starts_with("set|reset") && !statement.has_at(1, "local|constraints");
            let after_commit = after_commit && !script.steps.is_empty();
            let shadowed = alone.is_none() && stand_ins::looks_up_types(&statement);
            let touches_rows = rules::touches_rows(&statement);
            script.steps.extend(shadowed.then(|| Step { after_commit, ..added(stand_ins::HIDE_NEIGHBOURS_TYPES) }));
            script.steps.push(Step {
                sql,
                line,
                alone,
                after_commit: after_commit && !shadowed,
                is_setting,
                touches_rows,
            });
            script.steps.extend(shadowed.then(|| added(stand_ins::SHOW_ALL_TYPES)));
        }
        script.warnings.extend(exposed.warnings());
        Ok(script)
    }

    /// Whether the whole file and its history row can commit together.
    pub(crate) fn is_atomic(&self) -> bool {
        self.steps.iter().all(|step| step.alone.is_none() && !step.after_commit)
    }
}

/// As a value, in an array or inside code.
fn uses_label(statement: &Statement<'_>, label: &str) -> bool {
    let mut strings = statement.positions().filter_map(|at| statement.string(at));
    strings.any(|text| {
        text == label || text.contains(&format!("'{label}'")) || (text.starts_with(['{', '(']) && text.contains(label))
    })
}

fn new_enum_label(statement: &Statement<'_>) -> Option<String> {
    let at = statement.starts_with("alter type").then(|| statement.find("add value"))??;
    statement.string(statement.skip(at + 2, "if not exists")).map(str::to_owned)
}

#[derive(Clone, Copy)]
struct Place<'a> {
    file: &'a str,
    line: u32,
}

impl Place<'_> {
    fn finding(self, message: impl Into<String>) -> Finding {
        Finding::new(self.file, message).at(self.line)
    }
}

#[cfg(test)]
mod tests;
