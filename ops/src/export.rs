//! Exports a tenant's data as SQL or CSV, which can be read without tenantry.

use futures_util::TryStreamExt;
use tenantry_tenant_schema::{Extension, is_own_table, literal, sql::statements};
use tokio::sync::mpsc::Sender;

use crate::{
    Error,
    copy::{Masker, Origin, Part, Script, Source},
    copy_text::unescape,
    stream::CHUNK_BYTES,
};

/// A piece of an export.
pub enum Piece {
    /// The text that follows belongs to a new file of this name.
    File(String),
    Text(String),
    Warning(String),
}

async fn send(pieces: &Sender<Piece>, piece: Piece) -> Result<(), Error> {
    pieces.send(piece).await.map_err(|_| Error::Failed("the export is no longer being read".into()))
}

async fn warn(pieces: &Sender<Piece>, origin: &Origin) -> Result<(), Error> {
    for omission in origin.masked_omissions() {
        send(pieces, Piece::Warning(omission)).await?;
    }
    Ok(())
}

/// One script for `psql`, with the schema and the rows. If it is masked, it needs two connections.
pub async fn sql(source: &Source<'_>, is_masked: bool, pieces: &Sender<Piece>) -> Result<(), Error> {
    send(pieces, Piece::File("tenant.sql".into())).await?;
    let snapshot = if is_masked { Some(source.masked_snapshot().await?) } else { None };
    let origin = match &snapshot {
        Some(snapshot) => source.origin.clone().at(snapshot),
        None => source.describe().await?,
    };
    warn(pieces, &origin).await?;
    let mut script = Script::new(source.script(snapshot.as_ref()).await?, &origin, Part::Whole);
    let mut text = preamble(&origin);
    let mut roles = vec![&origin.owner, &origin.app];
    while let Some(mut lines) = script.next().await? {
        let mut has_rows = false;
        let mut sets_path = None;
        for statement in statements(&lines) {
            has_rows = statement.is_copy_from_stdin();
            if statement.starts_with("select pg_catalog . set_config ( 'search_path'") {
                sets_path = Some(statement.range());
            } else if statement.starts_with("create policy") {
                for role in roles.extract_if(.., |role| statement.sql().contains(role.as_str())) {
                    let body = format!("BEGIN IF to_regrole('{role}') IS NULL THEN CREATE ROLE {role}; END IF; END");
                    text += &format!("\n-- A policy names this role.\nDO {};\n", literal(&body));
                }
            }
        }
        if let Some(range) = sets_path {
            // A function behind a CHECK may call another without its schema.
            lines.replace_range(range, &format!("SET search_path = {}", source.placement.search_path()));
        }
        text += &lines;
        while has_rows {
            let (rows, ended) = script.rows().await?;
            text.extend([&*String::from_utf8_lossy(&rows), if ended { "\\.\n" } else { "" }]);
            has_rows = !ended;
            send(pieces, Piece::Text(std::mem::take(&mut text))).await?;
        }
        if text.len() >= CHUNK_BYTES {
            send(pieces, Piece::Text(std::mem::take(&mut text))).await?;
        }
    }
    send(pieces, Piece::Text(text)).await
}

/// The settings and functions that a dump expects in the database that it is loaded into.
fn preamble(origin: &Origin) -> String {
    let mut text = String::new();
    text.extend(
        origin.locale().map(|locale| format!("-- Text sorts as it did only in a database with the locale {locale}.\n")),
    );
    text += &origin.as_loaded_sql(&["timezone"]);
    text += &origin.as_read_sql(&["lc_monetary"]);
    text.extend(origin.extensions.contains(&Extension::auth_uid()).then(Extension::auth_uid_sql));
    text.extend(origin.is_supabase().then(Extension::supabase_sql));
    text + "\n"
}

/// A file for each table, all from one moment. Unless `exact`, text that a spreadsheet would run starts with `'`.
pub async fn csv(source: &Source<'_>, exact: bool, is_masked: bool, pieces: &Sender<Piece>) -> Result<(), Error> {
    let snapshot = if is_masked { source.masked_snapshot().await? } else { source.snapshot().await? };
    let mut masker = snapshot.mask.as_deref().map(Masker::new);
    for table in snapshot.tables.iter().filter(|table| !is_own_table(&table.name)) {
        send(pieces, Piece::File(file_name(&table.name))).await?;
        let mut text =
            table.columns.iter().map(|column| cell(column.name.as_str(), !exact)).collect::<Vec<_>>().join(",") + "\n";
        if let Some(masker) = &mut masker {
            masker.start(&table.qualified, table.columns.iter().map(|column| &column.name))?;
        }
        let mut rows = std::pin::pin!(snapshot.rows(table).await?);
        while let Some(row) = rows.try_next().await? {
            let row = match &mut masker {
                Some(masker) => masker.rows(row[..].into())?,
                None => row[..].into(),
            };
            // Masking leaves out all rows of a table, or none.
            if row.is_empty() {
                break;
            }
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
pub fn escape_formula(text: &str) -> std::borrow::Cow<'_, str> {
    if text.starts_with(['=', '+', '-', '@', '\t', '\r']) { format!("'{text}").into() } else { text.into() }
}

/// As PostgreSQL writes CSV: a null is nothing, and an empty text is `""`.
fn cell(value: &str, keep_inert: bool) -> String {
    let value = if keep_inert { escape_formula(value) } else { value.into() };
    if value.is_empty() || value == r"\." || value.contains([',', '"', '\n', '\r']) {
        format!("\"{}\"", value.replace('"', "\"\""))
    } else {
        value.into_owned()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_two_tables_get_one_file() {
        assert_eq!(["a—", "a 14", "../b"].map(super::file_name), ["a%E2%80%94.csv", "a%2014.csv", "%2E.%2Fb.csv"]);
    }
}
