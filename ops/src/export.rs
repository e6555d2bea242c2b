//! A tenant's data in forms that need nothing of ours, for a customer who leaves.

use futures_util::TryStreamExt;
use tenantry_tenant_schema::is_own_table;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    sync::mpsc::Sender,
};

use crate::{
    Error,
    copy::Source,
    stream::{CHUNK_BYTES, stream_error},
};

/// A piece of an export.
pub enum Piece {
    /// The text that follows belongs to a new file of this name.
    File(String),
    Text(String),
}

async fn send(pieces: &Sender<Piece>, piece: Piece) -> Result<(), Error> {
    pieces.send(piece).await.map_err(|_| Error::Failed("the export is no longer being read".into()))
}

/// One script for `psql`, with the schema and the rows.
pub async fn sql(source: &Source<'_>, pieces: &Sender<Piece>) -> Result<(), Error> {
    send(pieces, Piece::File("tenant.sql".into())).await?;
    let (mut script, mut text) = (BufReader::with_capacity(CHUNK_BYTES, source.script().await?), String::new());
    while script.read_line(&mut text).await.map_err(stream_error)? > 0 {
        if text.len() >= CHUNK_BYTES {
            send(pieces, Piece::Text(std::mem::take(&mut text))).await?;
        }
    }
    send(pieces, Piece::Text(text)).await
}

/// A file for each table, all from one moment. Unless `exact`, text that a spreadsheet would run starts with `'`.
pub async fn csv(source: &Source<'_>, exact: bool, pieces: &Sender<Piece>) -> Result<(), Error> {
    let snapshot = source.snapshot().await?;
    for table in snapshot.tables.iter().filter(|table| !is_own_table(&table.name)) {
        send(pieces, Piece::File(file_name(&table.name))).await?;
        let mut text =
            table.columns.iter().map(|column| cell(column.name.as_str(), !exact)).collect::<Vec<_>>().join(",") + "\n";
        let mut rows = std::pin::pin!(snapshot.rows(table).await?);
        while let Some(row) = rows.try_next().await? {
            let row = String::from_utf8_lossy(&row);
            let values = row.trim_end_matches('\n').split('\t').zip(&table.columns);
            let cells = values.map(|(value, column)| {
                if value == r"\N" { String::new() } else { cell(&unescape(value), column.is_text && !exact) }
            });
            text += &(cells.collect::<Vec<_>>().join(",") + "\n");
            if text.len() >= CHUNK_BYTES {
                send(pieces, Piece::Text(std::mem::take(&mut text))).await?;
            }
        }
        send(pieces, Piece::Text(text)).await?;
    }
    Ok(())
}

/// The table's name, escaped so that it is never a path.
fn file_name(table: &str) -> String {
    let safe = |(index, letter): (usize, char)| match letter {
        _ if letter.is_alphanumeric() || letter == '_' || (letter == '.' && index > 0) => letter.to_string(),
        _ => letter.to_string().bytes().map(|byte| format!("%{byte:02X}")).collect(),
    };
    table.chars().enumerate().map(safe).collect::<String>() + ".csv"
}

/// Keeps a spreadsheet from running text that starts like a formula.
pub fn inert(text: &str) -> std::borrow::Cow<'_, str> {
    if text.starts_with(['=', '+', '-', '@', '\t', '\r']) { format!("'{text}").into() } else { text.into() }
}

/// As PostgreSQL writes CSV: a null is nothing, and an empty text is `""`.
fn cell(value: &str, keep_inert: bool) -> String {
    let value = if keep_inert { inert(value) } else { value.into() };
    if value.is_empty() || value == r"\." || value.contains([',', '"', '\n', '\r']) {
        format!("\"{}\"", value.replace('"', "\"\""))
    } else {
        value.into_owned()
    }
}

fn unescape(value: &str) -> String {
    let mut letters = value.chars();
    std::iter::from_fn(|| match letters.next()? {
        '\\' => letters.next().map(|code| "btnvfr".find(code).map_or(code, |index| char::from(8 + index as u8))),
        letter => Some(letter),
    })
    .collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_two_tables_get_one_file() {
        assert_eq!(["a—", "a 14", "../b"].map(super::file_name), ["a%E2%80%94.csv", "a%2014.csv", "%2E.%2Fb.csv"]);
    }
}
