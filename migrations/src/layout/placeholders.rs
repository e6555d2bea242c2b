//! Flyway's placeholders, such as `${currency}`.

use std::{collections::BTreeMap, ops::Range};

use super::{Folder, Layout, file_name};
use crate::{Finding, folder::FolderLimits, text::newlines};

const MAX_VALUES: usize = 1000;
const MAX_VALUE_BYTES: usize = 1000;

impl Folder {
    /// Names are compared without their capitals. A placeholder that has no value stays, with a warning.
    pub fn fill_placeholders(mut self, values: &BTreeMap<String, String>) -> Result<Self, Vec<Finding>> {
        if !matches!(self.layout, Layout::Flyway | Layout::Refinery) {
            return Ok(self);
        }
        check(values).map_err(|problem| vec![problem])?;
        let values: BTreeMap<_, _> = values.iter().map(|(name, value)| (name.to_ascii_lowercase(), value)).collect();
        // In a folder that may be refinery's, `${name}` is more likely text.
        let is_flyway = self.layout == Layout::Flyway || !values.is_empty();
        let mut limits = FolderLimits::default();
        for source in &mut self.sources {
            let value_of = |name: &str| match name.to_ascii_lowercase().as_str() {
                "flyway:filename" => Some(file_name(&source.path)),
                "flyway:table" => Some("flyway_schema_history"),
                name => values.get(name).map(|value| value.as_str()),
            };
            let (mut parts, mut done, mut unfilled) = (Vec::new(), 0, None);
            for (range, name) in placeholders(&source.sql) {
                match value_of(name) {
                    Some(value) => {
                        parts.extend([&source.sql[std::mem::replace(&mut done, range.end)..range.start], value])
                    }
                    None => _ = unfilled.get_or_insert((range.start, name)),
                }
            }
            let has_placeholders = done > 0 || unfilled.is_some();
            parts.push(&source.sql[done..]);
            limits.add(&source.path, parts.iter().map(|part| part.len()).sum()).map_err(|problem| vec![problem])?;
            if let Some((at, name)) = unfilled.filter(|_| is_flyway) {
                let warning =
                    Finding::new(&source.path, format!("${{{name}}} has no value, and stays as it is written"));
                let help = format!("pass --placeholder {name}=VALUE, with the same value on every run");
                self.warnings.push(warning.at(1 + newlines(&source.sql[..at])).help(help));
            }
            if has_placeholders {
                let filled = parts.concat();
                source.unfilled_sql = Some(std::mem::replace(&mut source.sql, filled));
            }
        }
        Ok(self)
    }
}

fn check(values: &BTreeMap<String, String>) -> Result<(), Finding> {
    let refuse = |message: String, help| Err(Finding::new("the placeholders", message).help(help));
    if values.len() > MAX_VALUES {
        return refuse(format!("there may be at most {MAX_VALUES}"), "leave out those that no file uses");
    }
    for (name, value) in values {
        if !is_name(name) {
            return refuse(format!("\"{name:.80}\" is not a name"), "use 1 to 100 of A-Z, a-z, 0-9 and _ : . -");
        }
        // Errors name lines of the filled text.
        if value.len() > MAX_VALUE_BYTES || value.contains(['\n', '\r', '\0']) {
            let message = format!("the value of {name} must be one line of at most {MAX_VALUE_BYTES} bytes");
            return refuse(message, "write longer SQL in the file itself");
        }
    }
    Ok(())
}

fn is_name(name: &str) -> bool {
    (1..=100).contains(&name.len()) && name.bytes().all(is_in_name)
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"_:.-".contains(&byte)
}

/// Where each one lies, and its name.
fn placeholders(sql: &str) -> impl Iterator<Item = (Range<usize>, &str)> {
    sql.match_indices("${").filter_map(|(at, _)| {
        let rest = &sql[at + 2..];
        let (name, after) = rest.split_at(rest.bytes().take_while(|byte| is_in_name(*byte)).count());
        (is_name(name) && after.starts_with('}')).then_some((at..at + name.len() + 3, name))
    })
}

/// The schema is the tenant's own, whatever that is called.
pub(super) fn fill_schema(sql: &mut String) {
    const SCHEMA: &str = "${flyway:defaultSchema}";
    if sql.contains(SCHEMA) {
        *sql = sql.replace(&format!("\"{SCHEMA}\"."), "").replace(&format!("{SCHEMA}."), "").replace(SCHEMA, "public");
    }
}
