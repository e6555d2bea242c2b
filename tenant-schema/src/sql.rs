//! Splits a SQL script into statements, as `psql` would.
//!
//! It lexes and does not parse, because it must accept the syntax of every PostgreSQL version, in linear time.

use std::{borrow::Cow, ops::Range};

use squawk_lexer::{LiteralKind, TokenKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A keyword, or a name without quotes.
    Word,
    QuotedName,
    String,
    DollarString,
    Other,
}

#[derive(Clone, Copy, Debug)]
struct Token {
    kind: Kind,
    start: u32,
    end: u32,
}

/// One statement. Its methods address tokens by position, and a position past the end matches nothing.
#[derive(Debug)]
pub struct Statement<'a> {
    script: &'a str,
    tokens: Vec<Token>,
    /// Whether it ends in a semicolon (or, for a `psql` command, a line end) rather than with the script.
    pub terminated: bool,
    /// The rows that follow `COPY … FROM stdin`.
    pub copy_data: Option<Range<usize>>,
}

impl<'a> Statement<'a> {
    /// Where it lies in the script, without the semicolon and the comments around it.
    pub fn range(&self) -> Range<usize> {
        self.offset(0)..self.tokens.last().map_or(0, |token| token.end as usize)
    }

    pub fn sql(&self) -> &'a str {
        &self.script[self.range()]
    }

    /// The positions of its tokens.
    pub fn positions(&self) -> Range<usize> {
        0..self.tokens.len()
    }

    pub fn offset(&self, at: usize) -> usize {
        self.tokens.get(at).map_or(0, |token| token.start as usize)
    }

    pub fn kind(&self, at: usize) -> Kind {
        self.tokens.get(at).map_or(Kind::Other, |token| token.kind)
    }

    pub fn text(&self, at: usize) -> &'a str {
        self.tokens.get(at).map_or("", |token| &self.script[token.start as usize..token.end as usize])
    }

    /// Whether the tokens from `at` on are `words`: separated by spaces, with `|` between alternatives.
    pub fn has_at(&self, at: usize, words: &str) -> bool {
        words.split(' ').enumerate().all(|(index, choices)| {
            let text = self.text(at.saturating_add(index));
            choices.split('|').any(|word| text.eq_ignore_ascii_case(word))
        })
    }

    pub fn starts_with(&self, words: &str) -> bool {
        self.has_at(0, words)
    }

    pub fn find(&self, words: &str) -> Option<usize> {
        self.positions().find(|at| self.has_at(*at, words))
    }

    /// The position after `words` if they stand at `at`, and otherwise `at`.
    pub fn skip(&self, at: usize, words: &str) -> usize {
        if self.has_at(at, words) { at + words.split(' ').count() } else { at }
    }

    /// The token as PostgreSQL would read it as a name.
    pub fn name(&self, at: usize) -> Option<Cow<'a, str>> {
        let text = self.text(at);
        match self.kind(at) {
            Kind::Word if text.bytes().any(|byte| byte.is_ascii_uppercase()) => Some(text.to_ascii_lowercase().into()),
            Kind::Word => Some(text.into()),
            Kind::QuotedName => Some(text.strip_prefix('"')?.strip_suffix('"')?.replace("\"\"", "\"").into()),
            _ => None,
        }
    }

    /// What stands between a string's quotes, with escapes left as they are.
    pub fn string(&self, at: usize) -> Option<&'a str> {
        let text = self.text(at);
        match self.kind(at) {
            Kind::String => text.split_once('\'')?.1.strip_suffix('\''),
            Kind::DollarString => {
                let tag = dollar_quote(text)?;
                text.strip_prefix(tag)?.strip_suffix(tag)
            }
            _ => None,
        }
    }

    /// The quote, such as `$body$`, of a string that the script ends in the middle of.
    pub fn open_dollar_quote(&self) -> Option<&'a str> {
        let last = self.positions().next_back().filter(|last| self.kind(*last) == Kind::DollarString)?;
        dollar_quote(self.text(last)).filter(|_| self.string(last).is_none())
    }

    /// Whether it is one of `psql`'s backslash commands.
    pub fn is_psql_command(&self) -> bool {
        self.text(0).starts_with('\\')
    }

    pub fn is_copy_from_stdin(&self) -> bool {
        self.starts_with("copy") && self.find("from stdin").is_some()
    }
}

fn dollar_quote(string: &str) -> Option<&str> {
    Some(&string[..string[1..].find('$')? + 2])
}

