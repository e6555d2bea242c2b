//! Finds where a statement means the schema `public`, and puts a schema tenant's own there.
//!
//! One walk serves twice: when a file is read, to learn whether every mention is certain, and as the statement runs.

use std::{
    collections::{HashMap, HashSet},
    ops::Range,
};

use squawk_syntax::SyntaxKind;
use tenantry_tenant_schema::{
    Ident,
    sql::{Kind, Statement, statements},
};

use super::references::{MAX_NESTING, anywhere, is_sql, value};
use crate::{syntax, text::newlines};

/// The types whose text is an object's name.
const NAME_TYPES: &str =
    "regclass|regtype|regproc|regprocedure|regoper|regoperator|regconfig|regdictionary|regcollation";
/// The functions whose first argument is an object's name.
const TAKE_NAME: &str = "nextval|setval|currval|to_regclass|to_regtype|to_regproc|to_regprocedure|pg_get_serial_sequence|\
                         pg_get_viewdef|pg_relation_size|pg_table_size|pg_total_relation_size";
/// The same, if another argument follows.
const TAKE_NAME_AND_TEXT: &str =
    "unaccent|ts_lexize|to_tsvector|to_tsquery|plainto_tsquery|phraseto_tsquery|websearch_to_tsquery";
/// The catalogs' columns that hold a schema's name.
const SCHEMA_COLUMNS: &str = "nspname|schemaname|table_schema|constraint_schema|sequence_schema|routine_schema|\
                              trigger_schema|event_object_schema|domain_schema|tg_table_schema";

/// Where a schema tenant has what its release expects in `public`.
#[derive(Debug)]
pub(crate) struct Home {
    pub schema: Ident,
    /// Its `search_path`.
    pub path: String,
    /// The schema of each object of an extension, by the object's name.
    pub of_extensions: HashMap<String, Ident>,
    /// The names that the release gives to objects of its own.
    pub own: HashSet<String>,
}

/// What a statement says of `public`. Lines count from the statement's first, which is 0.
#[derive(Debug, Default)]
pub(super) struct Mentions {
    /// It names an object there, or puts the schema on a path.
    pub names_schema: bool,
    /// A schema tenant runs another text.
    pub is_rewritten: bool,
    /// It names the schema where that cannot be rewritten.
    pub fixed: Option<(u32, &'static str)>,
    /// A string that may be the schema's name, and may be a value.
    pub doubtful: Option<u32>,
}

impl Mentions {
    pub(super) fn of(statement: &Statement<'_>) -> Self {
        let mut walk = Walk::default();
        if says_public(statement.sql()) {
            walk.mentions.is_rewritten = !walk.statement(statement, Scope::around(statement)).is_empty();
        }
        walk.mentions
    }
}

impl Home {
    /// The statement as this tenant runs it. Its lines stay where they are.
    pub(crate) fn rewrite(&self, sql: &str) -> String {
        let mut walk = Walk { home: Some(self), ..Walk::default() };
        edited(sql, statements(sql).flat_map(|statement| walk.statement(&statement, Scope::around(&statement))))
    }

    /// `None` if only the path can tell, as for a function that overloads an extension's.
    fn schema_of(&self, name: &str, is_call: bool) -> Option<&Ident> {
        match self.of_extensions.get(name) {
            Some(schema) if !self.own.contains(name) => Some(schema),
            Some(_) if is_call => None,
            _ => Some(&self.schema),
        }
    }
}

/// The name that a `CREATE` or a `RENAME TO` at `at` gives to an object.
pub(super) fn given_name(statement: &Statement<'_>, at: usize) -> Option<String> {
    const KINDS: &str = "table|view|sequence|index|type|domain|function|procedure|aggregate|operator|collation|\
                         configuration|dictionary";
    let kind = match statement.has_at(at, "rename to") {
        true => at + 1,
        false => (at + 1..at + 5).find(|at| statement.has_at(*at, KINDS))?,
    };
    let name = statement.skip(statement.skip(kind + 1, "class|family|concurrently"), "if not exists");
    Some(object_name(statement, if statement.has_at(name + 1, ".") { name + 2 } else { name }))
}

/// A name, or an operator's symbols.
fn object_name(statement: &Statement<'_>, at: usize) -> String {
    let symbols = (at..statement.positions().end).map(|at| statement.text(at));
    let symbols = symbols.take_while(|text| "+-*/<>=~!@#%^&|`?".contains(text));
    statement.name(at).map_or_else(|| symbols.collect(), String::from)
}

type Edit = (Range<usize>, String);

fn edited(text: &str, edits: impl IntoIterator<Item = Edit>) -> String {
    let (mut new, mut done) = (String::new(), 0);
    for (range, replacement) in edits {
        new.extend([&text[done..range.start], &replacement]);
        done = range.end;
    }
    new + &text[done..]
}

/// What surrounds a statement.
#[derive(Clone, Copy, Default)]
struct Scope {
    /// The line on which it starts.
    line: u32,
    /// In how many strings it lies.
    depth: u32,
    /// Any of its strings may end up as a name.
    uses_names: bool,
    /// A variable or a parameter called `public` may have fields.
    has_variable: bool,
}

impl Scope {
    fn around(statement: &Statement<'_>) -> Self {
        let uses_names = anywhere(statement, &|code, at| {
            (code.has_at(at, "execute") && !code.has_at(at + 1, "function|procedure|on"))
                || code.name(at).is_some_and(|name| {
                    let is_catalog = name.starts_with("pg_") && !code.has_at(at + 1, "(|.") && name != "pg_temp";
                    is_catalog || name == "information_schema" || name.starts_with("to_reg")
                })
                || code.has_at(at, ") : : regclass|regtype|regnamespace")
        });
        Self { uses_names, ..Self::default() }
    }
}

#[derive(Default)]
struct Walk<'a> {
    /// `None` while a file is only being read.
    home: Option<&'a Home>,
    mentions: Mentions,
}

