//! The grammar of filters, and of `and` and `or`.

use super::{
    Condition, Field, Test,
    scanner::{RESERVED, Scanner},
};
use crate::error::RestError;

/// Each with its SQL, and whether `(any)` or `(all)` may follow it.
const COMPARISONS: [(&str, &str, bool); 19] = [
    ("eq", "=", true),
    ("neq", "<>", false),
    ("gt", ">", true),
    ("gte", ">=", true),
    ("lt", "<", true),
    ("lte", "<=", true),
    ("like", "LIKE", true),
    ("ilike", "ILIKE", true),
    ("match", "~", true),
    ("imatch", "~*", true),
    ("isdistinct", "IS DISTINCT FROM", false),
    ("cs", "@>", false),
    ("cd", "<@", false),
    ("ov", "&&", false),
    ("sl", "<<", false),
    ("sr", ">>", false),
    ("nxr", "&<", false),
    ("nxl", "&>", false),
    ("adj", "-|-", false),
];

const SEARCHES: [(&str, &str); 4] = [
    ("fts", "to_tsquery"),
    ("plfts", "plainto_tsquery"),
    ("phfts", "phraseto_tsquery"),
    ("wfts", "websearch_to_tsquery"),
];

/// Whether a parameter's value reads as a filter, rather than as a function's argument.
pub(crate) fn is_filter(value: &str) -> bool {
    Scanner::whole("", value.strip_prefix("not.").unwrap_or(value), |text| text.test(false)).is_ok()
}

impl Scanner<'_> {
    /// What follows `word`, which is `and` or `or`, perhaps after `not.`.
    pub(super) fn group(&mut self, word: &str, depth: usize) -> Result<Condition, RestError> {
        self.check_depth(depth)?;
        self.expect("(")?;
        let parts = self.list(|text| {
            let opens =
                |word: &&str| text.rest().strip_prefix(word).is_some_and(|rest| rest.trim_start().starts_with('('));
            if let Some(word) = ["and", "or", "not.and", "not.or"].into_iter().find(opens) {
                text.take(word.len());
                text.skip_spaces();
                return text.group(word, depth + 1);
            }
            let field = text.field(RESERVED)?;
            text.expect(".")?;
            text.filter(field, true)
        })?;
        if parts.is_empty() {
            return Err(self.expected("a condition, such as id.eq.1"));
        }
        self.expect(")")?;
        let operator = if word.ends_with("or") { " OR " } else { " AND " };
        Ok(Condition::Group { operator, negated: word.starts_with("not."), parts })
    }

    /// Outside a group, the value is all the rest, just as it is written.
    pub(super) fn filter(&mut self, field: Field, in_group: bool) -> Result<Condition, RestError> {
        let negated = self.eat("not.");
        Ok(Condition::Filter { field, negated, test: self.test(in_group)? })
    }

    fn test(&mut self, in_group: bool) -> Result<Test, RestError> {
        let length = self.rest().find(['.', '(']).ok_or_else(|| self.expected("OPERATOR.VALUE, such as eq.1,"))?;
        let word = &self.rest()[..length];
        if let Some((_, sql, quantifiable)) = COMPARISONS.into_iter().find(|(name, ..)| *name == word) {
            self.take(length);
            let quantifiers = [("(any)", "ANY"), ("(all)", "ALL")];
            let quantifier = quantifiers.into_iter().find(|(word, _)| quantifiable && self.eat(word));
            let value = self.value(in_group)?;
            let value = if sql.ends_with("LIKE") { value.replace('*', "%") } else { value };
            Ok(Test::Compare(sql, quantifier.map_or("", |(_, sql)| sql), value))
        } else if let Some((_, function)) = SEARCHES.into_iter().find(|(name, _)| *name == word) {
            self.take(length);
            let language = self.eat("(").then(|| self.name().and_then(|name| self.expect(")").map(|()| name)));
            Ok(Test::Search { function, language: language.transpose()?, text: self.value(in_group)? })
        } else if self.eat("in.") {
            self.expect("(")?;
            self.members(in_group).map(Test::In)
        } else if self.eat("is.") {
            let value = self.until(",)").trim();
            let mut words = ["NULL", "NOT NULL", "TRUE", "FALSE", "UNKNOWN"].into_iter();
            let word = words.find(|word| word.replace(' ', "_").eq_ignore_ascii_case(value));
            word.map(Test::Is).ok_or_else(|| self.expected("is.null, is.not_null, is.true, is.false or is.unknown"))
        } else {
            Err(self.expected("a supported operator"))
        }
    }

    fn value(&mut self, in_group: bool) -> Result<String, RestError> {
        self.expect(".")?;
        if !in_group {
            return Ok(self.take(self.rest().len()).to_owned());
        }
        if self.rest().starts_with('{') {
            let length = braced(self.rest()).ok_or_else(|| self.expected("a closing brace, or double quotes,"))?;
            return Ok(self.take(length).to_owned());
        }
        Ok(self.quoted(",)").unwrap_or_else(|| self.until(",)").to_owned()))
    }

    /// The values of `in`, and its closing parenthesis. Outside a group that is the last character.
    fn members(&mut self, in_group: bool) -> Result<Vec<String>, RestError> {
        let read = |text: &mut Scanner<'_>, stops: &str| {
            let mut values = Vec::new();
            let mut more = !(text.rest().is_empty() || (in_group && text.rest().starts_with(')')));
            while more {
                values.push(text.quoted(stops).unwrap_or_else(|| text.until(stops).to_owned()));
                more = text.eat(",");
            }
            values
        };
        let values = match self.rest().strip_suffix(')') {
            Some(inside) if !in_group => read(&mut Scanner::new("in", self.take(inside.len())), ","),
            _ => read(self, ",)"),
        };
        self.expect(")").map(|()| values)
    }
}

/// The length of the array or JSON object that the text starts with.
fn braced(text: &str) -> Option<usize> {
    let (mut depth, mut quoted, mut escaped) = (0, false, false);
    let end = text.bytes().position(|byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => quoted = !quoted,
            b'{' if !quoted => depth += 1,
            b'}' if !quoted => depth -= 1,
            _ => {}
        }
        depth == 0
    });
    Some(end? + 1)
}