/// The statements of a script of less than 4 GB.
pub fn statements(script: &str) -> impl Iterator<Item = Statement<'_>> {
    let mut position = 0;
    std::iter::from_fn(move || {
        let mut statement = next_statement(script, &mut position)?;
        if statement.is_copy_from_stdin() {
            statement.copy_data = Some(copy_data(script, &mut position));
        }
        Some(statement)
    })
}

fn line_end(script: &str, from: usize) -> usize {
    script[from..].find('\n').map_or(script.len(), |index| from + index + 1)
}

fn next_statement<'a>(script: &'a str, position: &mut usize) -> Option<Statement<'a>> {
    let mut statement = Statement { script, tokens: Vec::new(), terminated: false, copy_data: None };
    // Semicolons also stand inside a rule's parentheses and a function's `BEGIN ATOMIC … END`.
    let (mut parentheses, mut blocks) = (0u32, 0u32);
    for token in squawk_lexer::tokenize(&script[*position..]) {
        let start = *position;
        *position += token.len as usize;
        let text = &script[start..*position];
        let kind = match token.kind {
            TokenKind::Whitespace
            | TokenKind::LineComment
            | TokenKind::BlockComment { terminated: true }
            | TokenKind::Eof => continue,
            TokenKind::Semi if statement.tokens.is_empty() => continue,
            TokenKind::Semi if parentheses == 0 && blocks == 0 => {
                statement.terminated = true;
                break;
            }
            _ if text == "\\" && statement.tokens.is_empty() => {
                *position = line_end(script, start);
                let end = start + script[start..*position].trim_end().len();
                statement.tokens.push(Token { kind: Kind::Other, start: start as u32, end: end as u32 });
                statement.terminated = true;
                break;
            }
            TokenKind::Ident => Kind::Word,
            TokenKind::QuotedIdent { .. } => Kind::QuotedName,
            TokenKind::Literal { kind: LiteralKind::DollarQuotedString { .. } } => Kind::DollarString,
            TokenKind::Literal { kind: LiteralKind::Int { .. } | LiteralKind::Numeric { .. } } => Kind::Other,
            TokenKind::Literal { .. } => Kind::String,
            _ => Kind::Other,
        };
        let previous = statement.tokens.len().wrapping_sub(1);
        let is = |word: &str| text.eq_ignore_ascii_case(word);
        match token.kind {
            TokenKind::OpenParen => parentheses += 1,
            TokenKind::CloseParen => parentheses = parentheses.saturating_sub(1),
            TokenKind::Ident if is("atomic") && statement.has_at(previous, "begin") => blocks += 1,
            TokenKind::Ident if blocks > 0 && !statement.has_at(previous, ".|as") => {
                blocks = blocks + u32::from(is("case")) - u32::from(is("end"));
            }
            _ => {}
        }
        statement.tokens.push(Token { kind, start: start as u32, end: *position as u32 });
    }
    (!statement.tokens.is_empty()).then_some(statement)
}

/// The lines after the current one, up to `\.` or the end.
fn copy_data(script: &str, position: &mut usize) -> Range<usize> {
    let start = line_end(script, *position);
    let mut end = start;
    *position = script.len();
    for line in script[start..].split_inclusive('\n') {
        if line.trim_end_matches('\n') == "\\." {
            *position = end + line.len();
            break;
        }
        end += line.len();
    }
    start..end
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_semicolon_ends_a_statement_only_where_postgresql_says_so() {
        let parts = [
            r#"SELECT ';', E'\';', ';''', $a$ $$; $a$, 1 /* ; /* ; */ ; */ AS ";""#,
            "CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT 2)",
            "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; SELECT t.end FROM t; END",
            "BEGIN",
            r"SELECT 'ends in a backslash \'",
            "END",
        ];
        let script = format!("-- it's; a comment\n;{}", parts.join(";\n"));
        assert_eq!(statements(&script).map(|statement| statement.sql()).collect::<Vec<_>>(), parts);
    }

    #[test]
    fn copy_rows_and_psql_commands_are_not_read_as_sql() {
        let script = "\\restrict it's\nCOPY t FROM stdin;\n1\tit's; $$\n\\.\nSELECT 1;";
        let found: Vec<_> = statements(script).collect();
        assert_eq!(
            found.iter().map(Statement::sql).collect::<Vec<_>>(),
            ["\\restrict it's", "COPY t FROM stdin", "SELECT 1"]
        );
        assert_eq!(&script[found[1].copy_data.clone().unwrap()], "1\tit's; $$\n");
    }
}
