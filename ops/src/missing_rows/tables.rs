//! A tenant's tables with their keys and constraints, and which of them an operator has asked for.

use serde::Deserialize;
use tenantry_tenant_schema::{Ident, Placement, is_own_table};

use super::{Scope, Side};
use crate::{
    Error,
    copy::{NO_TIME_LIMITS, relations},
};

/// A row of these lets someone sign in, or is broadcast when it is written.
const NEVER_PUT_BACK: [&str; 7] = [
    "auth.flow_state",
    "auth.mfa_amr_claims",
    "auth.mfa_challenges",
    "auth.one_time_tokens",
    "auth.refresh_tokens",
    "auth.sessions",
    "realtime.messages",
];

/// The same in every copy of a tenant, whatever its isolation.
#[derive(Clone, Deserialize, PartialEq)]
pub(super) struct Name {
    /// `None` is the tenant's own.
    schema: Option<Ident>,
    bare: Ident,
}

impl Name {
    pub(super) fn within(&self, placement: &Placement) -> String {
        format!("{}.{}", self.schema.as_ref().unwrap_or(&placement.schema), self.bare)
    }

    /// A schema tenant's migrations call its schema `public`, and so may the operator.
    fn is(&self, parts: &[String], home: &Ident) -> bool {
        match (parts, &self.schema) {
            ([bare], None) => bare == self.bare.as_str(),
            ([schema, bare], None) => [home.as_str(), "public"].contains(&&**schema) && bare == self.bare.as_str(),
            ([schema, bare], Some(own)) => schema == own.as_str() && bare == self.bare.as_str(),
            _ => false,
        }
    }
}

/// Its texts are SQL that PostgreSQL has printed, for a session with the tenant's `search_path`.
#[derive(Deserialize)]
pub(super) struct Table {
    pub id: u32,
    pub name: Name,
    /// Its name for people.
    pub label: String,
    pub qualified: String,
    pub is_partitioned: bool,
    /// Row-level security binds its owner too.
    pub is_forced: bool,
    pub is_unlogged: bool,
    /// Itself and its partitions.
    pub members: Vec<u32>,
    pub columns: Vec<Ident>,
    /// The columns' types, without their schemas.
    pub types: Vec<String>,
    pub generated: Vec<Ident>,
    /// Empty if it has none.
    pub key: Vec<Ident>,
    pub checks: Vec<Check>,
    pub uniques: Vec<Unique>,
    pub references: Vec<Reference>,
    pub sequences: Vec<Name>,
}

#[derive(Deserialize)]
pub(super) struct Check {
    pub reason: String,
    pub fails: String,
}

/// A unique index other than the key, or an exclusion constraint.
#[derive(Deserialize)]
pub(super) struct Unique {
    pub name: String,
    /// The table or partition that has it, and the condition on which a row goes there.
    pub source: String,
    pub takes: String,
    pub covers: String,
    pub values: String,
    /// A condition on the `values` of the rows `l` and `s`.
    pub clash: String,
}

/// A foreign key.
#[derive(Deserialize)]
pub(super) struct Reference {
    pub name: String,
    pub parent: u32,
    pub label: String,
    pub source: String,
    pub applies: String,
    /// The condition that the row `s` refers to the row `p`.
    pub joins: String,
}

impl Table {
    /// Without tenantry's own. Afterwards the session is the owner's.
    pub(super) async fn list(side: Side<'_>) -> Result<Vec<Self>, Error> {
        side.session.batch_execute(&format!("{NO_TIME_LIMITS} {}", side.placement.enter_sql())).await?;
        side.session.batch_execute(&side.begin_sql()).await?;
        let rows = relations(side.session, side.placement, include_str!("tables.sql")).await?;
        side.session.batch_execute("COMMIT").await?;
        let tables = rows.iter().map(|row| serde_json::from_str(row.get(0))).collect::<Result<Vec<Self>, _>>();
        let mut tables = tables.map_err(|error| Error::Failed(format!("cannot read the list of tables: {error}")))?;
        tables.retain(|table| !is_own_table(table.name.bare.as_str()));
        Ok(tables)
    }

    /// What to select from. A table that inherits from this one has its own rows and its own key.
    pub(super) fn source(&self) -> String {
        format!("{}{}", if self.is_partitioned { "" } else { "ONLY " }, self.qualified)
    }

    /// The condition that the rows `left` and `right` have one key.
    pub(super) fn same_key(&self, left: &str, right: &str) -> String {
        self.key.iter().map(|column| format!("{left}.{column} = {right}.{column}")).collect::<Vec<_>>().join(" AND ")
    }

    /// Why none of its rows is put back, whatever the past holds.
    pub(super) fn obstacle(&self, scope: Scope<'_>) -> Option<&'static str> {
        if scope.is_supabase && NEVER_PUT_BACK.contains(&self.label.as_str()) {
            return Some("sessions, one-time codes and broadcasts are never put back");
        }
        if scope.is_from_wal && self.is_unlogged {
            return Some("it is unlogged, so only a backup has its rows");
        }
        self.key.is_empty().then_some("it has no primary key, and no unique key whose columns are NOT NULL")
    }
}

pub(super) fn list(columns: &[Ident]) -> String {
    columns.iter().map(Ident::to_string).collect::<Vec<_>>().join(", ")
}

/// The tables that the scope names, or all if it names none.
pub(super) fn choose(mut tables: Vec<Table>, scope: Scope<'_>, home: &Ident) -> Result<Vec<Table>, Error> {
    let mut chosen = Vec::new();
    for name in scope.tables {
        // A shell takes the quotes away, so the very letters come first.
        let readings = [vec![name.clone()], name.splitn(2, '.').map(str::to_owned).collect(), parts_of(name)];
        let found = readings.iter().find_map(|parts| tables.iter().find(|table| table.name.is(parts, home)));
        let Some(table) = found else {
            let labels: Vec<_> = tables.iter().take(50).map(|table| table.label.as_str()).collect();
            let more = if tables.len() > labels.len() { " and more" } else { "" };
            return Err(Error::Failed(format!(
                "the tenant has no table {name} whose rows could be put back: name one of {}{more}",
                labels.join(", ")
            )));
        };
        if let Some(reason) = table.obstacle(scope) {
            return Err(not_covered(table, reason));
        }
        chosen.push(table.id);
    }
    tables.retain(|table| chosen.is_empty() || chosen.contains(&table.id));
    Ok(tables)
}

pub(super) fn not_covered(table: &Table, reason: &str) -> Error {
    Error::Failed(format!(
        "the rows of {} cannot be put back, because {reason}; `tenantry backup restore --as` shows what the source has",
        table.label
    ))
}

/// A name's parts, as SQL reads them.
fn parts_of(name: &str) -> Vec<String> {
    let mut parts = Vec::new();
    let mut part = String::new();
    let mut is_quoted = false;
    let mut letters = name.chars().peekable();
    while let Some(letter) = letters.next() {
        match letter {
            '"' if is_quoted && letters.next_if_eq(&'"').is_some() => part.push('"'),
            '"' => is_quoted = !is_quoted,
            _ if is_quoted => part.push(letter),
            '.' => parts.push(std::mem::take(&mut part)),
            _ => part.push(letter.to_ascii_lowercase()),
        }
    }
    parts.push(part);
    parts
}
