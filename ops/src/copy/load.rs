//! Writing an archive into a placement.
//!
//! `pg_restore` only turns the archive into SQL. We run that ourselves, to leave out what the placement has already and
//! what an older server would not know, and to follow the change of roles.

use std::{borrow::Cow, pin::pin, process::Stdio};

use bytes::Bytes;
use futures_util::SinkExt;
use tenantry_tenant_schema::{
    EXTENSIONS_SCHEMA, Pipeline, Placement,
    sql::{Statement, statements},
};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncWriteExt, BufReader};
use tokio_postgres::Client;

use super::{
    Origin,
    child::{self, Output},
    rename,
};
use crate::{
    Binaries, Error,
    stream::{CHUNK_BYTES, stream_error},
};

/// Loads into `target`, which is empty but for the origin's extensions, and has the origin's schema name.
/// `session` is its migrator's.
pub async fn load(
    session: &Client,
    target: &Placement,
    origin: &Origin,
    archive: impl AsyncRead + Unpin,
) -> Result<(), Error> {
    // The last commit waits for the disk, and so covers all before it.
    session.batch_execute(&format!("{} SET synchronous_commit = off", target.enter_sql())).await?;
    restore(session, target, origin, archive, &[]).await?;
    Ok(session
        .batch_execute(&format!("RESET synchronous_commit; {} RESET ALL; RESET ROLE", target.grant_existing_sql()))
        .await?)
}

/// Replaces the rows of `target`, which has the origin's tables under another schema name. No trigger fires.
pub async fn refill(
    session: &Client,
    target: &Placement,
    origin: &Origin,
    archive: impl AsyncRead + Unpin,
) -> Result<(), Error> {
    session.batch_execute(&format!("{} BEGIN", target.enter_sql())).await?;
    let [before, after] = refill_steps(session).await?.map(|steps| steps.join(";"));
    session.batch_execute(&before).await?;
    restore(session, target, origin, archive, &["--data-only"]).await?;
    Ok(session.batch_execute(&format!("SET CONSTRAINTS ALL IMMEDIATE; {after}; COMMIT; RESET ALL; RESET ROLE")).await?)
}

/// What to run before the current role's tables get other rows, and what to run after.
pub(crate) async fn refill_steps(session: &Client) -> Result<[Vec<String>; 2], tokio_postgres::Error> {
    let steps = session.query_typed(include_str!("refill.sql"), &[]).await?;
    Ok([0, 1].map(|column| steps.iter().filter_map(|step| step.get(column)).collect()))
}

async fn restore(
    session: &Client,
    target: &Placement,
    origin: &Origin,
    archive: impl AsyncRead + Unpin,
    arguments: &[&str],
) -> Result<(), Error> {
    let version = origin.dump_version;
    let mut command =
        child::command(&tokio::task::spawn_blocking(move || Binaries::clients_for(version)).await??, "pg_restore");
    command.args(["--file=-", "--no-owner", "--no-privileges"]).args(arguments).stdin(Stdio::piped());
    let (stdin, script) = Output::of("pg_restore", &mut command, ())?;
    let feed = feed(BufReader::with_capacity(CHUNK_BYTES, archive), stdin.expect("piped"));
    // If the archive breaks off, that is the cause, whatever pg_restore says of it.
    tokio::try_join!(biased; feed, run_script(session, target, origin, BufReader::with_capacity(CHUNK_BYTES, script)))?;
    Ok(())
}

/// Reads the archive to its end even if `pg_restore` stops listening, because only the end shows that it is sound.
async fn feed(mut archive: impl AsyncBufRead + Unpin, mut stdin: tokio::process::ChildStdin) -> Result<(), Error> {
    loop {
        let chunk = archive.fill_buf().await.map_err(stream_error)?;
        if chunk.is_empty() {
            return Ok(());
        }
        let (length, _) = (chunk.len(), stdin.write_all(chunk).await);
        archive.consume(length);
    }
}