impl Walk<'_> {
    /// The edits, in order.
    fn statement(&mut self, statement: &Statement<'_>, scope: Scope) -> Vec<Edit> {
        let has_namesake = statement.positions().any(|at| may_name_relation(statement, at));
        let mut columns = None;
        let mut edits = Vec::new();
        let (mut line, mut counted) = (scope.line, 0);
        for at in statement.positions().filter(|at| says_public(statement.text(*at))) {
            let offset = statement.offset(at) - statement.offset(0);
            line += newlines(&statement.sql()[counted..offset]);
            counted = offset;
            let token = statement.offset(at)..statement.offset(at) + statement.text(at).len();
            if is_on_path(statement, at) {
                self.mentions.names_schema = true;
                edits.push((token, self.home.map(|home| home.path.clone()).unwrap_or_default()));
            } else if let Some(text) = value(statement, at) {
                let new = self.string(statement, at, &text, Scope { line, ..scope });
                edits.extend(new.map(|new| (token, requote(statement.text(at), &new))));
            } else if is_qualifier(statement, at) {
                self.mentions.names_schema = true;
                let is_schema = if scope.has_variable {
                    None
                } else if !has_namesake || statement.has_at(at + 3, "(|.") {
                    Some(true)
                } else {
                    let columns = columns.get_or_insert_with(|| qualified_columns(statement, scope));
                    columns.as_ref().filter(|(from, _)| at >= *from).map(|(_, found)| !found.contains(&token.start))
                };
                match is_schema {
                    Some(true) => edits.push(self.qualifier(statement, at)),
                    Some(false) => {}
                    None => self.fix(line, "uses `public` both for a schema and for something else"),
                }
            }
        }
        edits
    }

    fn qualifier(&self, statement: &Statement<'_>, at: usize) -> Edit {
        let (start, written) = (statement.offset(at), statement.text(at));
        let is_call = statement.name(at + 2).is_none()
            || (statement.has_at(at + 3, "(") && !statement.has_at(at.wrapping_sub(1), "into"));
        match self.home.and_then(|home| home.schema_of(&object_name(statement, at + 2), is_call)) {
            Some(schema) => (start..start + written.len(), spelled(schema, written)),
            None => (start..statement.offset(at + 1) + 1, String::new()),
        }
    }

    /// The string's new value, if it gets one.
    fn string(&mut self, statement: &Statement<'_>, at: usize, text: &str, scope: Scope) -> Option<String> {
        let before = |count: usize, words: &str| at >= count && statement.has_at(at - count, words);
        let inner = Scope { depth: scope.depth + 1, ..scope };
        let is_plain = !(statement.text(at).starts_with(['e', 'E', 'u', 'U']) && text.contains('\\'));
        let is_whole = is_plain && !statement.text(at + 1).starts_with('|') && statement.string(at + 1).is_none();
        let cast = if statement.has_at(at + 1, "as") { at + 2 } else { statement.skip(at + 1, ": :") };
        let is_cast_to = |types| cast > at + 1 && statement.has_at(statement.skip(cast, "pg_catalog ."), types);
        let is_first_argument = |functions| before(1, "(") && before(2, functions);

        if let Some(language) = body_language(statement, at) {
            if is_whole && matches!(language.as_str(), "sql" | "plpgsql") && scope.depth < MAX_NESTING {
                let has_variable = scope.has_variable
                    || statement.positions().any(|at| declares(statement, at))
                    || statements(text).any(|part| declares(&part, part.skip(0, "declare|for")));
                return self.code(text, Scope { has_variable, ..inner });
            }
            self.refuse_code(text, inner, "names the schema `public` in code that cannot be rewritten");
            self.doubt(text, scope.line);
        } else if is_cast_to(NAME_TYPES)
            || is_first_argument(TAKE_NAME)
            || (is_first_argument(TAKE_NAME_AND_TEXT) && statement.has_at(at + 1, ","))
        {
            if is_whole && scope.depth <= MAX_NESTING {
                return self.code(text, Scope { has_variable: false, ..inner });
            }
            self.refuse_code(text, inner, "names the schema `public` in a name that is put together");
        } else if text == "public" && is_whole && (is_cast_to("regnamespace") || is_first_argument("to_regnamespace")) {
            return Some(self.home.map(|home| spelled(&home.schema, text)).unwrap_or_default());
        } else if text == "public" && is_whole && before(4, "set_config ( 'search_path' ,") {
            return Some(self.home.map(|home| home.path.clone()).unwrap_or_default());
        } else if text == "public" && is_whole && is_compared_with_schema(statement, at) {
            let is_about_catalog = scope.uses_names || (2..6).any(|count| before(count, "tg_table_schema"));
            return is_about_catalog.then(|| self.home.map(|home| home.schema.as_str().into()).unwrap_or_default());
        } else if !before(1, "notice|exception|warning|info|log|debug|raise") {
            if scope.depth > 0 && is_sql(statement, at, true) {
                self.refuse_code(text, inner, "names the schema `public` in SQL that is put together as it runs");
            }
            // As in `SELECT add_audit_trigger('public.orders')`.
            let is_passed = before(1, "(") && before(3, "select|perform|call|.") && text != "public";
            if scope.uses_names || is_passed {
                self.doubt(text, scope.line);
            }
        }
        None
    }

    fn code(&mut self, text: &str, scope: Scope) -> Option<String> {
        let (mut line, mut counted) = (scope.line, 0);
        let mut edits = Vec::new();
        for statement in statements(text) {
            line += newlines(&text[counted..statement.offset(0)]);
            counted = statement.offset(0);
            edits.extend(self.statement(&statement, Scope { line, ..scope }));
        }
        (!edits.is_empty()).then(|| edited(text, edits))
    }

    /// For SQL that must stay as it is written.
    fn refuse_code(&mut self, text: &str, scope: Scope, reason: &'static str) {
        if scope.depth > MAX_NESTING + 1 {
            return self.doubt(text, scope.line);
        }
        let mut walk = Walk::default();
        let new = walk.code(text, scope);
        if walk.mentions.names_schema {
            let same = new.iter().flat_map(|new| new.lines().zip(text.lines())).take_while(|(new, old)| new == old);
            self.mentions.names_schema = true;
            self.fix(scope.line + same.count() as u32, reason);
        } else if new.is_some() || walk.mentions.doubtful.is_some() {
            self.mentions.doubtful.get_or_insert(scope.line);
        }
    }

    fn fix(&mut self, line: u32, reason: &'static str) {
        self.mentions.fixed.get_or_insert((line, reason));
    }

    /// Notes a text that is the schema's name, or has a name that is qualified with it.
    fn doubt(&mut self, text: &str, line: u32) {
        let text = text.to_ascii_lowercase().replace('"', "");
        let qualifies = |(at, word): (usize, &str)| {
            !text[..at].ends_with(|letter: char| letter.is_alphanumeric() || "_./".contains(letter))
                && !text[at + word.len()..].starts_with(char::is_whitespace)
        };
        if text.split([',', '{', '}']).any(|part| part.trim() == "public")
            || text.match_indices("public.").any(qualifies)
        {
            self.mentions.doubtful.get_or_insert(line);
        }
    }
}

