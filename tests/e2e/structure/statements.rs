//! Finds the SQL statements in the control plane's source.
//!
//! sqlx takes only text that is known at compile time, unless it is wrapped in `AssertSqlSafe`. So every string that
//! looks like a statement counts as one for the catalog, wherever it stands, except as the template of a `format!`.

use std::collections::BTreeMap;

use super::source::{File, Token, Token::*, crates, macros};

/// The end of a file's path, and the start of a statement in it that is not for the catalog and would fail there.
const ELSEWHERE: &[(&str, &str)] =
    &[("dev/mod.rs", "CREATE DATABASE tenantry"), ("dev/tour.rs", "WITH project AS (INSERT INTO projects")];

const VERBS: &str = "ALTER ANALYZE BEGIN CALL COMMIT COPY CREATE DELETE DO DROP EXPLAIN GRANT INSERT LISTEN LOCK MERGE \
                     NOTIFY RELEASE RESET REVOKE ROLLBACK SAVEPOINT SELECT SET SHOW TABLE TRUNCATE UPDATE VACUUM VALUES WITH";

pub struct Statement {
    pub file: String,
    pub line: usize,
    pub sql: String,
}

#[derive(Default)]
pub struct Found {
    pub statements: Vec<Statement>,
    /// The file of each place that hands sqlx a text that is built at run time.
    pub built_at_run_time: Vec<String>,
    /// What may be a statement and cannot be read, and exemptions that nothing needs.
    pub problems: Vec<String>,
}

impl Found {
    pub fn in_control_plane() -> Self {
        let crates = crates().into_iter().filter(|found| found.folder.starts_with("control-plane"));
        let mut found = Self::in_files(&crates.flat_map(|found| found.files()).collect::<Vec<_>>());
        for (file, start) in ELSEWHERE {
            let before = found.statements.len();
            found.statements.retain(|statement| !(statement.file.ends_with(file) && statement.sql.starts_with(start)));
            if found.statements.len() == before {
                found.problems.push(format!("ELSEWHERE names `{start}` in {file}, which is not there"));
            }
        }
        found
    }

    pub fn in_files(files: &[File]) -> Self {
        let mut definitions = BTreeMap::<_, Vec<_>>::new();
        for file in files {
            for (_, name, rules) in macros(&file.tokens) {
                definitions.entry(name).or_default().push((file.path.as_str(), rules));
            }
        }
        let mut found = Self::default();
        for file in files {
            Reader { file: &file.path, definitions: &definitions }.scan(&file.tokens, None, &mut found);
        }
        found
    }
}

/// It has a parameter, or starts with a verb and is no request such as `DELETE /v1`.
fn looks_like_sql(text: &str) -> bool {
    let mut words = text.lines().filter(|line| !line.trim_start().starts_with("--")).flat_map(str::split_whitespace);
    let verb = words.next().unwrap_or_default().trim_start_matches('(');
    let goes_on = words.next().map_or(text.ends_with(' '), |next| !next.starts_with('/'));
    let has_verb = goes_on && VERBS.split(' ').any(|known| known == verb);
    let is_lower_case = ["select ", "insert into ", "delete from "].iter().any(|start| text.starts_with(start))
        || (verb == "update" && text.contains(" set "));
    has_verb || is_lower_case || text.contains("$1")
}

fn holds_sql(tokens: &[Token]) -> bool {
    tokens.iter().any(|token| matches!(token, Text(text, _) if looks_like_sql(text)) || holds_sql(token.inner()))
}

struct Reader<'a> {
    file: &'a str,
    /// By a macro's name: the file and the rules of each definition.
    definitions: &'a BTreeMap<&'a str, Vec<(&'a str, &'a [Token])>>,
}

