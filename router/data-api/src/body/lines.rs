//! A CSV body, in a form that PostgreSQL can split: each row after a [`ROW`], and a [`CELL`] between its cells.
//!
//! PostgreSQL makes each row a JSON object. Sent as JSON, every row would repeat the names of the columns.

use std::collections::BTreeSet;

use tenantry_protocol::check_csv;

use super::{MAX_COLUMNS, invalid};
use crate::error::RestError;

/// In a cell, each of these three is written as this one and a digit: 0, 1 or 2.
const ESCAPE: u8 = 0x1d;
const ROW: u8 = 0x1e;
const CELL: u8 = 0x1f;

/// The names of the columns, the rows, and how many those are.
pub(super) fn read(text: &str) -> Result<(Vec<String>, Vec<u8>, usize), RestError> {
    let header = text.lines().next().unwrap_or_default();
    if !header.contains(',') && !header.starts_with('"') && header.contains([';', '\t', '|']) {
        return Err(invalid("the CSV's header line has another separator than the comma")
            .hint("separate the values with commas; if that is the name of one column, put it in double quotes"));
    }
    check_csv(text.as_bytes(), 1, b',', MAX_COLUMNS)
        .map_err(|(line, problem)| invalid(format_args!("line {line} of the CSV {problem}")))?;
    let unreadable = |error: csv::Error| match error.kind() {
        csv::ErrorKind::UnequalLengths { pos: Some(place), expected_len, len } => {
            // The reader's own position lies before any line ends that it has passed over.
            let (before, rest) = text.split_at(place.byte() as usize);
            let passed = &rest[..rest.len() - rest.trim_start_matches(['\r', '\n']).len()];
            let line = 1 + before.matches('\n').count() + passed.matches('\n').count();
            invalid(format_args!("line {line} of the CSV has {len} cells, and its header line has {expected_len}"))
        }
        _ => invalid(format_args!("the body is not CSV: {error}")),
    };
    let mut reader = csv::ReaderBuilder::new().has_headers(false).from_reader(text.as_bytes());
    let mut record = csv::ByteRecord::new();
    reader.read_byte_record(&mut record).map_err(unreadable)?;
    // One that is cut short is still too long to name a column.
    let name = |cell: &[u8]| String::from_utf8_lossy(cell).chars().take(256).collect::<String>();
    let names: Vec<_> = record.iter().map(name).collect();
    if names.is_empty() || names.iter().any(String::is_empty) {
        return Err(invalid("the first line of a CSV must have the name of a column in each of its cells"));
    }
    if names.iter().collect::<BTreeSet<_>>().len() < names.len() {
        return Err(invalid("the CSV's header line names a column twice"));
    }

    let escapes = text.bytes().filter(|byte| (ESCAPE..=CELL).contains(byte)).count();
    let (mut lines, mut count) = (Vec::with_capacity(text.len() + escapes), 0);
    while reader.read_byte_record(&mut record).map_err(unreadable)? {
        for (index, cell) in record.iter().enumerate() {
            lines.push(if index == 0 { ROW } else { CELL });
            for byte in cell {
                match *byte {
                    ESCAPE..=CELL => lines.extend([ESCAPE, b'0' + byte - ESCAPE]),
                    _ => lines.push(*byte),
                }
            }
        }
        count += 1;
    }
    Ok((names, lines, count))
}

/// A query with each row as a JSON object, in the column `value`. `names` is an array, and `lines` what [`read`] made.
///
/// As in PostgREST, the word `NULL` is null and an empty cell is an empty text. An empty line would split into no
/// cells, so each is given one more, which is trimmed off.
pub(crate) fn objects_sql(names: &str, lines: &str) -> String {
    let [escape, row, cell] = [ESCAPE, ROW, CELL].map(|byte| format!("pg_catalog.chr({byte})"));
    let replace =
        |text: &str, digit: u8, byte: &str| format!("pg_catalog.replace({text}, {escape} || '{digit}', {byte})");
    let unescaped = replace(&replace(&replace("cell", 2, &cell), 1, &row), 0, &escape);
    format!(
        "SELECT pg_catalog.json_object({names}, CASE WHEN pg_catalog.strpos(line, {escape}) = 0 THEN cells \
             ELSE ARRAY(SELECT {unescaped} FROM pg_catalog.unnest(cells) cell) END) AS value \
         FROM (SELECT line, pg_catalog.trim_array(pg_catalog.string_to_array(line || {cell}, {cell}, 'NULL'), 1) AS cells \
               FROM pg_catalog.string_to_table({lines}, {row}) line OFFSET 1) tenantry_lines OFFSET 0"
    )
}
