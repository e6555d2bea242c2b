//! Finds the rows whose keys are gone. The live keys are streamed to the copy of the past and compared there, and only
//! the rows that are missing travel back, into temporary tables.

use std::pin::pin;

use bytes::Bytes;
use futures_util::{SinkExt, Stream, StreamExt};
use tenantry_tenant_schema::literal;
use tokio_postgres::{Client, types::Type};

use super::{
    MissingRows, NotCovered, Scope, Side, Staged, Waits,
    locks::{Lifted, Retries},
    migrated,
    tables::{Table, choose, list, not_covered},
};
use crate::Error;

/// A table that forces row-level security is locked while it is read, so it is read this many pages at a time.
const PAGES_AT_ONCE: i64 = 2048;
const LIVE_KEYS: &str = "pg_temp.tenantry_live_keys";

/// Fails if the scope names a table that the tenant does not have, or that can never be covered.
pub async fn check_scope(live: Side<'_>, scope: Scope<'_>) -> Result<(), Error> {
    choose(Table::list(live).await?, scope, &live.placement.schema).map(drop)
}

impl<'a> MissingRows<'a> {
    /// Changes nothing of the tenant's. Both sides have run the same migrations.
    pub async fn find(live: Side<'a>, past: Side<'_>, scope: Scope<'_>, waits: Waits) -> Result<Self, Error> {
        live.session.batch_execute(&format!("SET lock_timeout = {}", waits.lock.as_millis())).await?;
        let tables = choose(Table::list(live).await?, scope, &live.placement.schema)?;
        let earlier = Table::list(past).await?;
        let migrated = migrated::was_migrated(past).await?.then_some(&earlier[..]);
        let mut found = Self { live, waits, compared: Vec::new(), staged: Vec::new(), not_covered: Vec::new() };
        if scope.tables.is_empty() {
            let gone = earlier.iter().filter(|earlier| tables.iter().all(|table| table.name != earlier.name));
            let reason = "the tenant no longer has it";
            found.not_covered.extend(gone.map(|table| NotCovered { table: table.label.clone(), reason }));
        }

        // One snapshot, so that a parent and its children are missing together or not at all.
        live.session
            .batch_execute(&format!("{} SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", live.begin_sql()))
            .await?;
        for table in tables {
            let outcome = match (table.obstacle(scope), earlier.iter().find(|earlier| earlier.name == table.name)) {
                (Some(reason), _) => Err(reason),
                (None, None) if scope.tables.is_empty() => Ok(0),
                (None, None) => Err("it has been made or renamed since, and not by a migration"),
                (None, Some(earlier)) if earlier.columns != table.columns || earlier.types != table.types => {
                    Err("its columns have been changed since, and not by a migration")
                }
                (None, Some(earlier)) => {
                    past.session.batch_execute(&past.begin_sql()).await?;
                    let outcome = found.stage(past, (earlier, &table), migrated).await?;
                    past.session.batch_execute("ROLLBACK").await?;
                    outcome.ok_or("a later migration has made its rows or their parents, or changed their keys")
                }
            };
            match outcome {
                Err(reason) if !scope.tables.is_empty() => return Err(not_covered(&table, reason)),
                Err(reason) => found.not_covered.push(NotCovered { table: table.label, reason }),
                Ok(0) => found.compared.push(table.label),
                Ok(_) => {
                    found.compared.push(table.label.clone());
                    let advance_sql = advance_sql(live, past, &table).await?;
                    found.staged.push(Staged::new(table, advance_sql, scope));
                }
            }
        }
        live.session.batch_execute("COMMIT").await?;
        Ok(found)
    }

