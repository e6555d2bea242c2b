//! Columns as they are selected, cast and filtered.

use axum::http::StatusCode;
use tenantry_tenant_schema::{Ident, array_text, literal};

use super::{Builder, Scope};
use crate::{
    error::RestError,
    query::{Condition, Field, Node, Step, Test},
    schema::Returns,
};

/// Not `regclass` and the other OID aliases, which would turn numbers into the names of other tenants' objects.
const CASTS: &str = "bigint,bit,bool,boolean,bpchar,bytea,char,character,character varying,cidr,date,daterange,decimal,\
    double precision,float,float4,float8,inet,int,int2,int4,int4range,int8,int8range,integer,interval,json,jsonb,macaddr,\
    money,name,numeric,numrange,real,smallint,text,time,time with time zone,time without time zone,timestamp,\
    timestamp with time zone,timestamp without time zone,timestamptz,timetz,tsquery,tsrange,tstzrange,tsvector,uuid,varbit,\
    varchar,xml";

impl Builder<'_> {
    /// Its SQL, and the name of its type.
    pub(super) fn field(&mut self, scope: &Scope<'_>, field: &Field) -> Result<(String, String), RestError> {
        self.count_term()?;
        let (alias, name) = (&scope.alias, &field.column);
        // The name must be known: PostgreSQL reads `table.name` as a call if there is no such column.
        let (mut sql, type_name) = if let Some(column) = scope.relation.column(name) {
            (format!("{alias}.{name}"), column.type_name.as_str())
        } else if let Some(function) = self.schema.computed_field(scope.relation, name) {
            self.runs_code = true;
            let call = format!("{}({alias}.*)", self.permit(name, &function.feature, "view")?);
            (call, if let Returns::Value(type_name) = &function.returns { type_name.as_str() } else { "record" })
        } else {
            let message = format!("column {}.{} does not exist", scope.relation.name.as_str(), name.as_str());
            return Err(RestError::new(StatusCode::BAD_REQUEST, "42703", message));
        };
        if field.path.is_empty() {
            return Ok((sql, type_name.to_owned()));
        }
        if !matches!(type_name, "json" | "jsonb") {
            sql = format!("pg_catalog.to_jsonb({sql})");
        }
        // Written out, so that an index on the same expression is used.
        for (arrow, step) in &field.path {
            sql += &match step {
                Step::Key(key) => format!(" {arrow} {}", literal(key)),
                Step::Index(index) => format!(" {arrow} {index}"),
            };
        }
        Ok((format!("({sql})"), "jsonb".to_owned()))
    }

    pub(super) fn output(
        &mut self,
        scope: &Scope<'_>,
        field: &Field,
        alias: Option<&Ident>,
        cast: Option<&str>,
    ) -> Result<String, RestError> {
        let counts =
            field.column.as_str() == "count" && field.path.is_empty() && scope.relation.column(&field.column).is_none();
        let mut sql = if counts { "count(*)".to_owned() } else { self.field(scope, field)?.0 };
        if let Some(cast) = cast {
            let element = cast.strip_suffix("[]").unwrap_or(cast);
            let is_own = || self.schema.has_column_of_type(element) && !element.starts_with("reg");
            if !CASTS.split(',').any(|known| known == element) && !is_own() {
                return Err(RestError::new(
                    StatusCode::BAD_REQUEST,
                    "42704",
                    format!("a cast to `{cast:.80}` is not supported"),
                ));
            }
            sql = format!("CAST({sql} AS {cast})");
        }
        let key =
            field.path.iter().rev().find_map(|(_, step)| if let Step::Key(key) = step { Some(key) } else { None });
        Ok(match (alias, key) {
            (None, Some(key)) => {
                format!("{sql} AS {}", Ident::new(key).map_err(|error| RestError::bad_query(error.to_string()))?)
            }
            _ => format!("{sql} AS {}", alias.unwrap_or(&field.column)),
        })
    }

    /// All that a row must meet: the node's filters, and having a row in each `!inner` table.
    pub(crate) fn conditions(&mut self, scope: &Scope<'_>, node: &Node) -> Result<Vec<String>, RestError> {
        let mut all = Vec::new();
        for condition in &node.conditions {
            all.push(self.condition(scope, node, condition)?);
        }
        for embed in node.embeds().filter(|embed| embed.inner) {
            all.push(self.exists(scope, embed)?);
        }
        Ok(all)
    }

    fn condition(&mut self, scope: &Scope<'_>, node: &Node, condition: &Condition) -> Result<String, RestError> {
        let (negated, sql) = match condition {
            Condition::Group { operator, negated, parts } => {
                let parts = parts.iter().map(|part| self.condition(scope, node, part));
                (negated, parts.collect::<Result<Vec<_>, _>>()?.join(operator))
            }
            Condition::Filter { field, negated, test } => {
                let is_column = !field.path.is_empty() || scope.relation.column(&field.column).is_some();
                let embed = node.embed(&field.column).filter(|_| field.path.is_empty());
                let sql = match (embed, test) {
                    (Some(embed), Test::Is("NULL")) => format!("NOT {}", self.exists(scope, embed)?),
                    (Some(embed), Test::Is("NOT NULL")) => self.exists(scope, embed)?,
                    (Some(embed), _) if !is_column => {
                        let message =
                            format!("'{}' is embedded, so it takes only is.null and not.is.null", embed.key().as_str());
                        return Err(RestError::new(StatusCode::BAD_REQUEST, "PGRST120", message));
                    }
                    _ => self.test(scope, field, test)?,
                };
                (negated, sql)
            }
        };
        Ok(format!("{}({sql})", if *negated { "NOT " } else { "" }))
    }

    fn test(&mut self, scope: &Scope<'_>, field: &Field, test: &Test) -> Result<String, RestError> {
        let (field, type_name) = self.field(scope, field)?;
        Ok(match test {
            Test::Compare(operator, quantifier, value) => {
                format!("{field} {operator} {quantifier}({})", self.bind(value.clone()))
            }
            Test::In(values) => {
                format!("{field} = ANY({})", self.bind(array_text(values.iter().map(String::as_str))))
            }
            Test::Is(word) => format!("{field} IS {word}"),
            Test::Search { function, language, text } => {
                let language =
                    language.as_ref().map(|name| format!("{}, ", literal(name.as_str()))).unwrap_or_default();
                let document = if self.schema.is_tsvector(&type_name) {
                    field
                } else {
                    format!("pg_catalog.to_tsvector({language}{field})")
                };
                format!("{document} @@ pg_catalog.{function}({language}{})", self.bind(text.clone()))
            }
        })
    }
}
