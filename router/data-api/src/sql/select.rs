//! A `SELECT` for one table of the request, with those that are embedded in it.

use axum::http::StatusCode;

use super::{Builder, where_clause};
use crate::{
    error::RestError,
    query::{Embed, Item, Node, Ordering, not_embedded},
    schema::{Link, Relation},
};

/// A relation, under its name in one `FROM`.
pub(crate) struct Scope<'a> {
    pub relation: &'a Relation,
    pub alias: String,
}

impl<'a> Scope<'a> {
    pub(crate) fn root(relation: &'a Relation) -> Self {
        Self { relation, alias: relation.name.to_string() }
    }
}

/// The rows of an embedded table that belong to one row of its parent.
struct Related<'a> {
    link: Link<'a>,
    scope: Scope<'a>,
    from: String,
    conditions: Vec<String>,
}

impl<'a> Builder<'a> {
    pub(crate) fn select(
        &mut self,
        scope: &Scope<'_>,
        from: &str,
        conditions: &[String],
        node: &Node,
    ) -> Result<String, RestError> {
        self.select_at_most(scope, from, conditions, node, Some(self.max_rows))
    }

    pub(super) fn select_at_most(
        &mut self,
        scope: &Scope<'_>,
        from: &str,
        conditions: &[String],
        node: &Node,
        cap: Option<i64>,
    ) -> Result<String, RestError> {
        let (mut outputs, mut joins) = (Vec::new(), String::new());
        for item in &node.items {
            match item {
                Item::All => outputs.push(format!("{}.*", scope.alias)),
                Item::Field { field, alias, cast } => {
                    outputs.push(self.output(scope, field, alias.as_ref(), cast.as_deref())?);
                }
                Item::Embed(embed) => outputs.extend(self.embedded(scope, embed, &mut joins)?),
            }
        }
        let order = node.order.iter().map(|ordering| self.ordering(scope, node, ordering));
        let order = order.collect::<Result<Vec<_>, _>>()?.join(", ");
        let order = if order.is_empty() { order } else { format!(" ORDER BY {order}") };
        let (outputs, filter) = (outputs.join(", "), where_clause(conditions));
        Ok(format!("SELECT {outputs} FROM {from}{joins}{filter}{order}{}", page(node, cap)))
    }

    fn related(&mut self, parent: &Scope<'_>, embed: &Embed) -> Result<Related<'a>, RestError> {
        let (number, link) = (self.count_term()?, self.schema.link(parent.relation, embed)?);
        let (scope, junction) =
            (Scope { relation: link.target, alias: format!("tenantry_{number}") }, format!("tenantry_join_{number}"));
        let mut from = format!("{} {}", self.readable(link.target)?, scope.alias);
        // The answer shows which rows a join table has.
        if let Some(relation) = link.junction() {
            from = format!("{} {junction}, {from}", self.readable(relation)?);
        }
        let mut conditions = vec![link.sql(&parent.alias, &junction, &scope.alias)];
        conditions.extend(self.conditions(&scope, &embed.node)?);
        Ok(Related { link, scope, from, conditions })
    }

    pub(super) fn exists(&mut self, parent: &Scope<'_>, embed: &Embed) -> Result<String, RestError> {
        let Related { from, conditions, .. } = self.related(parent, embed)?;
        Ok(format!("EXISTS (SELECT FROM {from}{}{})", where_clause(&conditions), page(&embed.node, None)))
    }

    /// What the embedded table adds to its parent's columns. It may add to the parent's `joins` too.
    fn embedded(&mut self, parent: &Scope<'_>, embed: &Embed, joins: &mut String) -> Result<Option<String>, RestError> {
        let bound = self.parameters.len();
        let Related { link, scope, from, conditions } = self.related(parent, embed)?;
        // Without a limit, PostgreSQL can make an ordinary join of a to-one table.
        let cap = Some(self.max_rows).filter(|_| !link.is_to_one());
        let rows = self.select_at_most(&scope, &from, &conditions, &embed.node, cap)?;
        let (name, key) = (format!("{}_rows", scope.alias), embed.key());
        if shows_nothing(&embed.node) {
            // It is there to be filtered by, and was built only to be checked.
            self.parameters.truncate(bound);
            Ok(None)
        } else if link.is_to_one() {
            *joins += &format!(" LEFT JOIN LATERAL ({rows}) {name} ON true");
            Ok(Some(if embed.spread {
                format!("{name}.*")
            } else {
                format!("pg_catalog.row_to_json({name}.*) AS {key}")
            }))
        } else if embed.spread {
            Err(RestError::unsupported(format_args!("spreading '{}', which has many rows for each,", key.as_str())))
        } else {
            // As a column rather than a join, it is worked out only for the rows that are left after a sort.
            Ok(Some(format!("(SELECT coalesce(pg_catalog.json_agg({name}.*), '[]') FROM ({rows}) {name}) AS {key}")))
        }
    }

    fn ordering(&mut self, scope: &Scope<'_>, node: &Node, ordering: &Ordering) -> Result<String, RestError> {
        let Ordering { embed, field, direction } = ordering;
        let Some(name) = embed else { return Ok(self.field(scope, field)?.0 + direction) };
        let Related { link, scope, from, conditions } =
            self.related(scope, node.embed(name).ok_or_else(|| not_embedded(name))?)?;
        if !link.is_to_one() {
            let message = format!("cannot order by '{}', which has many rows for each", name.as_str());
            return Err(RestError::new(StatusCode::BAD_REQUEST, "PGRST118", message));
        }
        Ok(format!("(SELECT {} FROM {from}{}){direction}", self.field(&scope, field)?.0, where_clause(&conditions)))
    }
}

fn shows_nothing(node: &Node) -> bool {
    node.items.iter().all(|item| matches!(item, Item::Embed(embed) if shows_nothing(&embed.node)))
}

/// Written out: with parameters here, PostgreSQL would plan the statement anew each time.
pub(super) fn page(node: &Node, cap: Option<i64>) -> String {
    let limit = node.limit.into_iter().chain(cap).min().map(|limit| format!(" LIMIT {limit}"));
    let offset = node.offset.filter(|offset| *offset > 0).map(|offset| format!(" OFFSET {offset}"));
    limit.unwrap_or_default() + &offset.unwrap_or_default()
}
