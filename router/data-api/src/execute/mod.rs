//! Runs a statement on a pooled connection, prepared once.

mod receive;

use std::{pin::pin, sync::Arc};

use axum::http::StatusCode;
use bytes::{Bytes, BytesMut};
use deadpool_postgres::ClientWrapper;
use futures_util::TryStreamExt;
pub(crate) use receive::Content;
use receive::Receiver;
use tenantry_router_core::{AuditAction, Caller, ConnectionGuard, Intent, Party, RouteError};
use tenantry_router_http::SMALL_ANSWER_BYTES;
use tokio::sync::oneshot;
use tokio_postgres::types::{Format, FromSql, IsNull, ToSql, Type, to_sql_checked};
use tracing::Instrument;

use crate::{
    error::{RestError, is_lost},
    preferences::{Count, Preferences},
    sql::{Effect, MAX_ANSWER_BYTES, Statement},
    state::DataApi,
};

/// Prepared statements cost the server memory, and callers choose how many different ones there are.
const MAX_PREPARED: usize = 100;
/// The driver's buffers never shrink, so a connection that has carried a larger message is closed.
pub(crate) const LARGE_MESSAGE_BYTES: usize = 512 << 10;

pub(crate) struct Outcome {
    pub body: Option<Content>,
    pub rows: i64,
    pub total: Option<i64>,
    /// The rows that an upsert inserted, or that a function that may write returned.
    pub produced: Option<i64>,
}

/// What must hold of an outcome before it is committed.
#[derive(Clone, Copy)]
pub(crate) struct Expectation {
    pub preferences: Preferences,
    pub one_row: bool,
}

/// Why a statement has no outcome, or its transaction was not committed.
pub(crate) enum Stop {
    Postgres(tokio_postgres::Error),
    Refused(RestError),
    /// The answer is over so many bytes. PostgreSQL may still be sending the rest.
    TooLarge(usize),
    /// The answer was given up part of the way. PostgreSQL may still be sending the rest.
    Unfinished,
    /// The outcome has been handed over early, and all of its body has followed.
    Streamed,
    /// `Prefer: tx=rollback`
    RolledBack(Outcome),
}

impl From<tokio_postgres::Error> for Stop {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Postgres(error)
    }
}

impl From<RouteError> for Stop {
    fn from(error: RouteError) -> Self {
        Self::Refused(error.into())
    }
}

/// Takes the outcome of a read whose body is still arriving.
type EarlyOutcome = Option<oneshot::Sender<Outcome>>;

/// A connection that is closed rather than used again, if it has carried a large message.
struct CloseIfLarge {
    guard: ConnectionGuard,
    is_large: bool,
}

impl Drop for CloseIfLarge {
    fn drop(&mut self) {
        if self.is_large {
            self.guard.close();
        }
    }
}

/// `target` is what the audit log says was written to.
pub(crate) async fn run(
    api: &Arc<DataApi>,
    caller: &Caller,
    target: &str,
    mut statement: Statement,
    expectation: Expectation,
) -> Result<Outcome, RestError> {
    if statement.row_wise.is_some() || matches!(statement.effect, Effect::Writes(_)) {
        if let Some(outcome) = (Execution { api, caller, statement: &statement, expectation }).run(target, None).await?
        {
            return Ok(outcome);
        }
        statement.ask_for_pieces();
    }
    let (early, mut started) = oneshot::channel();
    let (api, caller) = (api.clone(), caller.clone());
    let mut work = Box::pin(async move {
        Execution { api: &api, caller: &caller, statement: &statement, expectation }.run("", Some(early)).await
    });
    tokio::select! {
        biased;
        result = &mut work => Ok(result?.or_else(|| started.try_recv().ok()).expect("it is returned or handed over")),
        Ok(outcome) = &mut started => {
            tokio::spawn(work.in_current_span());
            Ok(outcome)
        }
    }
}

#[derive(Clone, Copy)]
struct Execution<'a> {
    api: &'a DataApi,
    caller: &'a Caller,
    statement: &'a Statement,
    expectation: Expectation,
}