impl Reader<'_> {
    /// `call` is the line of the macro call that the tokens come from.
    fn scan(&self, mut tokens: &[Token], call: Option<usize>, found: &mut Found) {
        while let [first, rest @ ..] = tokens {
            tokens = rest;
            match (first, rest) {
                // Attributes hold doc comments. A macro is read where it is called.
                (Mark('#'), [Mark('!'), Group(_), rest @ ..] | [Group(_), rest @ ..]) => tokens = rest,
                (_, [Mark('!'), _, _, rest @ ..]) if first.is("macro_rules") => tokens = rest,
                (Word(name, line), [Mark('!'), arguments @ (Group(_) | Braces(_)), rest @ ..]) => {
                    self.scan_macro(name, arguments.inner(), call.unwrap_or(*line), call, found);
                    tokens = rest;
                }
                (Word(_, line), [Mark(':'), Mark(':'), Word(function, _), Group(sql), rest @ ..])
                    if first.is("sqlx")
                        && (function.starts_with("query") || function == "raw_sql")
                        && matches!(sql[..], [Text(..), ..] | [_, Mark('!'), ..]) =>
                {
                    let before = found.statements.len();
                    self.scan(sql, call, found);
                    if found.statements.len() == before {
                        found.problems.push(format!("{}:{line}: no statement was found in this call", self.file));
                    }
                    tokens = rest;
                }
                (_, [Group(_), ..]) if first.is("AssertSqlSafe") => found.built_at_run_time.push(self.file.into()),
                _ if first.is("QueryBuilder") => found.built_at_run_time.push(self.file.into()),
                (Text(text, line), _) => self.add(text, call.unwrap_or(*line), found),
                _ => self.scan(first.inner(), call, found),
            }
        }
    }

    fn scan_macro(&self, name: &str, arguments: &[Token], line: usize, call: Option<usize>, found: &mut Found) {
        let is_unread = match (name, arguments) {
            ("format", [Text(..), values @ ..]) => return self.scan(values, call, found),
            ("concat", _) => match self.text_of(name, arguments) {
                Some(text) => return self.add(&text, line, found),
                None => true,
            },
            _ => match self.expand(name, arguments) {
                Some(expansion) => return self.scan(&expansion, Some(line), found),
                None => self.definitions.get(name).is_some_and(|all| all.iter().any(|(_, rules)| holds_sql(rules))),
            },
        };
        if is_unread {
            let advice = "build SQL from strings, `concat!`, and macros that have names of their own and no repetition";
            found.problems.push(format!("{}:{line}: cannot expand `{name}!`: {advice}", self.file));
        } else {
            self.scan(arguments, call, found);
        }
    }

    fn add(&self, text: &str, line: usize, found: &mut Found) {
        let statements = tenantry_tenant_schema::sql::statements(text).filter(|_| looks_like_sql(text));
        found.statements.extend(statements.map(|one| Statement {
            file: self.file.into(),
            line,
            sql: one.sql().into(),
        }));
    }

    /// The string that a macro call amounts to.
    fn text_of(&self, name: &str, arguments: &[Token]) -> Option<String> {
        let value = |tokens: &[Token]| match tokens {
            [] => Some(String::new()),
            [Text(text, _) | Literal(text)] => Some(text.clone()),
            [.., Word(name, _), Mark('!'), arguments] => self.text_of(name, arguments.inner()),
            _ => None,
        };
        match name {
            "concat" => arguments.split(|token| *token == Mark(',')).map(value).collect(),
            "env" => Some(String::new()),
            "stringify" => match arguments {
                [Word(word, _)] => Some(word.clone()),
                _ => None,
            },
            _ => value(&self.expand(name, arguments)?),
        }
    }

    /// By the first rule that fits, of this file's macro or else of the only one with that name.
    fn expand(&self, name: &str, arguments: &[Token]) -> Option<Vec<Token>> {
        let all = self.definitions.get(name)?;
        let own: Vec<_> = all.iter().copied().filter(|(file, _)| *file == self.file).collect();
        let [(_, rules)] = (if own.is_empty() { all } else { &own })[..] else { return None };
        rules.split(|token| *token == Mark(';')).find_map(|rule| {
            let mut values = BTreeMap::new();
            bind(rule.first()?.inner(), arguments, &mut values).then(|| substitute(rule[3].inner(), &values))
        })
    }
}

