//! A list as CSV. The header is the first line with the key's name in a cell. What stands above it is a title.

use tenantry_protocol::check_csv;

use super::{Columns, Fault, ListFile, Place, trim};

const MAX_TITLE_LINES: usize = 50;
/// As many as a spreadsheet has.
const MAX_CELLS: usize = 16_384;

pub(super) struct Header {
    titles: usize,
    offset: usize,
    separator: char,
}

pub(super) fn find_header(text: &str, columns: &Columns) -> Option<Header> {
    let mut offset = 0;
    text.split_inclusive('\n').take(MAX_TITLE_LINES).enumerate().find_map(|(titles, line)| {
        let has_key =
            |separator: &char| line.split(*separator).take(MAX_CELLS).any(|cell| columns.name(cell) == columns.key);
        let header =
            [',', ';', '\t', '|'].into_iter().find(has_key).map(|separator| Header { titles, offset, separator });
        offset += line.len();
        header
    })
}

impl ListFile {
    pub(super) fn read_csv(&mut self, text: &str, header: Option<Header>) -> Result<(), Fault> {
        let columns = self.columns;
        let key = self.columns.key;
        let Header { titles, offset, separator } =
            header.ok_or((Place::Nowhere, format!("has no header with a column `{key}`: start it with {key},name")))?;
        let table = &text.as_bytes()[offset..];
        check_csv(table, titles + 1, separator as u8, MAX_CELLS)
            .map_err(|(line, problem)| (Place::Line(line as u32), problem))?;
        let mut reader =
            ::csv::ReaderBuilder::new().delimiter(separator as u8).has_headers(false).flexible(true).from_reader(table);
        let mut header: Option<Vec<String>> = None;
        for record in reader.records() {
            let record = record.map_err(|error| (Place::Nowhere, error.to_string()))?;
            // The reader's own position lies before any empty lines that it has passed over.
            let position =
                record.position().map_or((1, 0), |position| (position.line() as usize, position.byte() as usize));
            let empty_lines = table[position.1..].iter().take_while(|byte| **byte == b'\n').count();
            let place = Place::Line((titles + position.0 + empty_lines) as u32);
            let Some(header) = &header else {
                header = Some(record.iter().map(|cell| columns.name(cell)).collect());
                continue;
            };
            let filled = || record.iter().enumerate().filter(|(_, cell)| !trim(cell).is_empty());
            if filled().any(|(index, _)| index >= header.len()) {
                self.count_row()?;
                self.problems.push((
                    place,
                    format!("has more cells than the header: put a value with `{separator}` in double quotes"),
                ));
            } else if filled().any(|(index, cell)| columns.name(cell) != header[index]) {
                self.count_row()?;
                self.add(place, header.iter().map(String::as_str).zip(&record));
            }
        }
        Ok(())
    }
}
