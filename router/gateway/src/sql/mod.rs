//! Reads just enough of a client's SQL: where its statements end, of what kind each is, and what it does to the session.

mod command;
mod effects;
mod lexer;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub(crate) use command::{Answer, Argument, Command, Set, TENANT_SETTING, TOKEN_SETTING};
pub(crate) use effects::{Change, Effects, MAX_SETTINGS};
use lexer::{Lexer, Token};

/// How deep the strings in a function's body are read as SQL that it may run.
const MAX_NESTING: u8 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Kind {
    #[default]
    Empty,
    Read,
    Write,
    Begin,
    /// It ends a transaction and starts no other.
    End,
    /// Settings and savepoints. These can be run again in another tenant.
    Setup,
    /// It only lets go of session state.
    Release,
    Copy,
    Other,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Scanned {
    pub range: Range<usize>,
    pub kind: Kind,
    pub command: Option<Command>,
    pub effects: Effects,
}

/// The statements of a text, without the empty ones.
#[derive(Clone)]
pub(crate) struct Statements<'a>(Lexer<'a>);

/// With `backslashes`, as when `standard_conforming_strings` is off, they escape in any string.
pub(crate) fn statements(text: &[u8], backslashes: bool) -> Statements<'_> {
    Statements(Lexer::new(text, backslashes))
}

impl Statements<'_> {
    pub(crate) fn is_done(&self) -> bool {
        self.0.clone().all(|token| token == Token::Sign(b';'))
    }
}

impl Iterator for Statements<'_> {
    type Item = Scanned;

    fn next(&mut self) -> Option<Scanned> {
        let tokens = &mut self.0;
        let first = tokens.find(|token| *token != Token::Sign(b';'))?;
        let start = tokens.start;
        let command = command::recognise(first, tokens.clone());
        let mut kind = match command {
            Some(Command::Commit | Command::Rollback) => Kind::End,
            _ => kind_of(first, tokens),
        };
        let mut effects = Effects { resets_all: command == Some(Command::DiscardAll), ..Effects::default() };
        read_opening(first, tokens, &mut effects);
        let is_routine =
            first.is("create") && tokens.clone().take(3).any(|it| it.is_one_of(&["function", "procedure"]));
        // A semicolon ends no statement in parentheses, or in a body that `BEGIN ATOMIC` opens.
        let mut depth = usize::from(first == Token::Sign(b'('));
        let mut previous = first;
        while let Some(token) = tokens.next() {
            match token {
                Token::Sign(b';') if depth == 0 => break,
                Token::Sign(b'(') => depth += 1,
                Token::Sign(b')') => depth = depth.saturating_sub(1),
                Token::Text(body, _) if first.is("do") => read_body(body, &mut effects, 1),
                _ if is_routine && token.is_one_of(&["atomic", "case"]) => depth += 1,
                _ if is_routine && token.is("end") => depth = depth.saturating_sub(1),
                _ if kind == Kind::Read && token.is_one_of(&["insert", "update", "delete", "merge", "into"]) => {
                    kind = Kind::Write;
                }
                _ => {}
            }
            read_pair(previous, token, tokens, &mut effects);
            previous = token;
        }
        effects.runs_code |= matches!(kind, Kind::Write | Kind::Release | Kind::Copy | Kind::Other);
        effects.chooses |= effects.computes_name && mentions_choice(&tokens.text[start..tokens.position]);
        effects.savepoints = i8::from(first.is("savepoint")) - i8::from(first.is("release"));
        effects.chains =
            kind == Kind::Other && previous.is("chain") && first.is_one_of(&["commit", "end", "rollback", "abort"]);
        Some(Scanned { range: start..tokens.position, kind, command, effects })
    }
}

/// Whether either of the gateway's own settings is named anywhere in these bytes.
pub(crate) fn mentions_choice(bytes: &[u8]) -> bool {
    [TENANT_SETTING, TOKEN_SETTING].iter().any(|name| memchr::memmem::find(bytes, name.as_bytes()).is_some())
}

