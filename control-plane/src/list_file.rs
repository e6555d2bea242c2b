//! Reads a list of tenants or people from CSV or JSON, as spreadsheets and editors save them.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::Read,
    path::Path,
};

use serde_json::Value;
use tenantry_migrations::{Finding, text};

use crate::error::ApiError;

const MAX_FILE_BYTES: u64 = 5 << 20;

pub struct Columns {
    /// What a row is.
    pub noun: &'static str,
    /// The column that every row needs.
    pub key: &'static str,
    pub others: &'static [&'static str],
    /// Other names for columns.
    pub aliases: &'static [(&'static str, &'static str)],
}

impl Columns {
    fn name(&self, text: &str) -> String {
        let name = trim(text).trim_matches('"').to_lowercase();
        self.aliases.iter().find(|(alias, _)| *alias == name).map_or(name, |(_, column)| (*column).to_owned())
    }
}

/// The cells of one row that are not empty.
#[derive(Debug, PartialEq)]
pub struct Row(BTreeMap<String, String>);

impl Row {
    pub fn take(&mut self, column: &str) -> Option<String> {
        self.0.remove(column)
    }

    /// A cell that holds several values, split at the usual separators and at `more`.
    pub fn list(&mut self, column: &str, more: &[char]) -> Option<Vec<String>> {
        let cell = self.take(column)?;
        let values = cell.split(|letter| ",;|\n".contains(letter) || more.contains(&letter));
        Some(values.map(trim).filter(|value| !value.is_empty()).map(str::to_owned).collect())
    }

    pub fn words(&mut self, column: &str) -> Option<Vec<String>> {
        self.list(column, &[' '])
    }
}

/// Where a row stands in its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Line(u32),
    Item(usize),
    Nowhere,
}

impl Place {
    fn problem(self, file: &str, noun: &str, message: impl std::fmt::Display) -> Finding {
        let (line, message) = match self {
            Self::Line(line) => (Some(line), message.to_string()),
            Self::Item(number) => (None, format!("{noun} {number}: {message}")),
            Self::Nowhere => (None, message.to_string()),
        };
        Finding { file: file.to_owned(), line, message, help: None }
    }
}

pub struct ListFile {
    name: String,
    columns: &'static Columns,
    rows: Vec<(Place, Row)>,
    problems: Vec<(Place, String)>,
    unknown_columns: BTreeSet<String>,
    /// The first line that is not UTF-8.
    legacy_line: Option<u32>,
}

fn read_bytes(path: &Path) -> Result<Vec<u8>, String> {
    let source: Box<dyn Read> = match path.to_str() {
        Some("-") => Box::new(std::io::stdin()),
        _ => Box::new(std::fs::File::open(path).map_err(|error| format!("cannot be read: {error}"))?),
    };
    let mut bytes = Vec::new();
    source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(|error| format!("cannot be read: {error}"))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        Err(format!("is over {} MB: split it", MAX_FILE_BYTES >> 20))
    } else {
        Ok(bytes)
    }
}

/// Also trims the no-break and zero-width spaces that pasting leaves.
fn trim(text: &str) -> &str {
    text.trim_matches(|letter: char| letter.is_whitespace() || matches!(letter, '\u{200b}' | '\u{feff}'))
}

