//! The objects that statements create, rename and drop, by the names that PostgreSQL's catalog gives them.

use serde::Serialize;
use squawk_syntax::{SyntaxKind, SyntaxNode};
use tenantry_tenant_schema::sql::{Statement, statements};

use crate::{script::closing, syntax};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Kind {
    /// Also a view, of either kind.
    Table,
    Sequence,
    Function,
    Procedure,
    Schema,
}

impl Kind {
    pub(super) fn is_routine(self) -> bool {
        matches!(self, Self::Function | Self::Procedure)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Name {
    pub kind: Kind,
    pub schema: Option<String>,
    pub name: String,
    /// The types that a routine takes, where they are given.
    pub arguments: Option<Vec<String>>,
}

impl Name {
    /// Also returns the position after it.
    pub(super) fn read(statement: &Statement<'_>, mut at: usize, kind: Kind) -> Option<(Self, usize)> {
        let mut schema = None;
        while statement.has_at(at + 1, ".") {
            schema = statement.name(at).map(String::from);
            at += 2;
        }
        let name = statement.name(at)?.into_owned();
        if !kind.is_routine() || !statement.has_at(at + 1, "(") {
            return Some((Self { kind, schema, name, arguments: None }, at + 1));
        }
        let close = closing(statement, at + 1)?;
        let [from, to] = [at + 1, close].map(|at| statement.offset(at) - statement.offset(0));
        Some((Self { kind, schema, name, arguments: arguments(&statement.sql()[from..=to]) }, close + 1))
    }
}

fn arguments(list: &str) -> Option<Vec<String>> {
    if list == "()" {
        return Some(Vec::new());
    }
    syntax::tree(&format!("CREATE FUNCTION f{list} RETURNS int RETURN 1"), |root| {
        let list = syntax::find(root, SyntaxKind::PARAM_LIST)?;
        let inputs = list.children().filter(|parameter| syntax::find(parameter, SyntaxKind::PARAM_OUT).is_none());
        let is_type = |node: &SyntaxNode| node.kind() != SyntaxKind::PARAM_DEFAULT;
        inputs.map(|parameter| type_name(&parameter.children().filter(is_type).last()?.text().to_string())).collect()
    })
}

/// `pg_type`'s name for it, with `[]` for an array. `None` for a column's `%TYPE`.
fn type_name(written: &str) -> Option<String> {
    let words = statements(written).next().filter(|words| words.find("%").is_none())?;
    let at = if words.has_at(1, ".") { 2 } else { 0 };
    let has = |text| words.find(text).is_some();
    let name = words.name(at)?;
    let base = match name.as_ref() {
        quoted if words.text(at).starts_with('"') => quoted,
        "smallint" => "int2",
        "int" | "integer" => "int4",
        "bigint" => "int8",
        "real" => "float4",
        "float" if words.text(at + 2).parse().is_ok_and(|bits: u8| bits < 25) => "float4",
        "float" | "double" => "float8",
        "decimal" | "dec" => "numeric",
        "boolean" => "bool",
        "bit" if has("varying") => "varbit",
        "char" | "character" | "nchar" | "national" if has("varying") => "varchar",
        "char" | "character" | "nchar" | "national" => "bpchar",
        "time" if has("with") => "timetz",
        "timestamp" if has("with") => "timestamptz",
        other => other,
    };
    Some(format!("{base}{}", if has("[|array") { "[]" } else { "" }))
}

pub(super) enum Definition {
    /// With `IF NOT EXISTS` or `OR REPLACE`, an object that exists keeps its privileges.
    Create {
        name: Name,
        keeps: bool,
    },
    Drop(Name),
    Rename(Name, String),
    Move(Name, String),
    RenameColumn(Name, String, String),
    RenameType(String, String),
}

impl Definition {
    pub(super) fn read(statement: &Statement<'_>) -> Vec<Self> {
        if !statement.starts_with("create|alter|drop") {
            return Vec::new();
        }
        let at = statement.skip(statement.skip(1, "or replace"), "unlogged|foreign|materialized|recursive");
        let kind = match statement.name(at).as_deref() {
            Some("table" | "view") => Kind::Table,
            Some("sequence") => Kind::Sequence,
            Some("function" | "routine" | "aggregate") => Kind::Function,
            Some("procedure") => Kind::Procedure,
            Some("schema") => Kind::Schema,
            Some("type" | "domain") => return Self::rename_type(statement).into_iter().collect(),
            _ => return Vec::new(),
        };
        let keeps = statement.has_at(1, "or") || statement.has_at(at + 1, "if not");
        let at = statement.skip(statement.skip(statement.skip(at + 1, "if not exists"), "if exists"), "only");
        let first = Name::read(statement, at, kind);
        if statement.starts_with("drop") {
            let next =
                |(_, end): &(Name, usize)| Name::read(statement, end + 1, kind).filter(|_| statement.has_at(*end, ","));
            return std::iter::successors(first, next).map(|(name, _)| Self::Drop(name)).collect();
        }
        let one = first.and_then(|(name, end)| {
            let word = |at| statement.name(at).map(String::from);
            let column = statement.skip(end + 1, "column");
            if statement.starts_with("create") {
                Some(Self::Create { name, keeps })
            } else if statement.has_at(end, "rename to") {
                Some(Self::Rename(name, word(end + 2)?))
            } else if statement.has_at(end, "set schema") {
                Some(Self::Move(name, word(end + 2)?))
            } else if statement.has_at(end, "rename") && statement.has_at(column + 1, "to") {
                Some(Self::RenameColumn(name, word(column)?, word(column + 2)?))
            } else {
                None
            }
        });
        one.into_iter().collect()
    }

    fn rename_type(statement: &Statement<'_>) -> Option<Self> {
        let (old, end) = Name::read(statement, 2, Kind::Table)?;
        let new = statement.name(end + 2).filter(|_| statement.has_at(end, "rename to"))?;
        Some(Self::RenameType(old.name, new.into()))
    }
}

/// If the statement sets the path: the schema in which new objects then go, unless that is the tenant's.
pub(super) fn path(statement: &Statement<'_>) -> Option<Option<String>> {
    let at = statement.skip(1, "local|session");
    let first = if statement.starts_with("set") && statement.has_at(at, "search_path|schema") {
        statement.skip(at + 1, "=|to")
    } else if statement.starts_with("select") {
        statement.find("set_config ( 'search_path'")? + 4
    } else {
        return statement.starts_with("reset|discard all|search_path").then_some(None);
    };
    let first = statement.name(first).or_else(|| Some(statement.string(first)?.split(',').next()?.trim().into()))?;
    Some((!["", "default", "public", "$user", "pg_catalog"].contains(&first.as_ref())).then(|| first.into()))
}
