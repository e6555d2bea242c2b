//! Runs a statement on a pooled connection, prepared once.

use std::pin::pin;

use axum::http::StatusCode;
use bytes::BytesMut;
use deadpool_postgres::ClientWrapper;
use futures_util::TryStreamExt;
use tokio_postgres::types::{Format, FromSql, IsNull, ToSql, Type, to_sql_checked};

use super::{
    RestError,
    error::is_lost,
    preferences::{Count, Preferences},
    sql::{Effect, MAX_ANSWER_MEGABYTES, Statement},
};
use crate::{
    Caller, Refusal, Tenancy,
    connection::{Action, Guard},
};

/// Prepared statements cost the server memory, and callers choose how many different ones there are.
const MAX_PREPARED: usize = 100;

pub(super) struct Outcome {
    pub body: Option<String>,
    pub rows: i64,
    pub total: Option<i64>,
    /// The rows that an upsert inserted, or that a function that may write returned.
    pub produced: Option<i64>,
}

/// What must hold of an outcome before it is committed.
#[derive(Clone, Copy)]
pub(super) struct Expectation<'a> {
    pub wishes: &'a Preferences,
    pub one_row: bool,
}

/// Why a transaction was not committed.
enum Stop {
    Postgres(tokio_postgres::Error),
    Refused(RestError),
    /// PostgreSQL may still be sending the rest.
    TooLarge,
    /// `Prefer: tx=rollback`
    Rehearsed(Outcome),
}

impl From<tokio_postgres::Error> for Stop {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Postgres(error)
    }
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal.into())
    }
}

/// `target` is what the audit log says was written to.
pub(super) async fn run(
    tenancy: &Tenancy,
    caller: &Caller,
    target: &str,
    statement: &Statement,
    expectation: Expectation<'_>,
) -> Result<Outcome, RestError> {
    let writes = matches!(statement.effect, Effect::Writes(_));
    if writes {
        tenancy.await_writable(caller.tenant()).await?;
    }
    // A read-only caller is in such a transaction already.
    let fenced = matches!(statement.effect, Effect::RunsCode) && !caller.is_read_only();
    let max_rows = tenancy.0.options.max_rows.into();
    let (mut may_reconnect, mut may_retype) = (!writes, true);
    loop {
        let mut guard = Guard::open(tenancy, caller).await?;
        let result = match &statement.effect {
            Effect::Writes(name) => {
                Box::pin(guard.write(Action { name, target }, |client| write(client, statement, expectation))).await
            }
            _ => guard.read(|client| read(client, statement, expectation, fenced, max_rows)).await,
        };
        let lost = matches!(&result, Err(Stop::Postgres(error)) if is_lost(error));
        let retyped = match &result {
            Err(Stop::Postgres(error)) if may_retype => Box::pin(is_retyped(&guard, statement, error)).await,
            _ => false,
        };
        // A write's triggers may leave something behind. A cancelled request never gets here.
        let is_idle = !lost && !matches!(result, Err(Stop::TooLarge));
        guard.clean = is_idle && (fenced || matches!(statement.effect, Effect::Reads));
        match result {
            Ok(outcome) | Err(Stop::Rehearsed(outcome)) => return Ok(outcome),
            Err(Stop::Refused(error)) => return Err(error),
            Err(Stop::TooLarge) => {
                let message = format!("the answer is over {MAX_ANSWER_MEGABYTES} MB; ask for fewer rows or columns");
                return Err(RestError::new(StatusCode::BAD_REQUEST, "54000", message));
            }
            // The connection may have died while it lay idle. A write could have committed, so it is not repeated.
            Err(_) if lost && may_reconnect => may_reconnect = false,
            Err(_) if retyped => may_retype = false,
            Err(Stop::Postgres(error)) => return Err(error.into()),
        }
    }
}

/// A migration may have changed the type of a column since its parameter was typed. If so, it is prepared anew.
async fn is_retyped(guard: &Guard, statement: &Statement, error: &tokio_postgres::Error) -> bool {
    let compare = async |client: &ClientWrapper| {
        let Some(old) = client.statement_cache.remove(&statement.sql, &[]) else { return Ok(false) };
        Ok::<_, tokio_postgres::Error>(client.prepare_cached(&statement.sql).await?.params() != old.params())
    };
    error.code().is_some_and(|code| matches!(&code.code()[..2], "0A" | "22" | "42" | "XX"))
        && guard.read(compare).await.unwrap_or(false)
}

pub(crate) async fn prepare(
    client: &ClientWrapper,
    sql: &str,
) -> Result<tokio_postgres::Statement, tokio_postgres::Error> {
    if client.statement_cache.size() >= MAX_PREPARED {
        client.statement_cache.clear();
    }
    client.prepare_cached(sql).await
}

async fn query<S: tokio_postgres::ToStatement + ?Sized>(
    client: &ClientWrapper,
    statement: &S,
    parameters: &[String],
) -> Result<tokio_postgres::Row, tokio_postgres::Error> {
    let texts: Vec<_> = parameters.iter().map(|text| Text(text)).collect();
    let parameters: Vec<_> = texts.iter().map(|text| text as &(dyn ToSql + Sync)).collect();
    client.query_one(statement, &parameters).await
}

