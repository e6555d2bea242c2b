//! TOML files that people write. Each key knows its line, and no error repeats a line, which may hold a secret.

use std::{fs::File, io::Read, path::Path};

use clap::{
    builder::{PossibleValuesParser, Str, TypedValueParser},
    error::ContextKind,
};
use tenantry_migrations::{Finding, text};
use toml::de::{DeTable, DeValue};

pub const MAX_BYTES: usize = 1 << 20;

/// A problem in a file, without the file's name yet.
pub struct Problem {
    line: Option<u32>,
    message: String,
    help: Option<String>,
}

impl Problem {
    pub fn new(line: impl Into<Option<u32>>, message: impl Into<String>) -> Self {
        Self { line: line.into(), message: message.into(), help: None }
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    pub fn in_file(self, file: impl ToString) -> Finding {
        Finding { file: file.to_string(), line: self.line, message: self.message, help: self.help }
    }
}

/// In the order of their lines.
pub fn findings(file: impl ToString, mut problems: Vec<Problem>) -> Vec<Finding> {
    problems.sort_by_key(|problem| problem.line);
    let file = file.to_string();
    problems.into_iter().map(|problem| problem.in_file(&file)).collect()
}

/// A small text file, as any editor saves it.
pub fn read_text(path: &Path) -> Result<String, Problem> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes));
    if read.map_err(|error| Problem::new(None, format!("cannot be read: {error}")))? > MAX_BYTES {
        return Err(Problem::new(None, "is larger than 1 MB"));
    }
    text::decode(&bytes)
        .map_err(|error| Problem::new(error.line, "is neither UTF-8 nor UTF-16").help("save it as UTF-8"))
}

pub struct Entry {
    pub key: String,
    pub line: u32,
    value: Value,
}

enum Value {
    /// Numbers and booleans too.
    Text(String),
    List(Vec<String>),
    Table(Vec<Entry>),
    /// Such as a list of tables.
    Other,
}

/// The entries at the top of a file, in its order.
pub fn parse(text: &str) -> Result<Vec<Entry>, Problem> {
    let ends: Vec<_> = text.match_indices('\n').map(|(offset, _)| offset).collect();
    let line = |offset: usize| ends.partition_point(|end| *end < offset) as u32 + 1;
    let table = DeTable::parse(text).map_err(|error| {
        let number = error.span().map(|span| line(span.start));
        let written = number.and_then(|number| text.lines().nth(number as usize - 1)).unwrap_or_default();
        let help = match written.chars().find(|letter| letter.is_whitespace() && !letter.is_ascii()) {
            Some(space) => format!("the line has a special space, U+{:04X}: type a plain one", u32::from(space)),
            None => "write a line such as key = \"text\", with straight quotes".to_owned(),
        };
        Problem::new(number, format!("is not TOML: {}", error.message())).help(help)
    })?;
    Ok(entries(table.get_ref(), &line))
}

fn entries(table: &DeTable<'_>, line: &dyn Fn(usize) -> u32) -> Vec<Entry> {
    let value = |value: &DeValue<'_>| match value {
        DeValue::Table(table) => Value::Table(entries(table, line)),
        DeValue::Array(items) => {
            let items: Option<_> = items.iter().map(|item| scalar(item.get_ref())).collect();
            items.map_or(Value::Other, Value::List)
        }
        other => scalar(other).map_or(Value::Other, Value::Text),
    };
    let mut entries = Vec::new();
    for (key, item) in table.iter() {
        let name = key.get_ref().to_string();
        entries.push(Entry { key: name, line: line(key.span().start), value: value(item.get_ref()) });
    }
    entries.sort_by_key(|entry| entry.line);
    entries
}

fn scalar(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => Some(number.to_string()),
        DeValue::Float(number) => Some(number.to_string()),
        DeValue::Boolean(is_so) => Some(is_so.to_string()),
        _ => None,
    }
}

impl Entry {
    pub fn problem(&self, message: impl std::fmt::Display) -> Problem {
        Problem::new(self.line, format!("{:.80}: {message}", self.key))
    }

    pub fn text(&self) -> Result<&str, Problem> {
        match &self.value {
            Value::Text(text) => Ok(text),
            _ => Err(self.problem("write one value, such as a text in quotes or a number")),
        }
    }

    /// One value is a list of one.
    pub fn list(&self) -> Result<&[String], Problem> {
        match &self.value {
            Value::Text(text) => Ok(std::slice::from_ref(text)),
            Value::List(items) => Ok(items),
            _ => Err(self.problem("write a list, such as [\"one\", \"two\"]")),
        }
    }

    pub fn table(&self) -> Result<&[Entry], Problem> {
        match &self.value {
            Value::Table(entries) => Ok(entries),
            _ => Err(self.problem("write a table, under a heading in single [brackets]")),
        }
    }
}

/// Pairs entries with the `known` keys, which are in snake_case and may be written in any case or with hyphens.
pub fn recognise<'a, K: Clone + Into<Str>>(
    entries: &'a [Entry],
    known: &[K],
    problems: &mut Vec<Problem>,
) -> Vec<(Str, &'a Entry)> {
    let known: Vec<Str> = known.iter().cloned().map(Into::into).collect();
    let letters = |key: &str| key.replace(['-', '_'], "").to_lowercase();
    let mut found: Vec<(Str, &Entry)> = Vec::new();
    for entry in entries {
        let Some(key) = known.iter().find(|key| letters(key) == letters(&entry.key)) else {
            problems.push(unknown(entry, &known));
            continue;
        };
        match found.iter().find(|(other, _)| other == key) {
            Some((_, first)) => problems.push(entry.problem(format!("it is set on line {} already", first.line))),
            None => found.push((key.clone(), entry)),
        }
    }
    found
}

fn unknown(entry: &Entry, known: &[Str]) -> Problem {
    // The same search that suggests a flag.
    let written = format!("{:.80}", entry.key).replace('-', "_").to_lowercase();
    let error =
        PossibleValuesParser::new(known.to_vec()).parse_ref(&clap::Command::new(""), None, written.as_ref()).err();
    let help = match error.as_ref().and_then(|error| error.get(ContextKind::SuggestedValue)) {
        Some(nearest) => format!("did you mean {nearest}?"),
        None => format!("the keys here are {}", known.iter().map(Str::as_str).collect::<Vec<_>>().join(", ")),
    };
    entry.problem("there is no such key").help(help)
}
