//! One SQL statement for a request. Names are [`Ident`]s that the schema has, values are parameters, and PostgreSQL
//! builds the answer.
//!
//! A table or a function gets into a statement only through [`Builder::permit`].

mod call;
mod fields;
mod select;
mod write;

use std::collections::HashSet;

pub(super) use call::Call;
pub(crate) use select::Scope;
use tenantry_tenant_schema::Ident;

use super::{
    RestError,
    preferences::{Count, Format, Preferences},
    query::{Item, Node},
    schema::{Relation, Schema},
};
use crate::Caller;

/// The rows that a write or a function has produced.
const SOURCE: &str = "tenantry_source";
/// Columns and embedded tables that one request may use. A filter on an embedded table repeats that table's filters.
const MAX_TERMS: usize = 2000;
/// Embedding multiplies rows, and the router holds an answer whole. PostgreSQL sends an empty text for a larger one.
pub(super) const MAX_ANSWER_MEGABYTES: usize = 256;

/// Yields one row: the body if any, the number of rows in it, their total if it is needed, and how many it produced.
#[derive(Debug, Default)]
pub(crate) struct Statement {
    pub sql: String,
    /// As text. PostgreSQL infers each one's type, and parses it.
    pub parameters: Vec<String>,
    /// Explains the rows to count, and has the same parameters as far as it goes.
    pub estimate: Option<(String, usize)>,
    pub effect: Effect,
    /// It yields each row of the answer as JSON instead. Without aggregates, a point read costs PostgreSQL less.
    pub is_row_wise: bool,
}

#[derive(Debug, Default)]
pub(crate) enum Effect {
    /// It reads tables and nothing else, so it leaves nothing behind.
    #[default]
    Reads,
    /// It reads through views or functions, which must be kept from writing.
    RunsCode,
    /// With the permission that it takes.
    Writes(String),
}

pub(crate) struct Builder<'a> {
    schema: &'a Schema,
    caller: &'a Caller,
    max_rows: i64,
    parameters: Vec<String>,
    permitted: Vec<String>,
    terms: usize,
    runs_code: bool,
}

impl<'a> Builder<'a> {
    pub(crate) fn new(schema: &'a Schema, caller: &'a Caller, max_rows: u32) -> Self {
        let max_rows = max_rows.into();
        Self { schema, caller, max_rows, parameters: Vec::new(), permitted: Vec::new(), terms: 0, runs_code: false }
    }

    pub(crate) fn into_parameters(self) -> Vec<String> {
        self.parameters
    }

    pub(crate) fn runs_code(&self) -> bool {
        self.runs_code
    }

    pub(crate) fn bind(&mut self, value: String) -> String {
        self.parameters.push(value);
        format!("${}", self.parameters.len())
    }

    /// Returns the object's name in SQL.
    pub(crate) fn permit(&mut self, name: &Ident, feature: &str, action: &str) -> Result<String, RestError> {
        let permission = format!("{feature}.{action}");
        if !self.permitted.contains(&permission) {
            self.caller.require(&permission)?;
            self.permitted.push(permission);
        }
        Ok(format!("{}.{name}", self.caller.tenant().0.schema))
    }

    fn readable(&mut self, relation: &Relation) -> Result<String, RestError> {
        self.runs_code |= relation.is_view;
        self.permit(&relation.name, &relation.feature, "view")
    }

    /// Counts a term, and returns a number that no other has.
    fn spend(&mut self) -> Result<usize, RestError> {
        self.terms += 1;
        if self.terms > MAX_TERMS {
            return Err(RestError::bad_query(format!("use at most {MAX_TERMS} columns, filters and embedded tables")));
        }
        Ok(self.terms)
    }

