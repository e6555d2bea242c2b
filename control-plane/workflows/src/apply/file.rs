//! Reads and checks a file of roles, types and backup policies, without a look at the catalog.

use std::collections::HashMap;

use tenantry_api_types::backups::{Policy, PolicyChange};
use tenantry_catalog::{
    Error, Result,
    input::{self, valid_patterns},
};
use tenantry_settings::toml_file::{Entry, Problem, recognise};

use crate::backups;

const MAX_ITEMS: usize = 10_000;

/// A part that the file does not have is `None`, and is never pruned.
#[derive(Default)]
pub(super) struct Wanted {
    pub roles: Option<Vec<Item<WantedRole>>>,
    pub types: Option<Vec<Item<Vec<String>>>>,
    pub fleet_backups: Option<PolicyChange>,
    pub tenant_backups: Option<Vec<Item<PolicyChange>>>,
}

pub(super) struct Item<T> {
    pub name: String,
    pub line: u32,
    pub value: T,
}

pub(super) struct WantedRole {
    pub patterns: Vec<String>,
    /// An empty string removes the code. `None` means that the file does not mention it.
    pub code: Option<String>,
}

/// Turns a validation error into a problem at a line of the file.
pub(super) fn at(line: impl Into<Option<u32>>, error: &Error) -> Problem {
    let problem = Problem::new(line, &error.body.message);
    match error.body.details.get("help").and_then(|help| help.as_str()) {
        Some(help) => problem.help(help),
        None => problem,
    }
}

#[derive(Default)]
struct Reader {
    problems: Vec<Problem>,
}

pub(super) fn read(entries: &[Entry]) -> (Wanted, Vec<Problem>) {
    let mut wanted = Wanted::default();
    let mut reader = Reader::default();
    for (key, entry) in recognise(entries, &["roles", "types", "backups", "tenant_backups"], &mut reader.problems) {
        match key.as_str() {
            "roles" => wanted.roles = reader.items(entry, |name| input::line("a role's name", name, 100), Reader::role),
            "types" => wanted.types = reader.items(entry, |name| input::plain_name("type", name), Reader::features),
            "backups" => wanted.fleet_backups = reader.policy(entry),
            _ => wanted.tenant_backups = reader.items(entry, |name| input::plain_name("slug", name), Reader::policy),
        }
    }
    (wanted, reader.problems)
}

impl Reader {
    fn keep<T>(&mut self, result: Result<T, Problem>) -> Option<T> {
        result.map_err(|problem| self.problems.push(problem)).ok()
    }

    fn items<T>(
        &mut self,
        part: &Entry,
        name: fn(&str) -> Result<String, Error>,
        value: fn(&mut Self, &Entry) -> Option<T>,
    ) -> Option<Vec<Item<T>>> {
        let entries = self.keep(part.table())?;
        self.keep(input::at_most(entries.len(), MAX_ITEMS, "entries here").map_err(|error| at(part.line, &error)))?;
        let mut items = Vec::new();
        let mut lines = HashMap::new();
        for entry in entries {
            let name = self.keep(name(&entry.key).map_err(|error| at(entry.line, &error)));
            if let Some((name, value)) = name.zip(value(self, entry)) {
                match lines.insert(name.to_lowercase(), entry.line) {
                    Some(first) => self.problems.push(entry.problem(format!("it is on line {first} already"))),
                    None => items.push(Item { name, line: entry.line, value }),
                }
            }
        }
        Some(items)
    }

    /// The values of a table's `keys`, of which the first is required.
    fn fields<'a, const N: usize>(
        &mut self,
        table: &'a Entry,
        keys: [&'static str; N],
    ) -> Option<(&'a Entry, [Option<&'a Entry>; N])> {
        let entries = self.keep(table.table())?;
        let known = self.problems.len();
        let found = recognise(entries, &keys, &mut self.problems);
        let values = keys.map(|wanted| found.iter().find(|(key, _)| key.as_str() == wanted).map(|(_, entry)| *entry));
        if values[0].is_none() && self.problems.len() == known {
            self.problems.push(table.problem(format!("add {} = [\"…\"]", keys[0])));
        }
        Some((values[0]?, values))
    }

    fn patterns(&mut self, entry: &Entry) -> Option<Vec<String>> {
        self.keep(entry.list().and_then(|list| valid_patterns(list).map_err(|error| at(entry.line, &error))))
    }

    fn role(&mut self, table: &Entry) -> Option<WantedRole> {
        let (patterns, [_, code]) = self.fields(table, ["patterns", "code"])?;
        let code = code.and_then(|entry| {
            let text = self.keep(entry.text())?.to_owned();
            self.keep(input::clearable(&Some(text), input::short_code).map_err(|error| at(entry.line, &error)))?
        });
        Some(WantedRole { patterns: self.patterns(patterns)?, code })
    }

    fn features(&mut self, table: &Entry) -> Option<Vec<String>> {
        let (features, _) = self.fields(table, ["features"])?;
        self.patterns(features)
    }

    fn policy(&mut self, table: &Entry) -> Option<PolicyChange> {
        let keys = ["cron", "time_zone", "keep_hours", "keep_daily", "keep_weekly", "keep_monthly"];
        let entries = self.keep(table.table())?;
        let mut change = PolicyChange::default();
        for (key, entry) in recognise(entries, &keys, &mut self.problems) {
            if let Some(changed) = self.keep(with_field(change.clone(), &key, entry)) {
                change = changed;
            }
        }
        Some(change)
    }
}

fn with_field(mut change: PolicyChange, key: &str, entry: &Entry) -> Result<PolicyChange, Problem> {
    let text = entry.text()?.trim();
    let number = || text.parse().map(Some).map_err(|_| entry.problem("write a whole number, 0 or more"));
    match key {
        "cron" => change.cron = Some(text.to_owned()),
        "time_zone" => change.time_zone = Some(text.to_owned()),
        "keep_hours" => change.keep_hours = number()?,
        "keep_daily" => change.keep_daily = number()?,
        "keep_weekly" => change.keep_weekly = number()?,
        _ => change.keep_monthly = number()?,
    }
    if matches!(key, "cron" | "time_zone") {
        backups::changed_policy(change.clone(), Policy::default()).map_err(|error| at(entry.line, &error))?;
    }
    Ok(change)
}
