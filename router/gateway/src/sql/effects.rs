//! What a statement may do to its session, as far as its text shows.
//!
//! This decides what is carried over for the client. It is not what keeps clients apart: a server connection is reset
//! whenever it changes hands.

use std::hash::{DefaultHasher, Hasher};

use super::{
    command::{Argument, argument, is_choice, setting_name},
    lexer::{Lexer, Token},
};

/// The most settings that one client can carry.
pub(crate) const MAX_SETTINGS: usize = 100;
/// How far the third argument of `set_config` is looked for.
const MAX_ARGUMENT_TOKENS: usize = 200;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Effects {
    /// It may run the tenant's own functions or triggers.
    pub runs_code: bool,
    /// One bit for each function that it calls, by a hash of the name.
    pub calls: u64,
    /// It may take state that cannot travel.
    pub takes_state: bool,
    /// The settings that it may change for the session.
    pub settings: Vec<(String, Change)>,
    /// The parameters that name further ones, and whether for the session.
    pub named_by: Vec<(u16, bool)>,
    /// It may change a setting whose name the text does not give.
    pub sets_unknown: bool,
    /// The same, if only for the transaction.
    pub computes_name: bool,
    pub resets_all: bool,
    /// It makes a savepoint, or with -1 releases one.
    pub savepoints: i8,
    /// `COMMIT AND CHAIN`, or `ROLLBACK AND CHAIN`.
    pub chains: bool,
    pub calls_set_config: bool,
    /// It changes one of PostgreSQL's own settings, which may change what later text means.
    pub changes_parsing: bool,
    /// It sets `tenantry.tenant` or `tenantry.token`.
    pub chooses: bool,
    /// It has the qualifier `"public".`.
    pub names_public: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Change {
    Possible,
    Set,
    Reset,
}

impl Effects {
    pub(crate) fn add(&mut self, other: &Self) {
        self.runs_code |= other.runs_code;
        self.calls |= other.calls;
        self.takes_state |= other.takes_state;
        self.sets_unknown |= other.sets_unknown;
        self.resets_all |= other.resets_all;
        self.changes_parsing |= other.changes_parsing;
        for (name, change) in &other.settings {
            self.remember(name, *change);
        }
    }

    /// Notes a change of a setting, whose name is in lower case.
    pub(crate) fn set(&mut self, name: &str, for_session: bool, change: Change) {
        self.chooses |= is_choice(name);
        self.changes_parsing |= !name.contains('.');
        if for_session && !is_choice(name) && !name.starts_with("transaction_") && name != "seed" {
            self.remember(name, change);
        }
    }

    pub(crate) fn remember(&mut self, name: &str, change: Change) {
        match self.settings.iter().position(|(known, _)| known == name) {
            Some(index) => self.settings[index].1 = self.settings[index].1.max(change),
            None if self.settings.len() >= MAX_SETTINGS => self.sets_unknown = true,
            None => self.settings.push((name.to_owned(), change)),
        }
    }

    /// `tokens` is past `SET` or `RESET`.
    pub(super) fn read_set(&mut self, is_reset: bool, mut tokens: Lexer) {
        let for_session = !tokens.word("local");
        tokens.word("session");
        let name = setting_name(&mut tokens);
        let names: &[&str] = match name.as_deref() {
            None | Some("transaction" | "constraints") => &[],
            Some("all") => return self.resets_all = true,
            Some("characteristics") => {
                &["default_transaction_isolation", "default_transaction_read_only", "default_transaction_deferrable"]
            }
            Some("time") => &["timezone"],
            Some("names") => &["client_encoding"],
            Some("schema") => &["search_path"],
            Some("xml") => &["xmloption"],
            // A tenant's login can become no other, but this undoes `SET ROLE`.
            Some("authorization") => &["role"],
            Some(name) => &[name],
        };
        let _ = tokens.sign(b'=') || tokens.word("to") || tokens.word("zone");
        let is_reset = is_reset || tokens.word("default") || tokens.word("local");
        for name in names {
            self.set(name, for_session, if is_reset { Change::Reset } else { Change::Set });
        }
    }

    /// `tokens` is past the parenthesis that follows a function's `name`.
    pub(super) fn read_call(&mut self, name: &[u8], tokens: &Lexer) {
        let mut buffer = [0; 64];
        let lower = &mut buffer[..name.len().min(64)];
        lower.copy_from_slice(&name[..name.len().min(64)]);
        lower.make_ascii_lowercase();
        match &*lower {
            b"set_config" => self.read_set_config(tokens.clone()),
            name if is_harmless(name) => {}
            name => {
                let mut hasher = DefaultHasher::new();
                hasher.write(name);
                self.calls |= 1 << (hasher.finish() % 64);
                self.runs_code = true;
                self.takes_state |= name.starts_with(b"pg_advisory_lock") || name.starts_with(b"pg_try_advisory_lock");
            }
        }
    }

    fn read_set_config(&mut self, mut tokens: Lexer) {
        self.calls_set_config = true;

        let is_whole = |tokens: &Lexer, end| {
            let mut ahead = tokens.clone();
            argument(&mut ahead).filter(|_| ahead.sign(end))
        };
        let name = is_whole(&tokens, b',');
        let (mut depth, mut commas) = (0, 0);
        for token in tokens.by_ref().take(MAX_ARGUMENT_TOKENS) {
            match token {
                Token::Sign(b'(' | b'[') => depth += 1,
                Token::Sign(b')' | b']') => depth -= 1,
                Token::Sign(b',') if depth == 0 => commas += 1,
                _ => {}
            }
            if commas == 2 || depth < 0 {
                break;
            }
        }
        let for_session = !(commas == 2 && is_whole(&tokens, b')').is_some_and(|is_local| is_local.is_true()));
        match name {
            Some(Argument::Text(name)) if name.len() < 256 => {
                self.set(&name.to_ascii_lowercase(), for_session, Change::Possible)
            }
            Some(Argument::Parameter(number)) if self.named_by.len() < MAX_SETTINGS => {
                self.named_by.push((number, for_session));
            }
            _ => {
                self.sets_unknown |= for_session;
                self.computes_name = true;
                self.changes_parsing = true;
            }
        }
    }
}

/// Keywords that a parenthesis may follow, and common functions of PostgreSQL's that leave the session alone. A name
/// that is missing here costs only a longer reset.
#[rustfmt::skip]
fn is_harmless(name: &[u8]) -> bool {
    matches!(
        name,
        b"all" | b"and" | b"any" | b"array" | b"as" | b"between" | b"by" | b"case" | b"cast" | b"distinct" | b"else"
            | b"except" | b"exists" | b"filter" | b"from" | b"group" | b"having" | b"ilike" | b"in" | b"intersect"
            | b"join" | b"lateral" | b"like" | b"limit" | b"not" | b"offset" | b"on" | b"or" | b"over" | b"row"
            | b"select" | b"then" | b"union" | b"using" | b"values" | b"when" | b"where"
            | b"char" | b"decimal" | b"numeric" | b"timestamp" | b"varchar"
            | b"abs" | b"array_agg" | b"avg" | b"coalesce" | b"concat" | b"count" | b"current_setting" | b"date_trunc"
            | b"extract" | b"greatest" | b"json_agg" | b"json_build_array" | b"json_build_object" | b"jsonb_agg"
            | b"jsonb_build_object" | b"least" | b"length" | b"lower" | b"max" | b"min" | b"now" | b"nullif" | b"round"
            | b"row_number" | b"row_to_json" | b"string_agg" | b"substring" | b"sum" | b"to_char" | b"to_json"
            | b"to_jsonb" | b"trim" | b"unnest" | b"upper"
    )
}