impl ListFile {
    /// `-` is standard input. Its problems come out in [`Self::require_sound`], together with the server's.
    pub fn read(path: &Path, columns: &'static Columns) -> Self {
        let name = path.to_string_lossy().into_owned();
        match read_bytes(path) {
            Ok(bytes) => Self::parse(name, &bytes, columns),
            Err(problem) => Self { problems: vec![(Place::Nowhere, problem)], ..Self::empty(name, columns) },
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let name = &self.name;
        let encoding = self.legacy_line.map(|line| {
            format!("{name}:{line} is not UTF-8, so the file is read as Windows-1252; if names come out wrong, save it as UTF-8")
        });
        let columns = self.unknown_columns.iter().map(|column| format!("{name}: the column {column:?} is left out"));
        encoding.into_iter().chain(columns).collect()
    }

    fn empty(name: String, columns: &'static Columns) -> Self {
        Self {
            name,
            columns,
            rows: Vec::new(),
            problems: Vec::new(),
            unknown_columns: BTreeSet::new(),
            legacy_line: None,
        }
    }

    /// Takes the rows that convert, each with its place. The others become problems.
    pub fn convert<T>(&mut self, convert: impl Fn(Row) -> Result<T, String>) -> (Vec<Place>, Vec<T>) {
        let converted = self.rows.drain(..).filter_map(|(place, row)| {
            convert(row).map(|item| (place, item)).map_err(|problem| self.problems.push((place, problem))).ok()
        });
        converted.unzip()
    }

    pub fn has_problems(&self) -> bool {
        !self.problems.is_empty()
    }

    pub fn require_sound(mut self, more: impl IntoIterator<Item = (Place, String)>) -> Result<(), ApiError> {
        self.problems.extend(more);
        self.problems.sort_by_key(|(place, _)| *place);
        let findings =
            self.problems.iter().map(|(place, message)| place.problem(&self.name, self.columns.noun, message));
        if self.has_problems() { Err(ApiError::problems("bad_file", findings.collect())) } else { Ok(()) }
    }

    pub fn parse(name: String, bytes: &[u8], columns: &'static Columns) -> Self {
        let mut list = Self::empty(name, columns);
        let result = match text::decode_or_windows_1252(bytes) {
            Err(_) => Err((Place::Nowhere, "is not a text file: save it as CSV or JSON".to_owned())),
            Ok(text) if text.trim_start().starts_with(['[', '{']) => match text::decode(bytes) {
                Ok(_) => list.read_json(&text),
                Err(error) => {
                    Err((Place::Line(error.line), "is neither UTF-8 nor UTF-16: save it as UTF-8".to_owned()))
                }
            },
            Ok(text) => {
                list.legacy_line = text::decode(bytes).err().map(|error| error.line);
                list.read_csv(&text)
            }
        };
        list.problems.extend(result.err());
        list
    }

    fn add(&mut self, place: Place, cells: impl IntoIterator<Item = (String, String)>) {
        let mut values = BTreeMap::new();
        for (column, value) in cells.into_iter().filter(|(_, value)| !trim(value).is_empty()) {
            if column != self.columns.key && !self.columns.others.contains(&column.as_str()) {
                self.unknown_columns.insert(column);
            } else if values.insert(column.clone(), trim(&value).to_owned()).is_some() {
                self.problems.push((place, format!("has two values for {column}: remove one of the columns")));
            }
        }
        match values.contains_key(self.columns.key) {
            true => self.rows.push((place, Row(values))),
            false => self.problems.push((place, format!("has no {}", self.columns.key))),
        }
    }

    /// The header is the first line with the key's name in a cell. What stands above it is a title.
    fn read_csv(&mut self, text: &str) -> Result<(), (Place, String)> {
        let (columns, key) = (self.columns, self.columns.key);
        let column_name = |text: &str| columns.name(text);
        let separator_of = |line: &str| {
            let has_key = |separator: &char| line.split(*separator).any(|cell| column_name(cell) == key);
            [',', ';', '\t', '|'].into_iter().find(has_key)
        };
        let lines: Vec<_> = text.split_inclusive('\n').collect();
        let found = lines.iter().enumerate().take(50).find_map(|(index, line)| Some((index, separator_of(line)?)));
        let (titles, separator) =
            found.ok_or((Place::Nowhere, format!("has no header with a column `{key}`: start it with {key},name")))?;
        let table = lines[titles..].concat();
        let mut reader = csv::ReaderBuilder::new()
            .delimiter(separator as u8)
            .has_headers(false)
            .flexible(true)
            .from_reader(table.as_bytes());
        let mut header: Option<Vec<String>> = None;
        for record in reader.records() {
            let record = record.map_err(|error| (Place::Nowhere, error.to_string()))?;
            // The reader's own position lies before any empty lines that it has passed over.
            let position =
                record.position().map_or((1, 0), |position| (position.line() as usize, position.byte() as usize));
            let place = Place::Line(
                (titles + position.0 + table[position.1..].bytes().take_while(|byte| *byte == b'\n').count()) as u32,
            );
            let Some(header) = &header else {
                header = Some(record.iter().map(column_name).collect());
                continue;
            };
            let filled = || record.iter().enumerate().filter(|(_, cell)| !trim(cell).is_empty());
            if filled().any(|(index, _)| index >= header.len()) {
                self.problems.push((
                    place,
                    format!("has more cells than the header: put a value with `{separator}` in double quotes"),
                ));
            } else if filled().any(|(index, cell)| column_name(cell) != header[index]) {
                self.add(place, header.iter().cloned().zip(record.iter().map(str::to_owned)));
            }
        }
        Ok(())
    }

    /// An array of objects or of keys, bare or under the plural of the noun or `data`; or one object a line.
    fn read_json(&mut self, text: &str) -> Result<(), (Place, String)> {
        let (columns, mut items) = (self.columns, Vec::new());
        let plural = format!("{}s", columns.noun);
        for value in serde_json::Deserializer::from_str(text).into_iter::<Value>() {
            let mut value =
                value.map_err(|error| (Place::Line(error.line() as u32), format!("is not valid JSON: {error}")))?;
            let wrapper = [plural.as_str(), "data"]
                .into_iter()
                .find(|key| value[key].is_array() && value.get(columns.key).is_none());
            match wrapper.map(|key| value[key].take()).unwrap_or(value) {
                Value::Array(more) => items.extend(more),
                item => items.push(item),
            }
        }
        for (place, item) in (1..).map(Place::Item).zip(items) {
            match item {
                Value::Object(object) => {
                    self.add(place, object.iter().map(|(key, value)| (columns.name(key), cell(value))))
                }
                Value::String(key) => self.add(place, [(columns.key.to_owned(), key)]),
                _ => self.problems.push((place, format!("is not an object with a {}", columns.key))),
            }
        }
        Ok(())
    }
}

fn cell(value: &Value) -> String {
    match value {
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(","),
        other => crate::words::word(other),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COLUMNS: Columns =
        Columns { noun: "tenant", key: "slug", others: &["name", "isolation", "region"], aliases: &[] };

    fn parse(bytes: &[u8]) -> ListFile {
        ListFile::parse(String::new(), bytes, &COLUMNS)
    }

    fn tenants(bytes: &[u8]) -> Vec<Row> {
        let list = parse(bytes);
        assert_eq!(list.problems, []);
        list.rows.into_iter().map(|(_, row)| row).collect()
    }

    #[test]
    fn a_list_reads_the_same_however_it_was_saved() {
        let clean = tenants("slug,name,isolation\ncafe,\"Café, Ltd\",schema\n".as_bytes());
        assert_eq!(clean[0].0["name"], "Café, Ltd");
        let utf16: Vec<u8> = "\u{feff}slug\tname\tisolation\r\ncafe\tCafé, Ltd\tschema"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        for saved in [
            &utf16[..],
            b"sep=;\r\nOur tenants, 2026;;\r\n\r\n Isolation ;\"SLUG\";Name;\r\n;;;\r\nschema;cafe\xa0;Caf\xe9, Ltd;\r\n",
            r#"{"tenants": [{"Slug": "cafe", "name": "Café, Ltd", "isolation": "schema", "region": null}]}"#.as_bytes(),
        ] {
            assert_eq!(tenants(saved), clean);
        }
    }

    #[test]
    fn every_faulty_row_is_reported_with_its_line() {
        let list = parse(b"title\nslug,name,isolation\n\n\na,A,schema\n,B\nc,C, Ltd,schema\n");
        assert_eq!(list.problems.iter().map(|(place, _)| *place).collect::<Vec<_>>(), [6, 7].map(Place::Line));
    }
}
