//! An exported snapshot of a tenant, which `pg_dump` and our own reads share.

use std::sync::Arc;

use tenantry_tenant_schema::{Placement, Session, Shape};
use tokio_postgres::CopyOutStream;

use super::{
    Digests, Mask, NO_TIME_LIMITS, Table, Traits,
    tables::{self, printing_sql},
};
use crate::{
    Error,
    objects::{self, Object},
};

/// An open transaction. It keeps one of the cluster's connections.
pub struct Snapshot {
    session: Session,
    pub(super) id: String,
    pub tables: Vec<Table>,
    pub shape: Shape,
    pub(super) traits: Traits,
    pub(crate) mask: Option<Arc<Mask>>,
    /// The bytes of its tables on disk.
    pub size: u64,
}

impl Snapshot {
    /// `mode` is that of the lock which it keeps on every table.
    pub(super) async fn take(
        session: Session,
        placement: &Placement,
        mode: &str,
        is_masked: bool,
    ) -> Result<Self, Error> {
        let names = |tables: &[Table]| tables.iter().map(|table| table.qualified.clone()).collect::<Vec<_>>();
        session.batch_execute(NO_TIME_LIMITS).await?;
        // A table that is truncated or rewritten after a snapshot looks empty to it, so the locks come first.
        let locked = names(&Table::list(&session, placement).await?);
        let lock: String = locked.iter().map(|table| format!("LOCK ONLY {table} IN {mode} MODE;")).collect();
        let begun = session
            .batch_execute(&format!(
                "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL lock_timeout = '60s'; {lock}"
            ))
            .await;
        let changed = || Error::Interrupted("the tenant's tables were changing".into());
        begun.map_err(|error| {
            if error.code().is_some_and(|code| code.code() == "42P01") { changed() } else { error.into() }
        })?;
        let sql = "SELECT pg_export_snapshot(), (SELECT coalesce(sum(pg_table_size(name::regclass)), 0)::bigint FROM unnest($1::text[]) AS name)";
        let row = session.query_one(sql, &[&locked]).await?;
        let tables = Table::list(&session, placement).await?;
        if names(&tables) != locked {
            return Err(changed());
        }
        let shape = Shape::read(&session, &[placement]).await?.pop().unwrap_or_default();
        let mut traits = Traits::read(&session, placement).await?;
        let mut mask = if is_masked { Some(Mask::read(&session, placement).await?) } else { None };
        if let Some(mask) = &mut mask {
            mask.omissions.extend(traits.drop_unmaskable());
        }
        // From here on the tenant's schema is on the path, and only COPY is run.
        session.batch_execute(&printing_sql(placement)).await?;
        let size = row.get::<_, i64>(1).cast_unsigned();
        Ok(Self { id: row.get(0), size, session, tables, shape, traits, mask: mask.map(Arc::new) })
    }

    /// Fails if the transaction, and so its locks, have not lasted until now.
    pub async fn require_held(&self) -> Result<(), Error> {
        Ok(self.session.batch_execute("SELECT").await?)
    }

    pub async fn digests(&self) -> Result<Digests, Error> {
        match &self.mask {
            Some(mask) => tables::masked_digests(&self.session, &self.tables, mask).await,
            None => tables::digests(&self.session, &self.tables).await,
        }
    }

    /// The rows that name a Supabase tenant's files.
    pub async fn objects(&self) -> Result<Vec<Object>, Error> {
        Ok(objects::list(&self.session).await?.unwrap_or_default())
    }

    /// One item a row, in `COPY`'s text format, with the table's columns in order.
    pub(crate) async fn rows(&self, table: &Table) -> Result<CopyOutStream, Error> {
        table.rows(&self.session, &table.columns).await
    }
}
