//! Reads a list of tenants from CSV or JSON, as spreadsheets and editors save them.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use tenantry_migrations::{Finding, text};

use crate::tenants::NewTenant;

const COLUMNS: [&str; 6] = ["slug", "name", "isolation", "region", "cluster", "labels"];

/// Where a tenant stands in its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Line(u32),
    Item(usize),
    Nowhere,
}

impl Place {
    pub fn problem(self, file: &str, message: impl std::fmt::Display) -> Finding {
        let (line, message) = match self {
            Self::Line(line) => (Some(line), message.to_string()),
            Self::Item(number) => (None, format!("tenant {number}: {message}")),
            Self::Nowhere => (None, message.to_string()),
        };
        Finding { file: file.to_owned(), line, message, help: None }
    }
}

#[derive(Debug, Default)]
pub struct TenantList {
    pub tenants: Vec<(Place, NewTenant)>,
    pub problems: Vec<(Place, String)>,
    pub unknown_columns: BTreeSet<String>,
}

/// Also trims the no-break and zero-width spaces that pasting leaves.
fn trim(text: &str) -> &str {
    text.trim_matches(|letter: char| letter.is_whitespace() || matches!(letter, '\u{200b}' | '\u{feff}'))
}

fn column_name(text: &str) -> String {
    trim(text).trim_matches('"').to_lowercase()
}

impl TenantList {
    pub fn parse(bytes: &[u8]) -> Self {
        let mut list = Self::default();
        let result = match text::decode_or_windows_1252(bytes) {
            Err(_) => Err((Place::Nowhere, "is not a text file: save it as CSV or JSON".to_owned())),
            Ok(text) if text.trim_start().starts_with(['[', '{']) => match text::decode(bytes) {
                Ok(_) => list.read_json(&text),
                Err(error) => {
                    Err((Place::Line(error.line), "is neither UTF-8 nor UTF-16: save it as UTF-8".to_owned()))
                }
            },
            Ok(text) => list.read_csv(&text),
        };
        list.problems.extend(result.err());
        list
    }

    fn add(&mut self, place: Place, cells: impl IntoIterator<Item = (String, String)>) {
        let mut values = BTreeMap::new();
        for (column, value) in cells.into_iter().filter(|(_, value)| !trim(value).is_empty()) {
            if !COLUMNS.contains(&column.as_str()) {
                self.unknown_columns.insert(column);
            } else if values.insert(column.clone(), trim(&value).to_owned()).is_some() {
                self.problems.push((place, format!("has two values for {column}: remove one of the columns")));
            }
        }
        let labels = values.remove("labels").unwrap_or_default();
        let labels = labels.split([' ', ',', ';']).filter(|label| !label.is_empty()).map(str::to_owned).collect();
        let isolation = values
            .remove("isolation")
            .and_then(|mode| mode.parse().map_err(|problem| self.problems.push((place, problem))).ok());
        let [slug, name, region, cluster] = ["slug", "name", "region", "cluster"].map(|column| values.remove(column));
        match slug {
            Some(slug) => self.tenants.push((place, NewTenant { slug, name, isolation, cluster, region, labels })),
            None => self.problems.push((place, "has no slug".into())),
        }
    }

    /// The header is the first line with a cell `slug`. What stands above it is a title.
    fn read_csv(&mut self, text: &str) -> Result<(), (Place, String)> {
        let separator_of = |line: &str| {
            let has_slug = |separator: &char| line.split(*separator).any(|cell| column_name(cell) == "slug");
            [',', ';', '\t', '|'].into_iter().find(has_slug)
        };
        let lines: Vec<_> = text.split_inclusive('\n').collect();
        let found = lines.iter().enumerate().take(50).find_map(|(index, line)| Some((index, separator_of(line)?)));
        let (titles, separator) =
            found.ok_or((Place::Nowhere, "has no header with a column `slug`: start it with slug,name".to_owned()))?;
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

    /// An array of objects or of slugs, bare or under `tenants` or `data`; or one object a line.
    fn read_json(&mut self, text: &str) -> Result<(), (Place, String)> {
        let mut items = Vec::new();
        for value in serde_json::Deserializer::from_str(text).into_iter::<Value>() {
            let mut value =
                value.map_err(|error| (Place::Line(error.line() as u32), format!("is not valid JSON: {error}")))?;
            let wrapper =
                ["tenants", "data"].into_iter().find(|key| value[key].is_array() && value.get("slug").is_none());
            match wrapper.map(|key| value[key].take()).unwrap_or(value) {
                Value::Array(more) => items.extend(more),
                item => items.push(item),
            }
        }
        for (place, item) in (1..).map(Place::Item).zip(items) {
            match item {
                Value::Object(object) => {
                    self.add(place, object.iter().map(|(key, value)| (column_name(key), cell(value))))
                }
                Value::String(slug) => self.add(place, [("slug".to_owned(), slug)]),
                _ => self.problems.push((place, r#"is not an object such as {"slug": "acme"}"#.into())),
            }
        }
        Ok(())
    }
}

fn cell(value: &Value) -> String {
    match value {
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(" "),
        other => super::output::word(other),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tenants(bytes: &[u8]) -> Vec<NewTenant> {
        let list = TenantList::parse(bytes);
        assert_eq!(list.problems, []);
        list.tenants.into_iter().map(|(_, tenant)| tenant).collect()
    }

    #[test]
    fn a_list_reads_the_same_however_it_was_saved() {
        let clean = tenants("slug,name,isolation\ncafe,\"Café, Ltd\",schema\n".as_bytes());
        assert_eq!(clean[0].name.as_deref(), Some("Café, Ltd"));
        let utf16: Vec<u8> = "\u{feff}slug\tname\tisolation\r\ncafe\tCafé, Ltd\tschema"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        for saved in [
            &utf16[..],
            b"sep=;\r\nOur tenants, 2026;;\r\n\r\n Isolation ;\"SLUG\";Name;\r\n;;;\r\nSchema;cafe\xa0;Caf\xe9, Ltd;\r\n",
            r#"{"tenants": [{"Slug": "cafe", "name": "Café, Ltd", "isolation": "SCHEMA", "region": null}]}"#.as_bytes(),
        ] {
            assert_eq!(tenants(saved), clean);
        }
    }

    #[test]
    fn every_faulty_row_is_reported_with_its_line() {
        let list = TenantList::parse(b"title\nslug,name,isolation\n\n\na,A,table\n,B\nc,C, Ltd,schema\n");
        assert_eq!(list.problems.iter().map(|(place, _)| *place).collect::<Vec<_>>(), [5, 6, 7].map(Place::Line));
    }
}