async fn read(
    client: &ClientWrapper,
    statement: &Statement,
    expectation: Expectation<'_>,
    fenced: bool,
    max_rows: i64,
) -> Result<Outcome, Stop> {
    let prepared = prepare(client, &statement.sql).await?;
    if statement.is_row_wise {
        return gather(client, &prepared, &statement.parameters).await;
    }
    let row = fence(client, fenced, query(client, &prepared, &statement.parameters)).await?;
    let mut outcome = expectation.check(&row)?;
    let is_beyond = expectation.wishes.count == Some(Count::Planned) || outcome.total > Some(max_rows);
    if let Some((sql, used)) = statement.estimate.as_ref().filter(|_| is_beyond) {
        let prepared = client.prepare(sql).await?;
        let row = Box::pin(fence(client, fenced, query(client, &prepared, &statement.parameters[..*used]))).await?;
        let planned = row.try_get::<_, serde_json::Value>(0)?[0]["Plan"]["Plan Rows"].as_f64();
        outcome.total = outcome.total.max(planned.map(|rows| rows as i64)).max(Some(outcome.rows));
    }
    Ok(outcome)
}

/// Joins rows of JSON into an array, just as `json_agg` would.
async fn gather(
    client: &ClientWrapper,
    statement: &tokio_postgres::Statement,
    parameters: &[String],
) -> Result<Outcome, Stop> {
    let mut stream = pin!(client.query_raw(statement, parameters.iter().map(|text| Text(text))).await?);
    let (mut body, mut rows) = (String::with_capacity(256), 0);
    body.push('[');
    while let Some(row) = stream.try_next().await? {
        let Text(json) = row.try_get(0)?;
        if body.len() + json.len() > MAX_ANSWER_MEGABYTES << 20 {
            return Err(Stop::TooLarge);
        }
        body.extend([if rows == 0 { "" } else { ", \n " }, json]);
        rows += 1;
    }
    body.push(']');
    Ok(Outcome { body: Some(body), rows, total: None, produced: None })
}

/// Keeps a prepared statement from writing, and undoes what it did to the session, without a further round trip.
async fn fence<T>(
    client: &ClientWrapper,
    fenced: bool,
    work: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> Result<T, tokio_postgres::Error> {
    if !fenced {
        return work.await;
    }
    let end = client.batch_execute("ROLLBACK; SELECT pg_catalog.pg_advisory_unlock_all(); DISCARD SEQUENCES");
    let (begun, result, ended) = tokio::join!(biased; client.batch_execute("BEGIN READ ONLY"), work, end);
    begun.and(ended).and(result)
}

async fn write(client: &ClientWrapper, statement: &Statement, expectation: Expectation<'_>) -> Result<Outcome, Stop> {
    let prepared = prepare(client, &statement.sql).await?;
    let outcome = expectation.check(&query(client, &prepared, &statement.parameters).await?)?;
    let affected = outcome.total.max(outcome.produced).unwrap_or(0);
    if expectation.wishes.max_affected.is_some_and(|most| affected > most) {
        let message = "Query result exceeds max-affected preference constraint";
        let error = RestError::new(StatusCode::BAD_REQUEST, "PGRST124", message);
        return Err(Stop::Refused(error.details(format!("The query affects {affected} rows"))));
    }
    if expectation.wishes.rollback {
        // So that it fails wherever a commit would.
        client.batch_execute("SET CONSTRAINTS ALL IMMEDIATE").await?;
        return Err(Stop::Rehearsed(outcome));
    }
    Ok(outcome)
}

impl Expectation<'_> {
    fn check(self, row: &tokio_postgres::Row) -> Result<Outcome, Stop> {
        let (body, rows, total, produced) = (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?, row.try_get(3)?);
        if self.one_row && rows != 1 {
            let message = "Cannot coerce the result to a single JSON object";
            let error = RestError::new(StatusCode::NOT_ACCEPTABLE, "PGRST116", message);
            return Err(Stop::Refused(error.details(format!("The result contains {rows} rows"))));
        }
        if Option::as_ref(&body).is_some_and(String::is_empty) {
            return Err(Stop::TooLarge);
        }
        Ok(Outcome { body, rows, total, produced })
    }
}

/// A parameter of any type, or a value of `json`, in PostgreSQL's text format.
#[derive(Debug)]
pub(crate) struct Text<'a>(pub &'a str);

impl ToSql for Text<'_> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        out.extend_from_slice(self.0.as_bytes());
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        Format::Text
    }

    to_sql_checked!();
}

impl<'a> FromSql<'a> for Text<'a> {
    fn from_sql(_: &Type, raw: &'a [u8]) -> Result<Self, Box<dyn std::error::Error + Sync + Send>> {
        Ok(Self(str::from_utf8(raw)?))
    }

    fn accepts(kind: &Type) -> bool {
        *kind == Type::JSON
    }
}
