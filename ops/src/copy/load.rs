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
use tokio_postgres::{Client, error::SqlState};

use super::{
    NO_TIME_LIMITS, Origin, Part, Script, View, checks,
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
    load_part(session, target, origin, archive, Part::Whole).await
}

/// As [`load`], for an archive with no rows.
pub async fn load_schema(
    session: &Client,
    target: &Placement,
    origin: &Origin,
    archive: impl AsyncRead + Unpin,
) -> Result<(), Error> {
    load_part(session, target, origin, archive, Part::Schema).await
}

async fn load_part(
    session: &Client,
    target: &Placement,
    origin: &Origin,
    archive: impl AsyncRead + Unpin,
    part: Part,
) -> Result<(), Error> {
    // Only the last commit is synchronous. Flushing it also flushes all before it.
    session.batch_execute(&format!("{NO_TIME_LIMITS} {} SET synchronous_commit = off", target.enter_sql())).await?;
    restore(session, target, origin, archive, part).await?;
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
    session.batch_execute(&format!("{NO_TIME_LIMITS} {}", target.enter_sql())).await?;
    session.batch_execute("BEGIN").await?;
    let views = origin.traits.as_ref().map(|traits| &traits.views[..]);
    let [before, after] = refill_steps(session, target, views).await?.map(|steps| steps.join(";"));
    session.batch_execute(&before).await?;
    restore(session, target, origin, archive, Part::Rows).await?;
    Ok(session.batch_execute(&format!("SET CONSTRAINTS ALL IMMEDIATE; {after}; COMMIT; RESET ALL; RESET ROLE")).await?)
}

/// What the owner runs before its tables get other rows, and what it runs after.
///
/// Materialized views end up filled as `views` are, or else as they are now.
pub(crate) async fn refill_steps(
    session: &Client,
    target: &Placement,
    views: Option<&[View]>,
) -> Result<[Vec<String>; 2], Error> {
    let steps = session.query_typed(include_str!("refill.sql"), &[]).await?;
    let [mut before, mut after]: [Vec<String>; 2] =
        [0, 1].map(|column| steps.iter().filter_map(|step| step.get(column)).collect());
    let (drop_sql, restore_sql): (Vec<_>, Vec<_>) = checks(session, target, "true")
        .await?
        .into_iter()
        .map(|[drop_sql, restore_sql]| (drop_sql, restore_sql))
        .unzip();
    before.extend(drop_sql);
    after.splice(0..0, restore_sql);
    let present = View::read(session, target).await?;
    after.extend(View::refresh_sql(views.unwrap_or(&present), &target.schema));
    Ok([before, after])
}

async fn restore(
    session: &Client,
    target: &Placement,
    origin: &Origin,
    archive: impl AsyncRead + Unpin,
    part: Part,
) -> Result<(), Error> {
    // An amount of money is written in the currency's own way.
    session.batch_execute(&origin.as_read_sql(&["lc_monetary"])).await?;
    let version = origin.dump_version;
    let mut command =
        child::command(&tokio::task::spawn_blocking(move || Binaries::clients_for(version)).await??, "pg_restore");
    command
        .args(["--file=-", "--no-owner", "--no-privileges"])
        .args((part == Part::Rows).then_some("--data-only"))
        .stdin(Stdio::piped());
    let (stdin, script) = Output::of("pg_restore", &mut command, ())?;
    let feed = feed(BufReader::with_capacity(CHUNK_BYTES, archive), stdin.expect("piped"));
    // If the archive breaks off, that is the cause, whatever pg_restore says of it.
    let loaded = tokio::try_join!(biased; feed, run_script(session, target, origin, Script::new(script, origin, part)));
    loaded.map(drop).map_err(|error| match error.to_string() {
        cause if origin.mask.is_some() && !error.is_transient() && cause.contains(" constraint ") => {
            Error::Failed(format!("{cause}; masked values must pass it too, so give its columns other rules"))
        }
        _ => error,
    })
}

/// Reads the archive to its end even if `pg_restore` stops reading, because its checksum is verified only at the end.
async fn feed(mut archive: impl AsyncBufRead + Unpin, mut stdin: tokio::process::ChildStdin) -> Result<(), Error> {
    loop {
        let chunk = archive.fill_buf().await.map_err(stream_error)?;
        if chunk.is_empty() {
            return Ok(());
        }
        let length = chunk.len();
        let _ = stdin.write_all(chunk).await;
        archive.consume(length);
    }
}

