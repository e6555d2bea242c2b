//! Replaces values in rows of `COPY`'s text format. A table, a column or a row that the rules do not cover is an error,
//! and no error quotes a value.

use std::borrow::Cow;

use tenantry_tenant_schema::{Ident, sql::Statement};

use super::{
    Action, Mask,
    values::{Format, Inventor, TooNarrow},
};
use crate::{Error, copy_text::unescape};

/// One copy's masking, with a key of its own.
pub(crate) struct Masker<'a> {
    mask: &'a Mask,
    inventor: Inventor,
    table: String,
    /// For each column of the rows to come. `None` leaves them out.
    actions: Option<Vec<(&'a str, &'a Action)>>,
}

impl<'a> Masker<'a> {
    pub(crate) fn new(mask: &'a Mask) -> Self {
        Self { mask, inventor: Inventor::new(), table: String::new(), actions: None }
    }

    /// Prepares for the rows of a `COPY` statement, as `pg_dump` writes it.
    pub(crate) fn start_copy(&mut self, copy: &Statement<'_>) -> Result<(), Error> {
        let name = |at| Ident::new(&copy.name(at).unwrap_or_default());
        let places = (5..).step_by(2).take_while(|at| copy.has_at(at - 1, "(|,"));
        let columns = places.map(name).collect::<Result<Vec<_>, _>>()?;
        self.start(&format!("{}.{}", name(1)?, name(3)?), columns.iter())
    }

    /// Prepares for the rows of the table with this qualified name.
    pub(crate) fn start<'c>(&mut self, table: &str, columns: impl Iterator<Item = &'c Ident>) -> Result<(), Error> {
        let mask = self.mask;
        let action = |column: &Ident| {
            let found = mask.tables.get(table).and_then(|actions| actions.get_key_value(column.as_str()));
            found.map(|(name, action)| (name.as_str(), action)).ok_or_else(|| {
                Error::Failed(format!("{table}.{column} cannot be masked: its table is outside the tenant's schemas"))
            })
        };
        table.clone_into(&mut self.table);
        self.actions =
            if mask.emptied.contains(table) { None } else { Some(columns.map(action).collect::<Result<_, _>>()?) };
        Ok(())
    }

    /// `rows` are whole lines.
    pub(crate) fn rows<'r>(&mut self, rows: Cow<'r, [u8]>) -> Result<Cow<'r, [u8]>, Error> {
        let Self { inventor, table, actions, .. } = self;
        let Some(actions) = actions else { return Ok(Cow::default()) };
        if actions.iter().all(|(_, action)| matches!(action, Action::Keep)) {
            return Ok(rows);
        }
        let unreadable = || Error::Failed(format!("a row of {table} does not match its columns"));
        let mut out = Vec::with_capacity(rows.len() * 3 / 2);
        for row in str::from_utf8(&rows).map_err(|_| unreadable())?.split_terminator('\n') {
            let mut values = row.split('\t');
            for (column, action) in &*actions {
                match (action, values.next().ok_or_else(unreadable)?) {
                    (Action::Null, _) | (_, r"\N") => out.extend_from_slice(br"\N"),
                    (Action::Keep, value) | (&&Action::Fixed(value), _) => out.extend_from_slice(value.as_bytes()),
                    (Action::Invent { format, is_array }, value) => {
                        let value: Cow<'_, str> =
                            if value.contains('\\') { unescape(value).into() } else { value.into() };
                        let written = match is_array {
                            true => write_array(inventor, format, &value, &mut out),
                            false => inventor.write(format, &value, &mut out),
                        };
                        written.map_err(|TooNarrow| {
                            Error::Failed(format!(
                                "{table}.\"{column}\" cannot be masked: it is unique, and has more values than can be made up in {} letters; widen it, or give it another rule",
                                format.width
                            ))
                        })?;
                    }
                }
                out.push(b'\t');
            }
            if values.next().is_some() {
                return Err(unreadable());
            }
            out.pop();
            out.push(b'\n');
        }
        Ok(out.into())
    }
}

/// Keeps the array's shape and its nulls. `array` is as PostgreSQL prints one.
fn write_array(inventor: &mut Inventor, format: &Format, array: &str, out: &mut Vec<u8>) -> Result<(), TooNarrow> {
    // Bounds other than the usual stand before the first brace.
    let (bounds, elements) = array.split_at(array.find('{').unwrap_or(0));
    out.extend_from_slice(bounds.as_bytes());
    let mut letters = elements.chars().peekable();
    let mut element = String::new();
    while let Some(first) = letters.next() {
        element.clear();
        match first {
            '{' | '}' | ',' => {
                out.push(first as u8);
                continue;
            }
            '"' => {
                while let Some(letter) = letters.next().filter(|letter| *letter != '"') {
                    element.extend(if letter == '\\' { letters.next() } else { Some(letter) });
                }
            }
            _ => {
                element.push(first);
                element.extend(std::iter::from_fn(|| letters.next_if(|letter| !matches!(letter, ',' | '}'))));
                if element == "NULL" {
                    out.extend_from_slice(b"NULL");
                    continue;
                }
            }
        }
        out.push(b'"');
        inventor.write(format, &element, out)?;
        out.push(b'"');
    }
    Ok(())
}