impl Execution<'_> {
    /// `None` if the outcome went to `early`, or if a row-wise answer is too large to be joined here.
    async fn run(self, target: &str, mut early: EarlyOutcome) -> Result<Option<Outcome>, RestError> {
        let Self { api, caller, statement, .. } = self;
        let writes = matches!(statement.effect, Effect::Writes(_));
        if writes {
            api.frontend.pipeline.await_writable(caller.tenant()).await?;
        }
        let intent = if writes { Intent::MayWrite } else { Intent::Read };
        // A read-only caller is in such a transaction already.
        let sandboxed = matches!(statement.effect, Effect::RunsCode) && !caller.is_read_only();
        let is_large = statement.parameters.iter().any(|value| value.len() > LARGE_MESSAGE_BYTES);
        let (may_stream, mut may_reconnect, mut may_reprepare) = (early.is_some(), !writes, true);
        loop {
            let mut connection =
                CloseIfLarge { guard: ConnectionGuard::open(&api.frontend.pipeline, caller, intent).await?, is_large };
            let guard = &mut connection.guard;
            let result = match &statement.effect {
                Effect::Writes(name) => {
                    Box::pin(guard.write(AuditAction { name, target }, |client| self.write(client))).await
                }
                _ if statement.row_wise.is_some() => guard.read(|client| self.read_rows(client)).await,
                _ => Box::pin(guard.read(|client| self.read(client, sandboxed, &mut early))).await,
            };
            let lost = matches!(&result, Err(Stop::Postgres(error)) if is_lost(error));
            let types_changed = match &result {
                Err(Stop::Postgres(error)) if may_reprepare => {
                    Box::pin(parameter_types_changed(guard, statement, error)).await
                }
                _ => false,
            };
            // A write's triggers may leave something behind. A cancelled request never gets here.
            let is_idle = !lost && !matches!(result, Err(Stop::TooLarge(_) | Stop::Unfinished));
            guard.clean = is_idle && (sandboxed || matches!(statement.effect, Effect::Reads));
            if let Err(Stop::Postgres(error)) = &result {
                let size = error.as_db_error().map_or(0, |db| db.message().len() + db.detail().map_or(0, str::len));
                connection.is_large |= size > LARGE_MESSAGE_BYTES;
            }
            match result {
                Ok(outcome) | Err(Stop::RolledBack(outcome)) => return Ok(Some(outcome)),
                Err(Stop::Unfinished | Stop::Streamed) => return Ok(None),
                Err(_) if may_stream && early.is_none() => return Ok(None),
                Err(Stop::Refused(error)) => return Err(error),
                Err(Stop::TooLarge(limit)) => {
                    let message = format!("the answer is over {} MB; ask for fewer rows or columns", limit >> 20);
                    return Err(RestError::new(StatusCode::BAD_REQUEST, "54000", message));
                }
                // The connection may have died while it was idle. A write could have committed, so it is not repeated.
                Err(_) if lost && may_reconnect => may_reconnect = false,
                Err(_) if types_changed => may_reprepare = false,
                Err(Stop::Postgres(error)) => return Err(error.into()),
            }
        }
    }

    fn party(self) -> Party {
        Party::Tenant(self.caller.tenant().id())
    }

    async fn read_rows(self, client: &ClientWrapper) -> Result<Outcome, Stop> {
        let prepared = prepare(client, &self.statement.sql).await?;
        let rows = pin!(client.query_raw(&prepared, texts(&self.statement.parameters)).await?);
        let (body, rows) = Receiver { rows, memory: &self.api.frontend.memory, party: self.party() }.join().await?;
        Ok(Outcome { body: Some(Content::Whole(body)), rows, total: None, produced: None })
    }

    async fn read(self, client: &ClientWrapper, sandboxed: bool, early: &mut EarlyOutcome) -> Result<Outcome, Stop> {
        let prepared = prepare(client, &self.statement.sql).await?;
        // First, because the headers of a large answer leave before its statement has ended.
        let mut planned = None;
        if let Some((sql, used)) = &self.statement.estimate {
            let explain = client.prepare(sql).await?;
            let plan = async {
                let row = pin!(client.query_raw(&explain, texts(&self.statement.parameters[..*used])).await?)
                    .try_next()
                    .await?;
                Ok(row.map(|row| row.try_get::<_, serde_json::Value>(0)).transpose()?.unwrap_or_default())
            };
            planned =
                in_sandbox(client, sandboxed, plan).await?[0]["Plan"]["Plan Rows"].as_f64().map(|rows| rows as i64);
        }
        in_sandbox(client, sandboxed, self.receive(client, &prepared, planned, early)).await
    }

    /// Its answer is held whole, because it may be sent only after the commit.
    async fn write(self, client: &ClientWrapper) -> Result<Outcome, Stop> {
        let prepared = prepare(client, &self.statement.sql).await?;
        let (outcome, preferences) =
            (self.receive(client, &prepared, None, &mut None).await?, self.expectation.preferences);
        let affected = outcome.total.max(outcome.produced).unwrap_or(0);
        if preferences.max_affected.is_some_and(|most| affected > most) {
            let message = "Query result exceeds max-affected preference constraint";
            let error = RestError::new(StatusCode::BAD_REQUEST, "PGRST124", message);
            return Err(Stop::Refused(error.details(format!("The query affects {affected} rows"))));
        }
        if preferences.rollback {
            // So that it fails wherever a commit would.
            client.batch_execute("SET CONSTRAINTS ALL IMMEDIATE").await?;
            return Err(Stop::RolledBack(outcome));
        }
        Ok(outcome)
    }

    /// Runs a statement that yields pieces. `planned` is the planner's count of the rows.
    async fn receive(
        self,
        client: &ClientWrapper,
        prepared: &tokio_postgres::Statement,
        planned: Option<i64>,
        early: &mut EarlyOutcome,
    ) -> Result<Outcome, Stop> {
        let Expectation { preferences, one_row } = self.expectation;
        let mut stream = pin!(client.query_raw(prepared, texts(&self.statement.parameters)).await?);
        let Some(first) = stream.try_next().await? else {
            // The rows that were too many to be joined have gone meanwhile.
            return Ok(Outcome { body: Some(Content::Whole("[]".into())), rows: 0, total: None, produced: None });
        };
        let size = first.try_get::<_, Option<i64>>(1)?.map(|size| usize::try_from(size).unwrap_or(usize::MAX));
        let (rows, mut total, produced) = (first.try_get(2)?, first.try_get::<_, Option<i64>>(3)?, first.try_get(4)?);
        if one_row && rows != 1 {
            let message = "Cannot coerce the result to a single JSON object";
            let error = RestError::new(StatusCode::NOT_ACCEPTABLE, "PGRST116", message);
            return Err(Stop::Refused(error.details(format!("The result contains {rows} rows"))));
        }
        if size.is_some_and(|size| size == 0 || size > MAX_ANSWER_BYTES) {
            return Err(Stop::TooLarge(MAX_ANSWER_BYTES));
        }
        if planned.is_some() && (preferences.count == Some(Count::Planned) || total > Some(self.api.max_rows.into())) {
            total = total.max(planned).max(Some(rows));
        }
        let receiver = Receiver { rows: stream, memory: &self.api.frontend.memory, party: self.party() };
        let bytes = size.unwrap_or(0);
        if let Some(early) = early.take_if(|_| bytes > SMALL_ANSWER_BYTES) {
            let start = |body| drop(early.send(Outcome { body: Some(body), rows, total, produced }));
            return Err(if receiver.stream(first, bytes, start).await { Stop::Streamed } else { Stop::Unfinished });
        }
        let body = receiver.whole(first, bytes).await?;
        Ok(Outcome { body: size.map(|_| Content::Whole(body)), rows, total, produced })
    }
}