async fn run_script(
    session: &Client,
    target: &Placement,
    origin: &Origin,
    mut script: Script<'_, Output>,
) -> Result<(), Error> {
    let of_extensions = "SELECT nspname::text, relname::text FROM pg_depend JOIN pg_class c ON c.oid = objid
                         JOIN pg_namespace n ON n.oid = relnamespace WHERE classid = 'pg_class'::regclass AND deptype = 'e'";
    let of_extensions = session.query_typed(of_extensions, &[]).await?;
    // The owner may not write to an extension's tables and sequences, so the admin copies those separately.
    let is_ours = |statement: &Statement<'_>| {
        let Some((schema, name)) = rename::subject(statement) else { return true };
        let is_elsewhere = schema != origin.schema.as_str()
            && origin
                .extensions
                .iter()
                .any(|extension| extension.schema.as_ref().is_some_and(|other| other.as_str() == schema));
        !of_extensions.iter().any(|row| {
            let place: &str = row.get(0);
            row.get::<_, &str>(1) == name && (is_elsewhere || [&schema, EXTENSIONS_SCHEMA, "public"].contains(&place))
        })
    };
    let failed = |(sql, error): (String, tokio_postgres::Error)| {
        let is_unknown_syntax = error.code() == Some(&SqlState::SYNTAX_ERROR);
        match Error::from(error) {
            // The only `DO` is ours, and its errors name their view.
            error if error.is_transient() || sql.starts_with("DO ") => error,
            error if is_unknown_syntax => Error::Failed(format!(
                "{error}, in: {sql}; the source ran PostgreSQL {}, so choose a cluster that is as new",
                origin.server_version / 10_000
            )),
            error => Error::Failed(format!("{error}, in: {sql}")),
        }
    };
    let mut pipeline = Pipeline::new(session);
    while let Some(text) = script.next().await? {
        for statement in statements(&rename::extensions(text, target, origin)) {
            let label = statement.sql().lines().next().unwrap_or_default().chars().take(120).collect();
            if statement.is_copy_from_stdin() {
                pipeline.flush().await.map_err(failed)?;
                let copy = adapt(&statement, target, origin).filter(|_| is_ours(&statement));
                copy_rows(session, copy.as_deref(), &mut script).await?;
            } else if target.host.is_some() && statement.starts_with("select pg_catalog . lo_create|lo_open") {
                return Err(Error::Failed(
                    "the tenant has large objects, which a schema tenant cannot have backed up".into(),
                ));
            } else if let Some(sql) = adapt(&statement, target, origin).filter(|_| is_ours(&statement)) {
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
        // It stands in for an extension, and was installed with those.
        || (origin.is_supabase() && starts("create function extensions . uuid_generate_v4"))
    {
        None
    } else if origin.schema != target.schema
        && let Some(sql) = rename::schema(statement, &origin.schema, &target.schema)
    {
        Some(sql.into())
    } else if starts("create schema") {
        Some(format!("CREATE SCHEMA IF NOT EXISTS {}", statement.text(2)).into())
    } else if starts("create policy") {
        let sql = statement.sql().replace(origin.app.as_str(), target.app().as_str());
        Some(sql.replace(origin.owner.as_str(), target.owner().as_str()).into())
    } else {
        Some(statement.sql().into())
    }
}

/// Sends the rows that follow to the `COPY` statement, or skips them if `copy` is `None`.
async fn copy_rows(session: &Client, copy: Option<&str>, script: &mut Script<'_, Output>) -> Result<(), Error> {
    let sink = match copy {
        Some(copy) => Some(session.copy_in::<_, Bytes>(copy).await?),
        None => None,
    };
    let mut sink = pin!(sink);
    loop {
        let (rows, ended) = script.rows().await?;
        if let Some(mut sink) = sink.as_mut().as_pin_mut() {
            sink.send(rows.into()).await?;
        }
        if ended {
            break;
        }
    }
    if let Some(sink) = sink.as_pin_mut() {
        sink.finish().await?;
    }
    Ok(())
}
