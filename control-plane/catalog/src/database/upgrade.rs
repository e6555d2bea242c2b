//! Creates the catalog's tables, or brings them up to date.

use anyhow::{Context, bail};
use sqlx::{
    AssertSqlSafe, Connection, PgConnection,
    migrate::{MigrateError, Migrator},
};
use tenantry_tenant_schema::Ident;

use crate::lock::Lock;

pub(super) static MIGRATIONS: Migrator = sqlx::migrate!("./migrations");

pub(super) async fn prepare(connection: &mut PgConnection) -> anyhow::Result<()> {
    sqlx::query("SET application_name = 'tenantry upgrade'").execute(&mut *connection).await?;
    let sql = "SELECT current_database()::text,
                      (SELECT min(tablename::text) FROM pg_tables
                       WHERE schemaname = current_schema() AND tablename <> '_sqlx_migrations' AND to_regclass('data_keys') IS NULL)";
    let (database, foreign_table): (String, Option<String>) = sqlx::query_as(sql).fetch_one(&mut *connection).await?;
    if let Some(table) = foreign_table {
        bail!(
            "the database \"{database}\" holds other tables, such as \"{table}\": give the catalog an empty database"
        );
    }
    match MIGRATIONS.run(&mut *connection).await {
        Err(MigrateError::VersionMissing(_)) => bail!("a newer tenantry has upgraded this catalog: run that version"),
        result => result.context("cannot create the catalog's tables")?,
    }

    // A statement that an older server has prepared fails for good once its table has another column.
    let reconnect = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
                     WHERE datname = current_database() AND usename = current_user AND application_name = 'tenantry catalog'
                       AND backend_start < (SELECT max(installed_on) FROM _sqlx_migrations)";
    sqlx::query(reconnect).execute(&mut *connection).await?;

    // The catalog may share a server with tenants, and a new database lets everyone in.
    let is_open = "SELECT has_database_privilege('public', current_database(), 'CONNECT')";
    let mut tx = connection.begin().await?;
    Lock::Bootstrap.take(&mut tx).await?;
    if sqlx::query_scalar(is_open).fetch_one(&mut *tx).await? {
        let close = format!("REVOKE ALL ON DATABASE {} FROM PUBLIC", Ident::new(&database)?);
        sqlx::query(AssertSqlSafe(close.as_str())).execute(&mut *tx).await?;
        if sqlx::query_scalar(is_open).fetch_one(&mut *tx).await? {
            tracing::warn!(
                "any login may connect to the catalog; as its owner, grant CONNECT to this user and run: {close}"
            );
        }
    }
    Ok(tx.commit().await?)
}
