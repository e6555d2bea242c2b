//! One SQL statement for a request. Names are [`Ident`]s and values are parameters; PostgreSQL builds the JSON.

use axum::http::StatusCode;
use tenantry_tenant_schema::Ident;

use super::{
    Body, Preferences, RestError,
    query::{Filter, Query, Selected, Test},
};

pub(super) const BODY: &str = "tenantry_body";

pub(super) enum Action {
    Select { max_rows: u32 },
    Insert(Body),
    Update(Body),
    Delete,
}

impl Action {
    pub(super) fn body(&self) -> Option<&Body> {
        match self {
            Self::Insert(body) | Self::Update(body) => Some(body),
            Self::Select { .. } | Self::Delete => None,
        }
    }
}

pub(super) struct Table<'a> {
    pub schema: &'a Ident,
    pub name: &'a Ident,
}

/// Yields one row: the JSON if any, the number of rows, and their total if it was asked for.
#[derive(Debug, Default)]
pub(super) struct Statement {
    pub sql: String,
    /// As text. PostgreSQL infers each one's type, and parses it.
    pub parameters: Vec<String>,
    pub read_only: bool,
}

impl Statement {
    fn bind(&mut self, value: String) -> String {
        self.parameters.push(value);
        format!("${}", self.parameters.len())
    }

    fn condition(&mut self, table: &Ident, Filter { column, negated, test }: &Filter) -> String {
        let test = match test {
            Test::Compare(operator, value) => format!("{operator} {}", self.bind(value.clone())),
            Test::In(values) => {
                let quoted = join(values, |value| format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"")));
                format!("= ANY({})", self.bind(format!("{{{quoted}}}")))
            }
            Test::Is(word) => format!("IS {word}"),
        };
        format!("{}({table}.{column} {test})", if *negated { "NOT " } else { "" })
    }
}

fn join<T>(items: &[T], show: impl FnMut(&T) -> String) -> String {
    items.iter().map(show).collect::<Vec<_>>().join(", ")
}

pub(super) fn build(
    table: &Table<'_>,
    action: &Action,
    query: &Query,
    preferences: Preferences,
) -> Result<Statement, RestError> {
    let reads = matches!(action, Action::Select { .. });
    check(action, query, reads)?;
    let name = table.name;
    let qualified = format!("{}.{name}", table.schema);
    let mut statement = Statement { read_only: reads, ..Statement::default() };
    let conditions: Vec<_> = query.filters.iter().map(|filter| statement.condition(name, filter)).collect();
    let filter = if conditions.is_empty() { String::new() } else { format!(" WHERE {}", conditions.join(" AND ")) };
    let with_rows = reads || preferences.representation;
    let output = match &query.select[..] {
        // Returning a column would subject a write to the table's SELECT policies.
        _ if !with_rows => "1".to_owned(),
        [] => format!("{name}.*"),
        items => join(items, |item| match item {
            Selected::All => format!("{name}.*"),
            Selected::Column { name: column, alias } => {
                format!("{name}.{column} AS {}", alias.as_ref().unwrap_or(column))
            }
        }),
    };
    let mut from_body = |body: &Body| {
        let values = join(&body.columns, |column| format!("{BODY}.{column}"));
        let json = statement.bind(body.json.clone());
        (
            join(&body.columns, Ident::to_string),
            format!("SELECT {values} FROM pg_catalog.json_populate_recordset(NULL::{qualified}, {json}) {BODY}"),
        )
    };

    let rows = match action {
        Action::Select { max_rows } => {
            let order = join(&query.order, |(column, direction)| format!("{name}.{column}{direction}"));
            let order = if order.is_empty() { order } else { format!(" ORDER BY {order}") };
            // Written out: with parameters here, PostgreSQL would plan the statement anew each time.
            let (limit, offset) = (query.limit.unwrap_or(i64::MAX).min((*max_rows).into()), query.offset.unwrap_or(0));
            format!("SELECT {output} FROM {qualified}{filter}{order} LIMIT {limit} OFFSET {offset}")
        }
        Action::Insert(body) => {
            let (columns, values) = from_body(body);
            let columns = if columns.is_empty() { columns } else { format!("({columns})") };
            format!("INSERT INTO {qualified} {columns} {values} RETURNING {output}")
        }
        Action::Update(body) if body.columns.is_empty() || body.rows == 0 => {
            format!("SELECT {output} FROM {qualified}{filter} LIMIT 0")
        }
        Action::Update(body) => {
            let (columns, values) = from_body(body);
            format!("UPDATE {qualified} SET ({columns}) = ({values}){filter} RETURNING {output}")
        }
        Action::Delete => format!("DELETE FROM {qualified}{filter} RETURNING {output}"),
    };
    let json = if with_rows { "coalesce(pg_catalog.json_agg(tenantry_rows.*), '[]')::text" } else { "NULL::text" };
    let total = match (preferences.count, reads) {
        (false, _) => "NULL::bigint".to_owned(),
        (true, true) => format!("(SELECT count(*) FROM {qualified}{filter})"),
        (true, false) => "count(*)".to_owned(),
    };
    // The cast fails for a sequence, which could otherwise be read like a table.
    statement.sql = format!(
        "WITH tenantry_rows AS ({rows}) SELECT {json}, count(*), {total} FROM tenantry_rows WHERE NULL::{qualified} IS NULL"
    );
    Ok(statement)
}

/// Refuses what would be ignored, and a write to every row.
fn check(action: &Action, query: &Query, reads: bool) -> Result<(), RestError> {
    if !reads && (query.limit.is_some() || query.offset.is_some() || !query.order.is_empty()) {
        return Err(RestError::unsupported("order, limit or offset on a write"));
    }
    match action {
        Action::Insert(_) if !query.filters.is_empty() => Err(RestError::unsupported("a filter on an insert")),
        Action::Update(body) if body.rows > 1 => Err(RestError::unsupported("an update with several objects")),
        Action::Update(_) | Action::Delete if query.filters.is_empty() => Err(RestError::new(
            StatusCode::BAD_REQUEST,
            "21000",
            "an update or a delete needs a filter, such as ?id=eq.1",
        )),
        _ => Ok(()),
    }
}
