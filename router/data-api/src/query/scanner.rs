//! Reads names, quoted text and lists from one parameter.

use tenantry_tenant_schema::Ident;

use super::{Field, MAX_DEPTH, Step};
use crate::error::RestError;

/// What a name cannot hold unless it is quoted, besides an arrow.
pub(super) const RESERVED: &str = ",.:()!";

pub(super) struct Scanner<'a> {
    parameter: &'a str,
    rest: &'a str,
    /// A quote was left open. Searching again for each later one would take quadratic time.
    unclosed: bool,
}

impl<'a> Scanner<'a> {
    pub(super) fn new(parameter: &'a str, text: &'a str) -> Self {
        Self { parameter, rest: text, unclosed: false }
    }

    /// Fails unless `read` takes all of the text.
    pub(super) fn whole<T>(
        parameter: &'a str,
        text: &'a str,
        read: impl FnOnce(&mut Self) -> Result<T, RestError>,
    ) -> Result<T, RestError> {
        let mut scanner = Self::new(parameter, text);
        let value = read(&mut scanner)?;
        scanner.end().map(|()| value)
    }

    pub(super) fn rest(&self) -> &'a str {
        self.rest
    }

    pub(super) fn expected(&self, what: &str) -> RestError {
        let [parameter, rest] = [self.parameter, self.rest].map(|text| text.chars().take(80).collect::<String>());
        let place = if rest.is_empty() { "at its end".to_owned() } else { format!("at `{rest}`") };
        RestError::bad_query(format!("failed to parse `{parameter}`: expected {what} {place}"))
    }

    pub(super) fn check_depth(&self, depth: usize) -> Result<(), RestError> {
        if depth < MAX_DEPTH { Ok(()) } else { Err(self.expected(&format!("at most {MAX_DEPTH} levels of nesting"))) }
    }

    pub(super) fn end(&self) -> Result<(), RestError> {
        if self.rest.trim().is_empty() { Ok(()) } else { Err(self.expected("nothing more")) }
    }

    pub(super) fn eat(&mut self, sign: &str) -> bool {
        self.rest.strip_prefix(sign).map(|rest| self.rest = rest).is_some()
    }

    pub(super) fn expect(&mut self, sign: &str) -> Result<(), RestError> {
        if self.eat(sign) { Ok(()) } else { Err(self.expected(&format!("`{sign}`"))) }
    }

    pub(super) fn skip_spaces(&mut self) {
        self.rest = self.rest.trim_start();
    }

    pub(super) fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }

    pub(super) fn until(&mut self, stops: &str) -> &'a str {
        self.take(self.rest.find(|letter| stops.contains(letter)).unwrap_or(self.rest.len()))
    }

    /// Text in double quotes, where a backslash escapes. Clients quote without escaping, so a quote closes only before
    /// one of `stops`, an arrow or the end.
    pub(super) fn quoted(&mut self, stops: &str) -> Option<String> {
        let mut letters = self.rest.strip_prefix('"').filter(|_| !self.unclosed)?.chars();
        let mut text = String::new();
        while let Some(letter) = letters.next() {
            let closes = || letters.as_str().trim_start().chars().next().is_none_or(|next| stops.contains(next));
            match letter {
                '\\' => text.extend(letters.next()),
                '"' if closes() || (stops.contains('.') && letters.as_str().starts_with("->")) => {
                    self.rest = letters.as_str().trim_start();
                    return Some(text);
                }
                _ => text.push(letter),
            }
        }
        self.unclosed = true;
        None
    }

    fn bare(&mut self, stops: &str) -> &'a str {
        let rest = self.rest;
        let end = rest.char_indices().find(|(at, letter)| stops.contains(*letter) || rest[*at..].starts_with("->"));
        self.take(end.map_or(rest.len(), |(at, _)| at)).trim()
    }

    fn name_before(&mut self, stops: &str) -> Result<Ident, RestError> {
        self.skip_spaces();
        match self.quoted(stops).unwrap_or_else(|| self.bare(stops).to_owned()) {
            name if name.is_empty() => Err(self.expected("a name")),
            name => Ident::new(&name).map_err(|error| RestError::bad_query(error.to_string())),
        }
    }

    pub(super) fn name(&mut self) -> Result<Ident, RestError> {
        self.name_before(RESERVED)
    }

    pub(super) fn field(&mut self, stops: &str) -> Result<Field, RestError> {
        let mut field = Field { column: self.name_before(stops)?, path: Vec::new() };
        while let Some(arrow) = ["->>", "->"].into_iter().find(|arrow| self.eat(arrow)) {
            self.check_depth(field.path.len())?;
            let step = match self.quoted(stops) {
                Some(key) => Step::Key(key),
                None => match self.bare(stops) {
                    "" => return Err(self.expected("a key or an index")),
                    word => word.parse().map_or_else(|_| Step::Key(word.to_owned()), Step::Index),
                },
            };
            field.path.push((arrow, step));
        }
        Ok(field)
    }

    /// Items with commas between them, up to the end or a closing parenthesis. There may be none.
    pub(super) fn list<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, RestError>,
    ) -> Result<Vec<T>, RestError> {
        let mut items = Vec::new();
        self.skip_spaces();
        let mut more = !self.rest.is_empty() && !self.rest.starts_with(')');
        while more {
            self.skip_spaces();
            items.push(item(self)?);
            self.skip_spaces();
            more = self.eat(",");
        }
        Ok(items)
    }
}
