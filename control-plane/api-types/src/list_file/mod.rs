//! Reads a list of tenants or people from CSV or JSON, as spreadsheets and editors save them.

mod csv;
mod json;

use std::{collections::BTreeSet, io::Read, path::Path};

use tenantry_migrations::{Finding, text};

use crate::{error::ErrorBody, limits::MAX_LIST_ROWS};

const MAX_FILE_BYTES: usize = 5 << 20;
/// The most values in one cell.
const MAX_CELL_VALUES: usize = 10_000;
/// What may separate the values in a cell.
const SEPARATORS: [char; 5] = [',', ';', '|', '\n', ' '];
/// The most unknown columns to warn about.
const MAX_UNKNOWN_COLUMNS: usize = 100;

/// Why the rest of a file cannot be read.
type Fault = (Place, String);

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

    fn known(&self, name: &str) -> Option<&'static str> {
        self.others.iter().copied().chain([self.key]).find(|column| *column == name)
    }
}

/// The cells of one row that are not empty.
#[derive(Debug, PartialEq)]
pub struct Row(Vec<(&'static str, String)>);

impl Row {
    pub fn take(&mut self, column: &str) -> Option<String> {
        self.0.iter().position(|(name, _)| *name == column).map(|index| self.0.swap_remove(index).1)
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
    /// How many rows were read, valid or not.
    count: usize,
}

fn read_bytes(path: &Path) -> Result<Vec<u8>, String> {
    let source: Box<dyn Read> = match path.to_str() {
        Some("-") => Box::new(std::io::stdin()),
        _ => Box::new(std::fs::File::open(path).map_err(|error| format!("cannot be read: {error}"))?),
    };
    let mut bytes = Vec::new();
    source
        .take(MAX_FILE_BYTES as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| format!("cannot be read: {error}"))?;
    Ok(bytes)
}

/// Also trims the no-break and zero-width spaces that pasting leaves.
fn trim(text: &str) -> &str {
    text.trim_matches(|letter: char| letter.is_whitespace() || matches!(letter, '\u{200b}' | '\u{feff}'))
}

impl ListFile {
    /// Reads a file, or standard input for `-`. [`Self::require_sound`] reports its problems, with the server's.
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
            count: 0,
        }
    }

    /// Takes the rows that convert, each with its place. The others become problems.
    pub fn convert<T>(&mut self, mut convert: impl FnMut(Row) -> Result<T, String>) -> (Vec<Place>, Vec<T>) {
        let converted = self.rows.drain(..).filter_map(|(place, row)| {
            convert(row).map(|item| (place, item)).map_err(|problem| self.problems.push((place, problem))).ok()
        });
        converted.unzip()
    }

    pub fn has_problems(&self) -> bool {
        !self.problems.is_empty()
    }

    /// Fails with the file's problems and `more`, in file order, if there are any.
    pub fn require_valid(mut self, more: impl IntoIterator<Item = (Place, String)>) -> Result<(), ErrorBody> {
        self.problems.extend(more);
        self.problems.sort_by_key(|(place, _)| *place);
        let findings =
            self.problems.iter().map(|(place, message)| place.problem(&self.name, self.columns.noun, message));
        if self.has_problems() { Err(ErrorBody::problems("bad_file", findings.collect())) } else { Ok(()) }
    }

    pub fn parse(name: String, bytes: &[u8], columns: &'static Columns) -> Self {
        let mut list = Self::empty(name, columns);
        if let Err(fault) = list.read_text(bytes) {
            (list.rows, list.problems) = (Vec::new(), vec![fault]);
        }
        list
    }

    fn read_text(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        if bytes.len() > MAX_FILE_BYTES {
            return Err((Place::Nowhere, format!("is over {} MB: split it", MAX_FILE_BYTES >> 20)));
        }
        let text = text::decode_or_windows_1252(bytes)
            .map_err(|_| (Place::Nowhere, "is not a text file: save it as CSV or JSON".to_owned()))?;
        let legacy_line = text::decode(bytes).err().map(|error| error.line);
        let json = json::without_comments(&text);
        let header = csv::find_header(&text, self.columns);
        let is_named = |ending: &str| self.name.to_ascii_lowercase().ends_with(ending);
        // A title may start with a bracket too.
        let is_json = match json.trim_start().starts_with(['[', '{']) {
            true => header.is_none() || !(is_named(".csv") || is_named(".tsv")),
            false if json.trim().is_empty() && header.is_none() => return Err((Place::Nowhere, "is empty".to_owned())),
            false => header.is_none() && is_named(".json"),
        };
        match (is_json, legacy_line) {
            (true, Some(line)) => Err((Place::Line(line), "is neither UTF-8 nor UTF-16: save it as UTF-8".to_owned())),
            (true, None) => self.read_json(&json),
            (false, _) => {
                self.legacy_line = legacy_line;
                self.read_csv(&text, header)
            }
        }
    }

    /// Counts a row, so that no more are kept than a server takes.
    fn count_row(&mut self) -> Result<(), Fault> {
        self.count += 1;
        if self.count > MAX_LIST_ROWS {
            return Err((Place::Nowhere, format!("has more than {MAX_LIST_ROWS} rows: split it")));
        }
        Ok(())
    }

    fn add<'a>(&mut self, place: Place, cells: impl IntoIterator<Item = (&'a str, &'a str)>) {
        let mut values = Vec::new();
        for (name, value) in cells.into_iter().filter(|(_, value)| !trim(value).is_empty()) {
            match self.columns.known(name) {
                Some(column) if values.iter().any(|(other, _)| *other == column) => {
                    return self
                        .problems
                        .push((place, format!("has two values for {column}: remove one of the columns")));
                }
                Some(column)
                    if value.split(SEPARATORS).filter(|word| !word.is_empty()).nth(MAX_CELL_VALUES).is_some() =>
                {
                    return self.problems.push((place, format!("has more than {MAX_CELL_VALUES} values for {column}")));
                }
                Some(column) => values.push((column, trim(value).to_owned())),
                None if self.unknown_columns.len() < MAX_UNKNOWN_COLUMNS => {
                    self.unknown_columns.insert(format!("{name:.80}"));
                }
                None => {}
            }
        }
        values.sort();
        match values.iter().any(|(column, _)| *column == self.columns.key) {
            true => self.rows.push((place, Row(values))),
            false => self.problems.push((place, format!("has no {}", self.columns.key))),
        }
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
        assert_eq!(clean[0].0[1], ("name", "Café, Ltd".to_owned()));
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