    pub(super) fn read(
        mut self,
        relation: &Relation,
        node: &Node,
        wishes: &Preferences,
    ) -> Result<Statement, RestError> {
        let (table, scope) = (self.readable(relation)?, Scope::root(relation));
        let filter = self.conditions(&scope, node)?;
        let matching = format!("FROM {table} {}{}", scope.alias, where_clause(&filter));
        let estimate = matches!(wishes.count, Some(Count::Planned | Count::Estimated))
            .then(|| (format!("EXPLAIN (FORMAT JSON) SELECT {matching}"), self.parameters.len()));
        let total = match wishes.count {
            Some(Count::Exact) => format!("(SELECT count(*) {matching})"),
            Some(Count::Estimated) => {
                format!("(SELECT count(*) FROM (SELECT {matching} LIMIT {}) capped)", self.max_rows + 1)
            }
            Some(Count::Planned) | None => "NULL".to_owned(),
        };
        let rows = self.select(&scope, &format!("{table} {}", scope.alias), &filter, node)?;
        let effect = if self.runs_code { Effect::RunsCode } else { Effect::Reads };
        let is_plain_array = wishes.format == Format::Array && wishes.count.is_none() && !wishes.strip_nulls;
        let is_row_wise = is_plain_array && !self.runs_code && is_no_larger_than_stored(node);
        let sql = if is_row_wise {
            format!("SELECT pg_catalog.to_json({ROW}) FROM ({rows}) tenantry_rows")
        } else {
            Parts { source: None, rows, body: body(wishes, ROW), total, produced: "NULL".into() }.sql()
        };
        Ok(Statement { sql, parameters: self.parameters, estimate, effect, is_row_wise })
    }
}

/// Whether a row of the answer holds no stored value twice, so that a request cannot blow one up past the limit.
fn is_no_larger_than_stored(node: &Node) -> bool {
    let mut columns = HashSet::new();
    node.items.iter().all(|item| match item {
        Item::All => node.items.len() == 1,
        Item::Field { field, .. } => columns.insert(&field.column),
        Item::Embed(_) => false,
    })
}

const ROW: &str = "tenantry_rows.*";

struct Parts {
    source: Option<String>,
    rows: String,
    body: String,
    total: String,
    produced: String,
}

impl Parts {
    fn sql(self) -> String {
        let Self { source, rows, body, total, produced } = self;
        let body = match body.as_str() {
            "NULL" => body,
            _ => format!(
                "CASE WHEN pg_column_size({body}) > {} THEN '' ELSE ({body})::text END",
                MAX_ANSWER_MEGABYTES << 20
            ),
        };
        let source = source.map(|source| format!("{SOURCE} AS {source}, ")).unwrap_or_default();
        format!(
            "WITH {source}tenantry_rows AS ({rows}) \
             SELECT ({body})::text, count(*), {total}::bigint, {produced}::bigint FROM tenantry_rows"
        )
    }
}

/// The aggregate that turns each `row` of `tenantry_rows` into the answer.
fn body(wishes: &Preferences, row: &str) -> String {
    let json = match wishes.format {
        Format::Array => format!("coalesce(pg_catalog.json_agg({row}), '[]')"),
        Format::Object => format!("coalesce(pg_catalog.json_agg({row}) -> 0, 'null')"),
        // A row's text is a line of CSV in parentheses, except that it doubles backslashes.
        Format::Csv => {
            return r#"concat(
                (SELECT string_agg(CASE WHEN key ~ '[",\r\n]' THEN '"' || replace(key, '"', '""') || '"' ELSE key END, ',')
                 FROM json_object_keys((SELECT row_to_json(tenantry_first.*) FROM tenantry_rows tenantry_first LIMIT 1)) key),
                chr(10),
                string_agg(replace(left(substr(ROW(tenantry_rows.*)::text, 2), -1), E'\\\\', E'\\'), chr(10)))"#
                .to_owned();
        }
    };
    if wishes.strip_nulls { format!("pg_catalog.json_strip_nulls({json})") } else { json }
}

fn where_clause(conditions: &[String]) -> String {
    if conditions.is_empty() { String::new() } else { format!(" WHERE {}", conditions.join(" AND ")) }
}

fn join<T>(items: impl IntoIterator<Item = T>, show: impl FnMut(T) -> String) -> String {
    items.into_iter().map(show).collect::<Vec<_>>().join(", ")
}
