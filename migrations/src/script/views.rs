//! Warns of views that the data API would serve past row-level security.

use tenantry_tenant_schema::sql::Statement;

use super::Location;
use crate::Finding;

/// The views that one file creates, and has so far neither hidden nor made `security_invoker`.
#[derive(Default)]
pub(super) struct Exposed(Vec<(String, Finding)>);

impl Exposed {
    pub(super) fn notice(&mut self, statement: &Statement<'_>, location: Location<'_>) {
        let kind = statement.skip(statement.skip(statement.skip(1, "or replace"), "on"), "recursive");
        let view = statement.skip(kind, "materialized");
        let at = statement.skip(statement.skip(view + 1, "if not exists"), "if exists");
        let at = if statement.has_at(at + 1, ".") { at + 2 } else { at };
        let Some(name) = statement.name(at).filter(|_| statement.has_at(view, "view")) else { return };
        let options_end = statement.find("as").unwrap_or(statement.positions().end);
        let is_invoker = statement.find("security_invoker").is_some_and(|option| {
            option < options_end
                && !statement.has_at(1 + at, "reset")
                && !statement.has_at(option + 1, "= false|off|no|0|'false'|'off'|'no'|'0'")
        });
        let is_hidden =
            statement.starts_with("comment") && statement.string(at + 2).is_some_and(|text| text.contains("@hidden"));
        if is_invoker || is_hidden || statement.starts_with("create|drop") {
            self.0.retain(|(other, _)| *other != name);
        }
        if statement.starts_with("create") && !is_invoker {
            let help = match view == kind {
                true => "create it WITH (security_invoker = true), or put @hidden in its comment",
                false => "put @hidden in its comment, unless all who may view it may see all its rows",
            };
            let message =
                format!("the view {name} reads as its owner, so the data API serves it past row-level security");
            self.0.push((name.into_owned(), location.finding(message).help(help)));
        }
    }

    pub(super) fn warnings(self) -> impl Iterator<Item = Finding> {
        self.0.into_iter().map(|(_, warning)| warning)
    }
}
