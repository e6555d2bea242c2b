//! One read-only query on every tenant, streamed in the order of their slugs.

use std::{pin::pin, sync::Arc, time::Duration};

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use serde_json::value::RawValue;
use tenantry_api_types::fleet::{FleetQuery, QueryLine};
use tenantry_catalog::{Error, Result, audit};
use tenantry_fleet::{Fleet, clusters, placements::PlacedTenant, tenants};
use tenantry_migrations::Failure;
use tenantry_tenant_schema::{Cluster, sql::statements};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    time::timeout,
};
use tokio_postgres::{SimpleQueryMessage, types::Type};

use crate::{context::Context, storage::Migrator};

const PARALLEL: usize = 4;
const MAX_SQL_BYTES: usize = 1 << 20;
const MAX_AUDITED_BYTES: usize = 16 << 10;
/// The most output buffered for one tenant, unless a single line is larger.
const MAX_QUEUED_BYTES: usize = 512 << 10;
/// If the client reads nothing for this long, the tenant's query fails and its connection is released.
const READ_TIMEOUT: Duration = Duration::from_secs(300);

/// A line's text, and its part of [`MAX_QUEUED_BYTES`].
type Queued = (String, Option<OwnedSemaphorePermit>);

pub async fn run_on_all(cx: &Arc<Context>, query: FleetQuery) -> Result<impl Stream<Item = String> + use<>> {
    let cx = cx.clone();
    let is_one_read = query.sql.len() <= MAX_SQL_BYTES && {
        let found: Vec<_> = statements(&query.sql).take(2).collect();
        matches!(&found[..], [only] if only.starts_with("select|with|table|values|show|explain|("))
    };
    if !is_one_read {
        return Err(Error::invalid(
            "bad_query",
            "a fleet query is one read-only statement, such as a SELECT, of at most 1 MB",
        )
        .help("change tenants with `tenantry migrate` or `tenantry exec`"));
    }
    let tenants = tenants::select(&query.selection, cx.db()).await?;
    audit::record(cx.db(), None, "platform", audit_details(&query, tenants.len())).await?;
    let end = QueryLine::End { tenants: tenants.len() };
    let (answers, mut in_order) = mpsc::channel(PARALLEL - 1);
    let query = Arc::new(query);
    tokio::spawn(async move {
        for tenant in tenants {
            let (lines, answer) = mpsc::channel(256);
            if answers.send(answer).await.is_err() {
                return;
            }
            // Connections are acquired in output order, or a later tenant could hold the one that an earlier one needs.
            let cluster = clusters::open(&cx.fleet, tenant.stored.cluster_id, "tenantry query").await;
            let cx = cx.clone();
            let query = query.clone();
            tokio::spawn(async move {
                let result = tokio::select! {
                    result = ask(&cx.fleet, cluster, &tenant, &query, &lines) => result,
                    () = lines.closed() => Ok(()),
                };
                if let Err(failure) = result {
                    let line = QueryLine::Failure { slug: tenant.slug, message: failure.to_string() };
                    let _ = lines.send((line.text(), None)).await;
                }
            });
        }
    });
    let lines = stream::poll_fn(move |task| in_order.poll_recv(task))
        .flat_map(|mut answer| stream::poll_fn(move |task| answer.poll_recv(task)));
    let chunks = lines
        .chain(stream::iter([(end.text(), None)]))
        .ready_chunks(256)
        .map(|lines| lines.into_iter().map(|(text, _): Queued| text).collect());
    Ok(chunks)
}

async fn ask(
    fleet: &Fleet,
    cluster: Result<Cluster>,
    tenant: &PlacedTenant,
    query: &FleetQuery,
    lines: &mpsc::Sender<Queued>,
) -> Result<(), Failure> {
    let room = Arc::new(Semaphore::new(MAX_QUEUED_BYTES));
    let send = async |line: QueryLine| {
        let text = line.text();
        drop(line);
        let queued = async {
            let part = room.clone().acquire_many_owned(text.len().min(MAX_QUEUED_BYTES) as u32).await;
            lines.send((text, part.ok())).await.ok()
        };
        timeout(READ_TIMEOUT, queued).await.ok().flatten().ok_or_else(|| Failure::new("the answer was not being read"))
    };
    let cluster = cluster?;
    let session = Migrator::new(fleet, &cluster).own_session(&tenant.stored).await?;
    let enter = tenant.stored.placement().enter_sql();
    let timeout = query.timeout_ms.unwrap_or(30_000).min(i32::MAX.cast_unsigned());
    // It is never committed. With row_security off, a policy that would hide rows from the owner is an error instead.
    session
        .batch_execute(&format!(
            "{enter} SET statement_timeout = {timeout}; SET row_security = off; BEGIN READ ONLY; SELECT 1"
        ))
        .await?;
    // Preparing makes PostgreSQL check that it is a single statement, and gives the columns' types.
    let prepared = session.prepare(&query.sql).await?;
    send(QueryLine::Tenant {
        slug: tenant.slug.clone(),
        columns: prepared.columns().iter().map(|column| column.name().to_owned()).collect(),
    })
    .await?;
    let mut messages = pin!(session.simple_query_raw(&query.sql).await?);
    while let Some(message) = messages.try_next().await? {
        if let SimpleQueryMessage::Row(row) = message {
            let values = prepared
                .columns()
                .iter()
                .enumerate()
                .map(|(index, column)| json(column.type_(), row.try_get(index).unwrap_or_default()));
            send(QueryLine::Row(values.collect())).await?;
        }
    }
    Ok(())
}

/// Numbers, booleans and JSON keep their kind and every digit. All else is PostgreSQL's text.
fn json(kind: &Type, text: Option<&str>) -> Box<RawValue> {
    let raw = text.and_then(|text| match *kind {
        Type::BOOL => Some((text == "t").to_string()),
        Type::INT2 | Type::INT4 | Type::INT8 | Type::FLOAT4 | Type::FLOAT8 | Type::NUMERIC => Some(text.to_owned()),
        Type::JSON | Type::JSONB => Some(text.replace(['\n', '\r'], " ")),
        _ => None,
    });
    raw.and_then(|raw| RawValue::from_string(raw).ok())
        .unwrap_or_else(|| serde_json::value::to_raw_value(&text).expect("text is JSON"))
}

fn audit_details(query: &FleetQuery, tenants: usize) -> serde_json::Value {
    let sql = &query.sql[..query.sql.floor_char_boundary(MAX_AUDITED_BYTES)];
    let mut details = serde_json::json!({ "sql": sql, "tenants": tenants });
    if sql.len() < query.sql.len() {
        details["sql_bytes"] = query.sql.len().into();
    }
    if let Some(label) = &query.selection.label {
        details["label"] = label.as_str().into();
    }
    if !query.selection.tenants.is_empty() {
        details["slugs"] = query.selection.tenants.iter().take(100).map(String::as_str).collect();
    }
    details
}