    /// Returns how many rows are missing, or `None` if that cannot be told. `migrated` has the copy's tables, if it
    /// has been migrated.
    async fn stage(
        &self,
        past: Side<'_>,
        (earlier, table): (&Table, &Table),
        migrated: Option<&[Table]>,
    ) -> Result<Option<u64>, Error> {
        let (source, key, columns) = (earlier.source(), list(&table.key), list(&table.columns));
        let prepare = format!(
            "ALTER TABLE {source} NO FORCE ROW LEVEL SECURITY;
             CREATE TABLE {LIVE_KEYS} AS SELECT {key} FROM {source} WITH NO DATA"
        );
        past.session.batch_execute(&prepare).await?;
        self.send_keys(table, past.session).await?;
        past.session.batch_execute(&format!("ANALYZE {LIVE_KEYS}; ANALYZE {} ({key})", earlier.qualified)).await?;

        let is_missing = format!("NOT EXISTS (SELECT FROM {LIVE_KEYS} l WHERE {})", table.same_key("l", "p"));
        let is_missing = match migrated {
            Some(all) => migrated::narrow(past, (earlier, table), all, &is_missing).await?,
            None => Some(is_missing),
        };
        let Some(is_missing) = is_missing else { return Ok(None) };
        let select = format!("COPY (SELECT {columns} FROM {source} p WHERE {is_missing}) TO STDOUT");
        let mut rows = pin!(past.session.copy_out(&select).await?.peekable());
        if rows.as_mut().peek().await.is_none() {
            return Ok(Some(0));
        }
        let live = self.live.session;
        let stage = Staged::name_for(table);
        // It has the table's types and collations and none of its constraints, and making it reads no row.
        let create = format!(
            "CREATE TABLE {stage} AS SELECT (NULL::{}).*, NULL::int AS tenantry_conflict WITH NO DATA",
            table.qualified
        );
        live.batch_execute(&create).await?;
        let count = pipe(rows, live, &format!("{stage} ({columns})")).await?;
        live.batch_execute(&format!("ANALYZE {stage}")).await?;
        Ok(Some(count))
    }

    async fn send_keys(&self, table: &Table, past: &Client) -> Result<(), Error> {
        let live = self.live.session;
        let mut parts = vec!["true".to_owned()];
        if table.is_forced {
            let sql = "SELECT max(pg_relation_size(id)) / current_setting('block_size')::int FROM unnest($1) AS id";
            let pages: Option<i64> = live.query_typed_one(sql, &[(&table.members, Type::OID_ARRAY)]).await?.get(0);
            let part =
                |n: i64| format!("ctid >= '({},0)' AND ctid < '({},0)'", n * PAGES_AT_ONCE, (n + 1) * PAGES_AT_ONCE);
            parts = (0..=pages.unwrap_or(0) / PAGES_AT_ONCE).map(part).collect();
        }
        // Going back to it frees the locks, and keeps the snapshot.
        live.batch_execute("SELECT; SAVEPOINT keys").await?;
        for part in parts {
            let select = format!("COPY (SELECT {} FROM {} WHERE {part}) TO STDOUT", list(&table.key), table.source());
            let mut retries = Retries::new(self.waits);
            let (lifted, keys) = loop {
                let opened = async {
                    let lifted = Lifted::take(live, &[table.id], &[], self.waits).await?;
                    Ok::<_, Error>((lifted, live.copy_out(&select).await?))
                };
                match opened.await {
                    Ok(opened) => break opened,
                    Err(error) => retries.after(error, live, "ROLLBACK TO keys").await?,
                }
            };
            lifted.bound(pipe(keys, past, LIVE_KEYS)).await?;
            live.batch_execute("ROLLBACK TO keys").await?;
        }
        Ok(live.batch_execute("RELEASE keys").await?)
    }
}

async fn pipe(
    rows: impl Stream<Item = Result<Bytes, tokio_postgres::Error>>,
    session: &Client,
    into: &str,
) -> Result<u64, Error> {
    let mut sink = pin!(session.copy_in::<_, Bytes>(&format!("COPY {into} FROM STDIN")).await?);
    let mut rows = pin!(rows);
    while let Some(row) = rows.next().await {
        sink.feed(row?).await?;
    }
    Ok(sink.finish().await?)
}

/// Statements that take the table's sequences to where they were, if they have been restarted since. None goes back.
async fn advance_sql(live: Side<'_>, past: Side<'_>, table: &Table) -> Result<String, Error> {
    let mut sql = String::new();
    for sequence in &table.sequences {
        let read = "SELECT pg_sequence_last_value(to_regclass($1))";
        let reached = past.session.query_typed_one(read, &[(&sequence.within(past.placement), Type::TEXT)]).await?;
        let Some(reached) = reached.get::<_, Option<i64>>(0) else { continue };
        let name = sequence.within(live.placement);
        sql += &format!(
            "SELECT setval(seqrelid, {reached}) FROM pg_sequence, {name}
             WHERE seqrelid = {}::regclass AND NOT seqcycle AND {reached} BETWEEN seqmin AND seqmax
               AND CASE WHEN last_value = {reached} THEN NOT is_called ELSE (last_value < {reached}) = (seqincrement > 0) END;",
            literal(&name)
        );
    }
    Ok(sql)
}
