//! Splits SQL into tokens, as PostgreSQL does. It works on bytes, since a client may use another encoding than UTF-8,
//! and it never fails: the server reports what is malformed.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Token<'a> {
    Word(&'a [u8]),
    /// What is between double quotes.
    Quoted(&'a [u8]),
    /// What is between the quotes of a string.
    Text(&'a [u8], Escapes),
    Parameter(u16),
    /// Any other byte, digits too.
    Sign(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Escapes {
    /// In dollar quotes.
    None,
    Quotes,
    Backslashes,
}

impl Token<'_> {
    /// `word` is in lower case.
    pub(super) fn is(self, word: &str) -> bool {
        matches!(self, Self::Word(found) if found.eq_ignore_ascii_case(word.as_bytes()))
    }

    pub(super) fn is_one_of(self, words: &[&str]) -> bool {
        words.iter().any(|word| self.is(word))
    }

    /// The name that it stands for.
    pub(super) fn name(self) -> Option<String> {
        match self {
            Self::Word(word) => Some(String::from_utf8_lossy(word).to_ascii_lowercase()),
            Self::Quoted(name) => Some(String::from_utf8_lossy(name).replace("\"\"", "\"")),
            _ => None,
        }
    }

    /// The value of a string. `None` also for one with a backslash escape, which no name or token needs.
    pub(super) fn text(self) -> Option<String> {
        match self {
            Self::Text(text, Escapes::None) => Some(String::from_utf8_lossy(text).into_owned()),
            Self::Text(text, Escapes::Backslashes) if text.contains(&b'\\') => None,
            Self::Text(text, _) => Some(String::from_utf8_lossy(text).replace("''", "'")),
            _ => None,
        }
    }
}

#[derive(Clone)]
pub(super) struct Lexer<'a> {
    pub text: &'a [u8],
    /// Where the last token ended.
    pub position: usize,
    /// Where it began.
    pub start: usize,
    /// `standard_conforming_strings` is off.
    backslashes: bool,
}

fn starts_word(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

impl<'a> Lexer<'a> {
    pub(super) fn new(text: &'a [u8], backslashes: bool) -> Self {
        Self { text, position: 0, start: 0, backslashes }
    }

    pub(super) fn peek(&self) -> Option<Token<'a>> {
        self.clone().next()
    }

    /// Takes the next token if it passes.
    pub(super) fn take_if(&mut self, passes: impl FnOnce(Token<'a>) -> bool) -> bool {
        let mut ahead = self.clone();
        let is_taken = ahead.next().is_some_and(passes);
        if is_taken {
            *self = ahead;
        }
        is_taken
    }

    pub(super) fn word(&mut self, word: &str) -> bool {
        self.take_if(|token| token.is(word))
    }

    pub(super) fn sign(&mut self, sign: u8) -> bool {
        self.take_if(|token| token == Token::Sign(sign))
    }

    pub(super) fn ends_statement(&self) -> bool {
        matches!(self.peek(), None | Some(Token::Sign(b';')))
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.position..]
    }

    fn skip_while(&mut self, passes: impl Fn(u8) -> bool) {
        self.position += self.rest().iter().take_while(|byte| passes(**byte)).count();
    }

    fn skip_comment(&mut self) {
        let mut depth = 0usize;
        loop {
            match self.rest() {
                [] => return,
                [b'/', b'*', ..] => (depth, self.position) = (depth + 1, self.position + 2),
                [b'*', b'/', ..] => (depth, self.position) = (depth - 1, self.position + 2),
                _ => self.position += 1,
            }
            if depth == 0 {
                return;
            }
        }
    }

    /// Reads up to the closing `quote`, and past it.
    fn quoted(&mut self, quote: u8, backslashes: bool) -> &'a [u8] {
        let start = self.position;
        loop {
            let rest = self.rest();
            self.position +=
                memchr::memchr2(quote, if backslashes { b'\\' } else { quote }, rest).unwrap_or(rest.len());
            match *self.rest() {
                [] => return &self.text[start..],
                [first, second, ..] if first == b'\\' || second == quote => self.position += 2,
                _ => {
                    self.position += 1;
                    return &self.text[start..self.position - 1];
                }
            }
        }
    }

    fn string(&mut self, backslashes: bool) -> Token<'a> {
        Token::Text(self.quoted(b'\'', backslashes), if backslashes { Escapes::Backslashes } else { Escapes::Quotes })
    }

    fn after_dollar(&mut self) -> Token<'a> {
        let rest = self.rest();
        let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        if digits > 0 {
            self.position += digits;
            let number = str::from_utf8(&rest[..digits]).ok().and_then(|digits| digits.parse().ok());
            return Token::Parameter(number.unwrap_or_default());
        }
        let length = rest.iter().take_while(|byte| starts_word(**byte) || byte.is_ascii_digit()).count();
        if rest.get(length) != Some(&b'$') {
            return Token::Sign(b'$');
        }
        let (tag, body) = (&self.text[self.start..=self.position + length], &rest[length + 1..]);
        let end = memchr::memmem::find(body, tag);
        self.position += length + 1 + end.map_or(body.len(), |end| end + tag.len());
        Token::Text(&body[..end.unwrap_or(body.len())], Escapes::None)
    }
}

impl<'a> Iterator for Lexer<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        loop {
            match self.rest() {
                [b' ' | b'\t'..=b'\r', ..] => self.position += 1,
                [b'-', b'-', ..] => self.skip_while(|byte| byte != b'\n' && byte != b'\r'),
                [b'/', b'*', ..] => self.skip_comment(),
                _ => break,
            }
        }
        let first = *self.rest().first()?;
        self.start = self.position;
        self.position += 1;
        Some(match first {
            b'\'' => self.string(self.backslashes),
            b'e' | b'E' if self.rest().starts_with(b"'") => {
                self.position += 1;
                self.string(true)
            }
            b'"' => Token::Quoted(self.quoted(b'"', false)),
            b'$' => self.after_dollar(),
            _ if starts_word(first) => {
                self.skip_while(|byte| starts_word(byte) || byte.is_ascii_digit() || byte == b'$');
                Token::Word(&self.text[self.start..self.position])
            }
            _ => Token::Sign(first),
        })
    }
}