async fn run_script(
    session: &Client,
    target: &Placement,
    origin: &Origin,
    mut script: impl AsyncBufRead + Unpin,
) -> Result<(), Error> {
    let of_extensions =
        "SELECT format('%s.%I', relnamespace::regnamespace, relname) FROM pg_depend JOIN pg_class c ON c.oid = objid
                         WHERE classid = 'pg_class'::regclass AND deptype = 'e'";
    let of_extensions: Vec<String> =
        session.query_typed(of_extensions, &[]).await?.iter().map(|row| row.get(0)).collect();
    let failed = |(sql, error): (String, tokio_postgres::Error)| match Error::from(error) {
        error if error.is_transient() => error,
        error => Error::Failed(format!("{error}, in: {sql}")),
    };
    let mut pipeline = Pipeline::new(session);
    while let Some(text) = next_statement(&mut script).await? {
        for statement in statements(&rename::extensions(text, target, origin)) {
            let label = statement.sql().lines().next().unwrap_or_default().chars().take(120).collect();
            if statement.is_copy_from_stdin() {
                pipeline.flush().await.map_err(failed)?;
                // An extension fills its own tables, and the tenant may not write to them.
                let table = statement.text(3);
                let is_ours = !of_extensions.iter().any(|other| {
                    [statement.text(1), EXTENSIONS_SCHEMA, "public"]
                        .iter()
                        .any(|schema| *other == format!("{schema}.{table}"))
                });
                copy_rows(session, adapt(&statement, target, origin).filter(|_| is_ours).as_deref(), &mut script)
                    .await?;
            } else if target.host.is_some() && statement.starts_with("select pg_catalog . lo_create|lo_open") {
                return Err(Error::Failed(
                    "the tenant has large objects, which a schema tenant cannot have backed up".into(),
                ));
            } else if let Some(sql) = adapt(&statement, target, origin) {
                pipeline.send(&sql, label).await.map_err(failed)?;
            }
        }
    }
    pipeline.flush().await.map_err(failed)
}

fn adapt<'a>(statement: &Statement<'a>, target: &Placement, origin: &Origin) -> Option<Cow<'a, str>> {
    let starts = |words| statement.starts_with(words);
    let exists =
        |at| statement.name(at).is_some_and(|name| name == target.schema.as_str() || name == EXTENSIONS_SCHEMA);
    if statement.is_psql_command()
        || starts("create extension")
        || starts("comment on extension")
        || starts("set transaction_timeout")
        // The path stays, because a function behind a CHECK may call another without its schema.
        || starts("select pg_catalog . set_config ( 'search_path'")
        || (starts("create schema") && exists(2))
    {
        None
    } else if origin.schema != target.schema
        && let Some(sql) = rename::schema(statement, &origin.schema, &target.schema)
    {
        Some(sql.into())
    } else if starts("create schema") {
        Some(format!("CREATE SCHEMA IF NOT EXISTS {}", statement.text(2)).into())
    } else if starts("refresh materialized view") {
        let [lift, restore] = target.lift_row_security_sql();
        Some(format!("{lift} {}; {restore}", statement.sql()).into())
    } else if starts("create policy") {
        let sql = statement.sql().replace(origin.app.as_str(), target.app().as_str());
        Some(sql.replace(origin.owner.as_str(), target.owner().as_str()).into())
    } else {
        Some(statement.sql().into())
    }
}

/// The lines up to the end of the next statement.
async fn next_statement(script: &mut (impl AsyncBufRead + Unpin)) -> Result<Option<String>, Error> {
    // Inside a function's body only its closing quote is looked for, or each line would mean reading them all again.
    let (mut text, mut open_quote) = (String::new(), None::<String>);
    loop {
        let start = text.len();
        if script.read_line(&mut text).await.map_err(stream_error)? == 0 {
            return Ok(None);
        }
        open_quote.take_if(|quote| text[start..].contains(quote.as_str()));
        if open_quote.is_some() || !text.ends_with(";\n") {
            continue;
        }
        let Some(last) = statements(&text).last() else { continue };
        if last.terminated && !last.is_psql_command() {
            return Ok(Some(text));
        }
        open_quote = last.open_dollar_quote().map(str::to_owned);
    }
}

/// Sends the rows up to `\.` to the `COPY` statement, or with none passes over them.
async fn copy_rows(
    session: &Client,
    copy: Option<&str>,
    script: &mut (impl AsyncBufRead + Unpin),
) -> Result<(), Error> {
    let sink = match copy {
        Some(copy) => Some(session.copy_in::<_, Bytes>(copy).await?),
        None => None,
    };
    let mut sink = pin!(sink);
    let mut ended = false;
    while !ended {
        let mut rows = Vec::with_capacity(CHUNK_BYTES + 4096);
        while !ended && rows.len() < CHUNK_BYTES {
            let start = rows.len();
            if script.read_until(b'\n', &mut rows).await.map_err(stream_error)? == 0 {
                return Err(Error::Failed("the archive ends in the middle of a table".into()));
            }
            ended = &rows[start..] == b"\\.\n";
            rows.truncate(if ended { start } else { rows.len() });
        }
        if let Some(mut sink) = sink.as_mut().as_pin_mut() {
            sink.send(rows.into()).await?;
        }
    }
    if let Some(sink) = sink.as_pin_mut() {
        sink.finish().await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_long_body_ends_at_its_own_quote() {
        let function = format!("CREATE FUNCTION f() AS $_$\n{}$$;\n$_$\nSTRICT;\n", "PERFORM 1;\n".repeat(200_000));
        let script = format!("{function}SELECT 1;\n");
        let mut script = script.as_bytes();
        assert!(next_statement(&mut script).await.unwrap() == Some(function));
        assert_eq!(next_statement(&mut script).await.unwrap().unwrap(), "SELECT 1;\n");
    }
}
