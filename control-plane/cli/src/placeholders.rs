//! The values of Flyway's placeholders: from the folder's settings, then from variables, then from flags.
//!
//! The settings are read here, and not sent, because they often hold a password too.

use std::{collections::BTreeMap, path::Path};

use tenantry_api_types::error::ErrorBody;
use tenantry_settings::toml_file::{self, Entry, Problem};

use crate::output::Failure;

type Values = Vec<(String, String)>;

/// Parses `NAME=VALUE`.
pub fn flag(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.into(), value.into())).ok_or("write it as NAME=VALUE")
}

pub fn gather(dir: &Path, flags: Values) -> Result<BTreeMap<String, String>, Failure> {
    let read = |name: &str, parse: fn(&str) -> Result<Values, Problem>| {
        let path = dir.join(name);
        let values =
            if path.is_file() { toml_file::read_text(&path).and_then(|text| parse(&text)) } else { Ok(vec![]) };
        values.map_err(|problem| ErrorBody::problems("bad_folder", vec![problem.in_file(name)]))
    };
    let variables = std::env::vars_os().filter_map(|(name, value)| {
        Some((name.to_str()?.strip_prefix("FLYWAY_PLACEHOLDERS_")?.to_owned(), value.into_string().ok()?))
    });
    let all =
        read("flyway.conf", in_conf)?.into_iter().chain(read("flyway.toml", in_toml)?).chain(variables).chain(flags);
    Ok(all.map(|(name, value)| (name.to_ascii_lowercase(), value)).collect())
}

fn in_conf(text: &str) -> Result<Values, Problem> {
    let mut values = Values::new();
    for (number, line) in (1..).zip(text.lines()) {
        let setting = line.trim_start().strip_prefix("flyway.placeholders.");
        let Some((name, value)) = setting.and_then(|setting| setting.split_once('=')) else { continue };
        values.push((name.trim().into(), literal(value.trim_start(), number)?));
    }
    Ok(values)
}

fn in_toml(text: &str) -> Result<Values, Problem> {
    let top = toml_file::parse(text)?;
    let mut entries = &top[..];
    for key in ["flyway", "placeholders"] {
        entries = entries.iter().find(|entry| entry.key == key).map_or(Ok(&[][..]), Entry::table)?;
    }
    entries.iter().map(|entry| Ok((entry.key.clone(), literal(entry.text()?, entry.line)?))).collect()
}

/// Flyway would look a `${…}` in its settings up elsewhere.
fn literal(value: &str, line: u32) -> Result<String, Problem> {
    if value.contains("${") {
        let help = "remove the line, and give the value with --placeholder or a FLYWAY_PLACEHOLDERS_ variable";
        return Err(Problem::new(line, "a placeholder's value refers to another setting").help(help));
    }
    Ok(value.to_owned())
}