fn says_public(text: &str) -> bool {
    text.as_bytes().windows("public".len()).any(|word| word.eq_ignore_ascii_case(b"public"))
}

fn is_public(statement: &Statement<'_>, at: usize) -> bool {
    statement.name(at).as_deref() == Some("public")
}

/// Whether `public` stands before a dot, other than as the table of a column.
fn is_qualifier(statement: &Statement<'_>, at: usize) -> bool {
    let is_column = statement.has_at(at.wrapping_sub(2), "on|owned column|by") || statement.has_at(at + 3, "% type");
    is_public(statement, at)
        && statement.has_at(at + 1, ".")
        && !statement.has_at(at.wrapping_sub(1), ".")
        && (!is_column || statement.has_at(at + 3, "."))
}

/// Whether a bare `public` may be a table or an alias, rather than a column or the role.
fn may_name_relation(statement: &Statement<'_>, at: usize) -> bool {
    let previous = at.wrapping_sub(1);
    is_public(statement, at)
        && !statement.has_at(at + 1, ".|=|bool|boolean")
        && !statement.has_at(previous, "to|=|where|and|or|not|when|if|column|schema")
        && (!statement.has_at(previous, ".") || is_public(statement, at.wrapping_sub(2)))
}

/// Whether a variable or a parameter is called `public`, and has a type that may have fields.
fn declares(statement: &Statement<'_>, at: usize) -> bool {
    may_name_relation(statement, at)
        && statement.name(at + 1).is_some()
        && !statement.has_at(at + 1, "as|language|text|varchar|character|int|integer|smallint")
        && (at == 0 || statement.has_at(at - 1, "declare|for|(|,|in|out|inout"))
}