/// Whether the arguments fit the pattern. The only repetition that it knows is `$(,)?`.
fn bind<'a>(pattern: &'a [Token], arguments: &'a [Token], values: &mut BTreeMap<&'a str, &'a [Token]>) -> bool {
    match (pattern, arguments) {
        ([], []) => true,
        ([Mark('$'), Group(comma), Mark('?')], _) if *comma == [Mark(',')] => {
            arguments.is_empty() || arguments == comma
        }
        ([Mark('$'), Word(name, _), Mark(':'), kind, pattern @ ..], _) => {
            let is_one_token = kind.is("literal") || kind.is("ident") || kind.is("tt");
            let length = arguments.iter().take_while(|token| !matches!(token, Mark(',' | ';'))).count();
            (1..=if is_one_token { length.min(1) } else { length }).any(|length| {
                values.insert(name, &arguments[..length]);
                bind(pattern, &arguments[length..], values)
            })
        }
        ([expected, pattern @ ..], [given, arguments @ ..]) => {
            let fits = match (expected, given) {
                (Word(word, _), _) => given.is(word),
                (Group(inner), Group(given)) | (Braces(inner), Braces(given)) => bind(inner, given, values),
                _ => expected == given,
            };
            fits && bind(pattern, arguments, values)
        }
        _ => false,
    }
}

fn substitute(mut body: &[Token], values: &BTreeMap<&str, &[Token]>) -> Vec<Token> {
    let mut tokens = Vec::new();
    while let [first, rest @ ..] = body {
        body = rest;
        match (first, rest) {
            (Mark('$'), [Word(name, _), rest @ ..]) if values.contains_key(name.as_str()) => {
                tokens.extend_from_slice(values[name.as_str()]);
                body = rest;
            }
            (Group(inner), _) => tokens.push(Group(substitute(inner, values))),
            (Braces(inner), _) => tokens.push(Braces(substitute(inner, values))),
            _ => tokens.push(first.clone()),
        }
    }
    tokens
}

#[test]
fn statements_are_found_through_macros_and_what_cannot_be_read_is_reported() {
    let definitions = r#"
        macro_rules! open { () => { "finished_at IS NULL" }; }
        macro_rules! both {
            (only $rest:literal) => { concat!("TABLE jobs ", $rest) };
            ($key:expr $(,)?) => { Both { read: concat!("SELECT ", $key), remove: concat!("DELETE FROM jobs WHERE ", $key) } };
        }
        macro_rules! many { ($($part:literal),*) => { concat!("SELECT ", $($part),*) }; }"#;
    let calls = r#"/// SELECT in a comment
        both!(other::open!(),); both!(only "LIMIT 1");
        run("LOCK jobs; select ';'", "DELETE /v1", format!("SELECT {column}"));
        many!("1", "2"); concat!("SELECT ", unknown!());
        sqlx::query(AssertSqlSafe(sql)); sqlx::query(include_str!("a.sql"));"#;
    let found = Found::in_files(&[File::new("a.rs", definitions), File::new("b.rs", calls)]);
    assert_eq!(
        found.statements.iter().map(|statement| (statement.line, statement.sql.as_str())).collect::<Vec<_>>(),
        [
            (2, "SELECT finished_at IS NULL"),
            (2, "DELETE FROM jobs WHERE finished_at IS NULL"),
            (2, "TABLE jobs LIMIT 1"),
            (3, "LOCK jobs"),
            (3, "select ';'")
        ]
    );
    assert_eq!((found.problems.len(), found.built_at_run_time), (3, vec!["b.rs".to_owned()]));
}