/// A migration may have changed the type of a column since its parameter was typed. If so, it is prepared anew.
async fn parameter_types_changed(
    guard: &ConnectionGuard,
    statement: &Statement,
    error: &tokio_postgres::Error,
) -> bool {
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

fn texts(parameters: &[Bytes]) -> Vec<Text<'_>> {
    parameters.iter().map(|value| Text(value)).collect()
}

/// Keeps a prepared statement from writing, and undoes what it did to the session, without a further round trip.
async fn in_sandbox<T>(
    client: &ClientWrapper,
    sandboxed: bool,
    work: impl Future<Output = Result<T, Stop>>,
) -> Result<T, Stop> {
    if !sandboxed {
        return work.await;
    }
    let end = client.batch_execute("ROLLBACK; SELECT pg_catalog.pg_advisory_unlock_all(); DISCARD SEQUENCES");
    let (begun, result, ended) = tokio::join!(biased; client.batch_execute("BEGIN READ ONLY"), work, end);
    begun.and(ended).map_err(Stop::from).and(result)
}

/// A parameter of any type, or a value of `varchar`, in PostgreSQL's text format.
#[derive(Debug)]
pub(crate) struct Text<'a>(pub &'a [u8]);

impl ToSql for Text<'_> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        // With room for what follows it, which would otherwise double the buffer.
        out.reserve(self.0.len() + self.0.len() / 64);
        out.extend_from_slice(self.0);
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
        Ok(Self(raw))
    }

    fn accepts(kind: &Type) -> bool {
        *kind == Type::VARCHAR
    }
}