/// By the parser: the offsets at which `public.x` is a column. Also the position from which it has read, since SQL in
/// a PL/pgSQL body follows words such as `BEGIN` or `THEN`.
fn qualified_columns(statement: &Statement<'_>, scope: Scope) -> Option<(usize, Vec<usize>)> {
    const FIRST_WORDS: &str = "select|insert|update|delete|merge|with|create|alter|drop|comment";
    let from = if scope.depth == 0 { 0 } else { statement.find(FIRST_WORDS)? };
    let start = statement.offset(from);
    let columns = syntax::tree(&statement.sql()[start - statement.offset(0)..], |root| {
        let fields = root.descendants().filter(|node| node.kind() == SyntaxKind::FIELD_EXPR);
        Some(fields.map(|field| start + syntax::range(&field).start).collect())
    })?;
    Some((from, columns))
}

/// Whether it is `public` in the list of a `SET search_path`.
fn is_on_path(statement: &Statement<'_>, at: usize) -> bool {
    let mut first = at;
    while first >= 2 && at - first < 64 && statement.has_at(first - 1, ",") {
        first -= 2;
    }
    (is_public(statement, at) || statement.string(at) == Some("public"))
        && statement.has_at(first.wrapping_sub(3), "set|local|session search_path|\"search_path\" =|to")
}

/// As in `nspname = 'public'`, `schemaname IN ('public')` and a dump's `(table_schema)::name = 'public'`.
fn is_compared_with_schema(statement: &Statement<'_>, at: usize) -> bool {
    let ends_in = |end: usize, words: &str| {
        end.checked_sub(words.split(' ').count()).filter(|start| statement.has_at(*start, words))
    };
    let alone_in_list = ends_in(at, "in (").filter(|_| statement.has_at(at + 1, ")"));
    let Some(end) = ends_in(at, "! =").or(ends_in(at, "< >")).or(ends_in(at, "=")).or(alone_in_list) else {
        return false;
    };
    let end = ends_in(end, ") : : name|text").or(ends_in(end, ": : name|text")).unwrap_or(end);
    ends_in(end, SCHEMA_COLUMNS).is_some()
}

/// If the string is the body of a routine or of a `DO`: its language.
fn body_language(statement: &Statement<'_>, at: usize) -> Option<String> {
    let previous = at.wrapping_sub(1);
    let is_routine = statement.has_at(previous, "as") && statement.find("create|replace function|procedure").is_some();
    let is_block = statement.has_at(previous, "do") || statement.has_at(at.wrapping_sub(3), "do language");
    let mut named = statement.positions().rev().filter(|at| statement.has_at(*at, "language"));
    (is_routine || is_block).then(|| {
        let language = named.find_map(|at| statement.name(at + 1).map(String::from).or(value(statement, at + 1)));
        language.map_or("plpgsql".into(), |language| language.to_ascii_lowercase())
    })
}

/// A generated name is quoted only where `public` was, so that definitions differ in nothing but the name.
fn spelled(schema: &Ident, written: &str) -> String {
    let name = schema.as_str();
    let is_generated =
        name.strip_prefix("tn_").is_some_and(|id| id.bytes().all(|byte| b"0123456789abcdef".contains(&byte)));
    if is_generated && !written.starts_with('"') { name.to_owned() } else { schema.to_string() }
}

/// A string with the quotes of `written`, as far as its new value allows.
fn requote(written: &str, value: &str) -> String {
    let token = statements(written).next().filter(|token| token.kind(0) == Kind::DollarString);
    let Some(old) = token.and_then(|token| token.string(0)) else {
        let escapes = if written.starts_with(['e', 'E']) { r"\\" } else { r"\" };
        let prefix = if escapes.len() > 1 { "E" } else { "" };
        return format!("{prefix}'{}'", value.replace('\\', escapes).replace('\'', "''"));
    };
    let mut quote = written[..(written.len() - old.len()) / 2].to_owned();
    while value.contains(&quote) {
        quote.insert(1, '_');
    }
    format!("{quote}{value}{quote}")
}

#[cfg(test)]
mod tests;
