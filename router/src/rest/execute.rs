//! Runs a statement on a pooled connection, prepared once.

use bytes::BytesMut;
use tokio_postgres::types::{Format, IsNull, ToSql, Type, to_sql_checked};

use super::sql::Statement;
use crate::{Refusal, Tenancy, Tenant, connection::Guard};

/// Prepared statements cost the server memory, and callers choose how many different ones there are.
const MAX_PREPARED: usize = 100;

pub(super) struct Outcome {
    pub json: Option<String>,
    pub rows: i64,
    pub total: Option<i64>,
}

pub(super) async fn run(
    tenancy: &Tenancy,
    tenant: &Tenant,
    statement: &Statement,
) -> Result<Result<Outcome, tokio_postgres::Error>, Refusal> {
    let mut may_reconnect = statement.read_only;
    loop {
        let mut guard = Guard::open(tenancy, tenant).await?;
        let result = run_on(&guard, statement).await;
        let lost = result.as_ref().is_err_and(|error| error.code().is_none_or(|code| code.code().starts_with("57P")));
        // A read that has ended leaves nothing behind, but a write's triggers may. A cancelled request never gets here.
        guard.clean = !lost && statement.read_only;
        // The connection may have died while it lay idle. A write could have committed, so it is not repeated.
        if !(lost && std::mem::take(&mut may_reconnect)) {
            return Ok(result);
        }
    }
}

async fn run_on(guard: &Guard, statement: &Statement) -> Result<Outcome, tokio_postgres::Error> {
    let client = guard.client();
    let texts: Vec<_> = statement.parameters.iter().map(|text| Text(text)).collect();
    let parameters: Vec<_> = texts.iter().map(|text| text as &(dyn ToSql + Sync)).collect();
    if client.statement_cache.size() >= MAX_PREPARED {
        client.statement_cache.clear();
    }
    let prepared = client.prepare_cached(&statement.sql).await?;
    let row = match client.query_one(&prepared, &parameters).await {
        // A migration may have changed the type of a column since its parameter was typed. The failed try did nothing.
        Err(error) if error.code().is_some_and(|code| matches!(&code.code()[..2], "0A" | "22" | "42" | "XX")) => {
            client.statement_cache.remove(&statement.sql, &[]);
            let fresh = client.prepare_cached(&statement.sql).await?;
            if fresh.params() == prepared.params() {
                return Err(error);
            }
            client.query_one(&fresh, &parameters).await?
        }
        row => row?,
    };
    Ok(Outcome { json: row.try_get(0)?, rows: row.try_get(1)?, total: row.try_get(2)? })
}

/// A parameter of any type, in PostgreSQL's text format.
#[derive(Debug)]
struct Text<'a>(&'a str);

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