fn kind_of(first: Token, rest: &Lexer) -> Kind {
    match first {
        Token::Sign(b'(') => Kind::Read,
        _ if first.is_one_of(&["select", "with", "values", "table", "show"]) => Kind::Read,
        _ if first.is_one_of(&["insert", "update", "delete", "merge"]) => Kind::Write,
        _ if first.is_one_of(&["begin", "start"]) => Kind::Begin,
        _ if first.is_one_of(&["set", "reset", "savepoint", "release"]) => Kind::Setup,
        _ if first.is("rollback") && rest.clone().take(2).any(|token| token.is("to")) => Kind::Setup,
        _ if first.is_one_of(&["close", "unlisten", "deallocate", "discard"]) => Kind::Release,
        _ if first.is("copy") => Kind::Copy,
        _ => Kind::Other,
    }
}

/// What the first word of a statement shows.
fn read_opening(first: Token, rest: &Lexer, effects: &mut Effects) {
    if first.is_one_of(&["set", "reset"]) {
        effects.read_set(first.is("reset"), rest.clone());
    }
    effects.takes_state |= first.is_one_of(&["listen", "prepare"]);
}

/// What two tokens in a row show, anywhere in a statement.
fn read_pair(previous: Token, token: Token, rest: &Lexer, effects: &mut Effects) {
    match (previous, token) {
        (Token::Word(name) | Token::Quoted(name), Token::Sign(b'(')) => effects.read_call(name, rest),
        (Token::Quoted(b"public"), Token::Sign(b'.')) => effects.names_public = true,
        (_, Token::Sign(b'.')) => {
            effects.takes_state |= previous.is("pg_temp") || previous == Token::Quoted(b"pg_temp")
        }
        (Token::Word(_), Token::Word(_)) => {
            let is_temporary = token.is_one_of(&["temp", "temporary"])
                && previous.is_one_of(&["create", "global", "local", "into", "replace"]);
            effects.takes_state |= is_temporary || (token.is("hold") && previous.is("with"));
            // An update of this view is a `SET`.
            effects.sets_unknown |= token.is("pg_settings") && previous.is("update");
        }
        _ => {}
    }
}

fn read_body(body: &[u8], effects: &mut Effects, nesting: u8) {
    let mut tokens = Lexer::new(body, false);
    let mut previous = Token::Sign(b';');
    while let Some(token) = tokens.next() {
        if previous == Token::Sign(b';') || previous.is_one_of(&["begin", "then", "else", "loop"]) {
            read_opening(token, &tokens, effects);
        }
        if let Token::Text(inner, _) = token
            && nesting < MAX_NESTING
            && (previous.is("execute") || previous == Token::Sign(b'('))
        {
            read_body(inner, effects, nesting + 1);
        }
        read_pair(previous, token, &tokens, effects);
        previous = token;
    }
}

/// Adds what the body of a function may do to the session, as far as that can be checked afterwards.
pub(crate) fn read_function(body: &[u8], effects: &mut Effects) {
    let mut found = Effects::default();
    read_body(body, &mut found, 1);
    effects.takes_state |= found.takes_state;
    for (name, _) in found.settings.iter().take(MAX_SETTINGS - effects.settings.len()) {
        effects.remember(name, Change::Possible);
    }
}

/// Turns each `"public".` into spaces, so that the name after it is looked up on the search path. Positions in the
/// server's errors stay right.
pub(crate) fn blank_public(text: &[u8], backslashes: bool) -> Vec<u8> {
    let mut blanked = text.to_vec();
    let mut tokens = Lexer::new(text, backslashes);
    let mut previous = None;
    while let Some(token) = tokens.next() {
        let start = tokens.start;
        if token == Token::Quoted(b"public") && previous != Some(Token::Sign(b'.')) && tokens.sign(b'.') {
            blanked[start..tokens.position].fill(b' ');
        }
        previous = Some(token);
    }
    blanked
}
