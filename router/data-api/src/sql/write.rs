//! Inserts, upserts, updates and deletes.

use axum::http::StatusCode;
use tenantry_tenant_schema::{Ident, literal};

use super::{Builder, Effect, Parts, ROW, SOURCE, Scope, Statement, body, join, where_clause};
use crate::{
    body::Rows,
    error::RestError,
    preferences::{Preferences, Resolution, Return},
    query::{Node, Query},
    schema::{Column, Relation},
};

const BODY: &str = "tenantry_body";
/// How many rows an upsert has updated so far. `xmax` would tell too, but a view or a partitioned table has none.
const MERGED: &str = "coalesce(nullif(current_setting('tenantry.merged', true), '')::bigint, 0)";

impl Builder<'_> {
    pub(crate) fn insert(
        mut self,
        relation: &Relation,
        query: &Query,
        rows: &Rows<'_>,
        preferences: &Preferences,
    ) -> Result<Statement, RestError> {
        let table = self.permit(&relation.name, &relation.feature, "create")?;
        if !query.root.conditions.is_empty() {
            return Err(RestError::unsupported("a filter on an insert"));
        }
        let values = self.values(relation, &table, rows, preferences)?;
        let columns = join(&rows.columns, Ident::to_string);
        let columns = if columns.is_empty() { columns } else { format!("({columns})") };
        let target = match &query.on_conflict {
            Some(names) => names.iter().map(|name| Ok(column(relation, name)?.name.clone())).collect(),
            None => Ok::<_, RestError>(relation.primary_key.clone()),
        };
        let target = join(target?, |name| name.to_string());
        let conflict = match preferences.resolution {
            None if query.on_conflict.is_some() => {
                return Err(RestError::unsupported("`on_conflict` without `Prefer: resolution`"));
            }
            None => String::new(),
            Some(Resolution::Ignore) if target.is_empty() => " ON CONFLICT DO NOTHING".to_owned(),
            Some(Resolution::Merge) if target.is_empty() => {
                return Err(RestError::unsupported("an upsert with neither a primary key nor `on_conflict`"));
            }
            Some(Resolution::Merge) if !rows.columns.is_empty() => {
                self.permit(&relation.name, &relation.feature, "edit")?;
                format!(
                    " ON CONFLICT ({target}) DO UPDATE SET {} WHERE set_config('tenantry.merged', ({MERGED} + 1)::text, true) <> ''",
                    join(&rows.columns, |name| format!("{name} = EXCLUDED.{name}"))
                )
            }
            Some(_) => format!(" ON CONFLICT ({target}) DO NOTHING"),
        };
        let insert = format!("INSERT INTO {table} AS tenantry_new {columns} {values}{conflict}");
        self.written(relation, "create", &insert, "tenantry_new", &query.root, preferences)
    }

    pub(crate) fn update(
        mut self,
        relation: &Relation,
        node: &Node,
        rows: &Rows<'_>,
        preferences: &Preferences,
    ) -> Result<Statement, RestError> {
        let (table, alias) = (self.permit(&relation.name, &relation.feature, "edit")?, relation.name.to_string());
        if rows.count > 1 {
            return Err(RestError::unsupported("an update with several objects"));
        }
        let filter = self.filter(relation, node)?;
        let update = if rows.columns.is_empty() || rows.count == 0 {
            format!("SELECT {alias}.* FROM {table}{filter} LIMIT 0")
        } else {
            let (columns, values) =
                (join(&rows.columns, Ident::to_string), self.values(relation, &table, rows, preferences)?);
            format!("UPDATE {table} SET ({columns}) = ({values}){filter}")
        };
        self.written(relation, "edit", &update, &alias, node, preferences)
    }

    pub(crate) fn delete(
        mut self,
        relation: &Relation,
        node: &Node,
        preferences: &Preferences,
    ) -> Result<Statement, RestError> {
        let table = self.permit(&relation.name, &relation.feature, "delete")?;
        let delete = format!("DELETE FROM {table}{}", self.filter(relation, node)?);
        self.written(relation, "delete", &delete, &relation.name.to_string(), node, preferences)
    }

    fn filter(&mut self, relation: &Relation, node: &Node) -> Result<String, RestError> {
        if node.conditions.is_empty() {
            let message = "an update or a delete needs a filter, such as ?id=eq.1";
            return Err(RestError::new(StatusCode::BAD_REQUEST, "21000", message));
        }
        // PostgREST would change all the rows, and shorten only the answer.
        if node.limit.is_some() || node.offset.is_some() {
            return Err(RestError::unsupported("a limit or an offset on an update or a delete"));
        }
        Ok(where_clause(&self.conditions(&Scope::root(relation), node)?))
    }

    /// A `SELECT` of the body's rows.
    fn values(
        &mut self,
        relation: &Relation,
        table: &str,
        rows: &Rows<'_>,
        preferences: &Preferences,
    ) -> Result<String, RestError> {
        let columns = rows.columns.iter().map(|name| column(relation, name)).collect::<Result<Vec<_>, _>>()?;
        // A CSV's rows and a bare object come one by one, and are read by the functions for one record.
        let single = self.csv_objects(rows.content).or_else(|| {
            rows.is_bare.then(|| format!("SELECT {}::json AS value", self.bind(rows.content.text.clone())))
        });
        let (objects, from, json, set) = match single {
            Some(objects) => (
                format!("({objects})"),
                format!("({objects}) tenantry_objects, "),
                "tenantry_objects.value".to_owned(),
                "",
            ),
            None => {
                let json = self.bind(rows.content.text.clone());
                (format!("pg_catalog.json_array_elements({json})"), String::new(), json, "set")
            }
        };
        if preferences.missing_default {
            let values = join(&columns, |Column { name, type_name, default, is_identity, .. }| {
                // Each is read by itself, because a domain may refuse the null of a key that is missing.
                let given =
                    format!("(SELECT * FROM pg_catalog.json_to_record({BODY}.value) given ({name} {type_name}))");
                let key = literal(name.as_str());
                let identity = || format!("nextval(pg_get_serial_sequence({}, {key}))", literal(table));
                match default.clone().or_else(|| is_identity.then(identity)) {
                    Some(default) => format!("CASE WHEN {BODY}.value -> {key} IS NULL THEN {default} ELSE {given} END"),
                    None => given,
                }
            });
            return Ok(format!("SELECT {values} FROM {objects} {BODY}"));
        }
        // The table's own row type is never out of date, but a domain in it may refuse to be left null.
        let omits_domain =
            relation.columns.iter().any(|column| column.is_domain && !rows.columns.contains(&column.name));
        let records = match &columns[..] {
            [] => format!("{objects} {BODY}"),
            _ if omits_domain => {
                let types = join(&columns, |column| format!("{} {}", column.name, column.type_name));
                format!("{from}pg_catalog.json_to_record{set}({json}) {BODY} ({types})")
            }
            _ => format!("{from}pg_catalog.json_populate_record{set}(NULL::{table}, {json}) {BODY}"),
        };
        Ok(format!("SELECT {} FROM {records}", join(&rows.columns, |name| format!("{BODY}.{name}"))))
    }

    /// Wraps `write`, in which the table has the name `alias`, in what reads its rows back.
    fn written(
        mut self,
        relation: &Relation,
        action: &str,
        write: &str,
        alias: &str,
        node: &Node,
        preferences: &Preferences,
    ) -> Result<Statement, RestError> {
        if node.embeds().any(|embed| embed.inner) {
            return Err(RestError::unsupported("`!inner` on a write"));
        }
        let all = format!("SELECT * FROM {SOURCE}");
        let (returning, rows, body) = match preferences.returning {
            Return::Representation => {
                self.readable(relation)?;
                let scope = Scope::root(relation);
                let rows = self.select_at_most(&scope, &format!("{SOURCE} {}", scope.alias), &[], node, None)?;
                (format!("{alias}.*"), rows, body(preferences, ROW))
            }
            _ if node.is_paged() || node.embeds().next().is_some() => {
                return Err(RestError::unsupported(
                    "ordering, limiting or embedding without `Prefer: return=representation`",
                ));
            }
            Return::HeadersOnly if action == "create" && !relation.primary_key.is_empty() => {
                let key = join(&relation.primary_key, |name| format!("{alias}.{name}::text AS {name}"));
                (key, all, format!("CASE count(*) WHEN 1 THEN pg_catalog.json_agg({ROW}) -> 0 END"))
            }
            // Returning a column would subject the write to the table's SELECT policies.
            _ => ("1".to_owned(), all, "NULL".to_owned()),
        };
        let source =
            if write.starts_with("SELECT") { format!("({write})") } else { format!("({write} RETURNING {returning})") };
        let produced = match preferences.resolution {
            Some(Resolution::Merge) => format!("(SELECT count(*) - {MERGED} FROM {SOURCE})"),
            _ => "NULL".to_owned(),
        };
        let total = format!("(SELECT count(*) FROM {SOURCE})");
        let sql = Parts { source: Some(source), rows, body, total, produced }.sql();
        let effect = Effect::Writes(format!("{}.{action}", relation.feature));
        Ok(Statement { sql, parameters: self.parameters, estimate: None, effect, row_wise: None })
    }
}

fn column<'a>(relation: &'a Relation, name: &Ident) -> Result<&'a Column, RestError> {
    relation.column(name).ok_or_else(|| {
        let (name, table) = (name.as_str(), relation.name.as_str());
        let message = format!("Could not find the '{name}' column of '{table}' in the schema cache");
        RestError::new(StatusCode::BAD_REQUEST, "PGRST204", message)
    })
}
