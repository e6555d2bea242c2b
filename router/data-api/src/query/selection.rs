//! The grammar of `select` and `order`.

use axum::http::StatusCode;

use super::{
    Embed, Item, Node, Ordering,
    scanner::{RESERVED, Scanner},
};
use crate::error::RestError;

const AGGREGATES: [&str; 5] = ["count()", "sum()", "avg()", "min()", "max()"];

impl Scanner<'_> {
    pub(super) fn items(&mut self, depth: usize) -> Result<Vec<Item>, RestError> {
        self.list(|text| text.item(depth))
    }

    fn item(&mut self, depth: usize) -> Result<Item, RestError> {
        if self.eat("*") {
            return Ok(Item::All);
        }
        let spread = self.eat("...");
        self.refuse_aggregate(self.rest())?;
        let (mut alias, mut field) = (None, self.field(RESERVED)?);
        if field.path.is_empty() && !spread && !self.rest().starts_with("::") && self.eat(":") {
            self.refuse_aggregate(self.rest())?;
            alias = Some(std::mem::replace(&mut field, self.field(RESERVED)?).column);
        }
        if !field.path.is_empty() || !(spread || self.rest().starts_with(['!', '('])) {
            let cast = self.eat("::").then(|| self.until(RESERVED).trim().to_ascii_lowercase());
            self.refuse_aggregate(self.rest().strip_prefix('.').unwrap_or_default())?;
            return if spread {
                Err(self.expected("a table to spread"))
            } else {
                Ok(Item::Field { field, alias, cast })
            };
        }
        let (mut hint, mut inner) = (None, false);
        while self.eat("!") {
            match self.name()? {
                word if matches!(word.as_str(), "inner" | "left") => inner = word.as_str() == "inner",
                name if hint.is_none() => hint = Some(name),
                _ => return Err(self.expected("only one hint")),
            }
        }
        self.check_depth(depth)?;
        self.expect("(")?;
        let node = Node { items: self.items(depth + 1)?, ..Node::default() };
        self.expect(")")?;
        Ok(Item::Embed(Box::new(Embed { name: field.column, alias, hint, inner, spread, node })))
    }

    /// PostgREST has them off by default too.
    fn refuse_aggregate(&self, text: &str) -> Result<(), RestError> {
        let Some(name) = AGGREGATES.iter().find(|name| text.starts_with(*name)) else { return Ok(()) };
        let message = format!("aggregate functions, such as {name}, are not supported");
        Err(RestError::new(StatusCode::BAD_REQUEST, "PGRST123", message).hint("aggregate in a view or a function"))
    }

    pub(super) fn ordering(&mut self) -> Result<Ordering, RestError> {
        let (mut embed, mut field) = (None, self.field(RESERVED)?);
        if field.path.is_empty() && self.eat("(") {
            embed = Some(std::mem::replace(&mut field, self.field(RESERVED)?).column);
            self.expect(")")?;
        }
        let mut word = |choices: [(&str, &'static str); 2]| {
            choices.into_iter().find(|(word, _)| self.eat(word)).map_or("", |(_, sql)| sql)
        };
        let direction = [
            word([(".asc", " ASC"), (".desc", " DESC")]),
            word([(".nullsfirst", " NULLS FIRST"), (".nullslast", " NULLS LAST")]),
        ];
        if self.rest().starts_with('.') {
            return Err(self.expected("[.asc|.desc][.nullsfirst|.nullslast]"));
        }
        Ok(Ordering { embed, field, direction: direction.concat() })
    }
}
