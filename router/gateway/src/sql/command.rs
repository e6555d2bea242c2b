//! The statements that the gateway may answer itself. Each is recognised only in its plain forms.

use super::lexer::{Lexer, Token};

pub(crate) const TENANT_SETTING: &str = "tenantry.tenant";
pub(crate) const TOKEN_SETTING: &str = "tenantry.token";

/// Longer than any name of a setting.
const MAX_NAME_BYTES: usize = 255;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Command {
    /// With its tag.
    Begin(&'static str),
    Commit,
    Rollback,
    /// `None` is all.
    Deallocate(Option<String>),
    DiscardAll,
    /// `SET` or `RESET` of the gateway's own two settings, or a `set_config` of any.
    Set(Box<Set>),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Set {
    pub name: Argument,
    pub value: Argument,
    pub is_local: Argument,
    pub answer: Answer,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Answer {
    Tag(&'static str),
    /// One row with the value, in a column of this name.
    Column(String),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Argument {
    Text(String),
    Parameter(u16),
    Null,
}

impl Argument {
    pub(crate) fn text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    /// As PostgreSQL reads a boolean, in its text or binary form.
    pub(crate) fn is_true(&self) -> bool {
        let is_word = |text: &str| ["t", "true", "y", "yes", "on", "1", "\x01"].contains(&&*text.to_ascii_lowercase());
        self.text().is_some_and(|text| is_word(text.trim()))
    }
}

pub(crate) fn is_choice(name: &str) -> bool {
    name.eq_ignore_ascii_case(TENANT_SETTING) || name.eq_ignore_ascii_case(TOKEN_SETTING)
}

impl Set {
    /// Whether it chooses a tenant or a caller.
    pub(crate) fn is_choice(&self) -> bool {
        self.name.text().is_some_and(is_choice)
    }

    pub(crate) fn arguments(&self) -> [&Argument; 3] {
        [&self.name, &self.value, &self.is_local]
    }
}

/// A setting's name, in lower case.
pub(super) fn setting_name(tokens: &mut Lexer) -> Option<String> {
    let mut name = tokens.next()?.name()?;
    while name.len() <= MAX_NAME_BYTES && tokens.sign(b'.') {
        name = format!("{name}.{}", tokens.next()?.name()?);
    }
    (name.len() <= MAX_NAME_BYTES).then(|| name.to_ascii_lowercase())
}

/// A literal or a parameter, with the parentheses and the cast that a driver may add.
pub(super) fn argument(tokens: &mut Lexer) -> Option<Argument> {
    let is_wrapped = tokens.sign(b'(');
    let argument = match tokens.next()? {
        Token::Parameter(number) => Argument::Parameter(number),
        token if token.is("null") => Argument::Null,
        token if token.is_one_of(&["true", "false"]) => Argument::Text(token.name()?),
        token => Argument::Text(token.text()?),
    };
    let skip_cast = |tokens: &mut Lexer| {
        let types = ["text", "varchar", "bool", "boolean", "uuid"];
        while tokens.clone().take(2).eq([Token::Sign(b':'); 2]) && tokens.nth(2)?.is_one_of(&types) {}
        Some(())
    };
    skip_cast(tokens)?;
    if is_wrapped {
        tokens.sign(b')').then(|| skip_cast(tokens))??;
    }
    Some(argument)
}

/// `tokens` is past the statement's `first` token.
pub(super) fn recognise(first: Token, mut tokens: Lexer) -> Option<Command> {
    let tokens = &mut tokens;
    let skip_noise = |tokens: &mut Lexer| tokens.take_if(|token| token.is_one_of(&["work", "transaction"]));
    let command = match first {
        _ if first.is("select") => Command::Set(set_config(tokens)?.into()),
        _ if first.is_one_of(&["set", "reset"]) => Command::Set(set(first.is("reset"), tokens)?.into()),
        _ if first.is("begin") || (first.is("start") && tokens.peek()?.is("transaction")) => {
            skip_noise(tokens);
            skip_modes(tokens)?;
            Command::Begin(if first.is("begin") { "BEGIN" } else { "START TRANSACTION" })
        }
        _ if first.is_one_of(&["commit", "end", "rollback", "abort"]) => {
            skip_noise(tokens);
            (!tokens.word("and") || (tokens.word("no") && tokens.word("chain"))).then_some(())?;
            if first.is_one_of(&["commit", "end"]) { Command::Commit } else { Command::Rollback }
        }
        _ if first.is("deallocate") => {
            tokens.word("prepare");
            Command::Deallocate(if tokens.word("all") { None } else { Some(tokens.next()?.name()?) })
        }
        _ if first.is("discard") && tokens.word("all") => Command::DiscardAll,
        _ => return None,
    };
    tokens.ends_statement().then_some(command)
}

fn skip_modes(tokens: &mut Lexer) -> Option<()> {
    const MODES: [&str; 8] = [
        "isolation level serializable",
        "isolation level repeatable read",
        "isolation level read committed",
        "isolation level read uncommitted",
        "read only",
        "read write",
        "deferrable",
        "not deferrable",
    ];
    while !tokens.ends_statement() {
        tokens.sign(b',');
        *tokens = MODES.iter().find_map(|mode| {
            let mut ahead = tokens.clone();
            mode.split(' ').all(|word| ahead.word(word)).then_some(ahead)
        })?;
    }
    Some(())
}

fn set(is_reset: bool, tokens: &mut Lexer) -> Option<Set> {
    let is_local = !is_reset && !tokens.word("session") && tokens.word("local");
    let name = setting_name(tokens).filter(|name| is_choice(name))?;
    (is_reset || tokens.sign(b'=') || tokens.word("to")).then_some(())?;
    let value = if is_reset || tokens.word("default") {
        Argument::Null
    } else {
        let token = tokens.next()?;
        Argument::Text(token.text().or_else(|| token.name())?)
    };
    let answer = Answer::Tag(if is_reset { "RESET" } else { "SET" });
    Some(Set { name: Argument::Text(name), value, is_local: Argument::Text(is_local.to_string()), answer })
}

fn set_config(tokens: &mut Lexer) -> Option<Set> {
    (!tokens.word("pg_catalog") || tokens.sign(b'.')).then_some(())?;
    (tokens.word("set_config") && tokens.sign(b'(')).then_some(())?;
    let mut before = |sign| argument(tokens).filter(|_| tokens.sign(sign));
    let (name, value, is_local) = (before(b',')?, before(b',')?, before(b')')?);
    let column =
        if tokens.word("as") || !tokens.ends_statement() { tokens.next()?.name()? } else { "set_config".into() };
    Some(Set { name, value, is_local, answer: Answer::Column(column) })
}
