//! The catalog: one PostgreSQL database that holds all of tenantry's state.

mod backup_keys;
mod keyring;
mod notifications;

use std::time::Duration;

use anyhow::{Context, bail};
pub use backup_keys::{add_backup_key, backup_keys};
pub use keyring::{Keyring, MasterKey};
pub use notifications::{Notifications, listen};
use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection, PgConnection, PgPool,
    migrate::MigrateError,
    postgres::{PgConnectOptions, PgPoolOptions},
};
use tenantry_migrations::Release;
use tenantry_tenant_schema::{Ident, Secret};
use uuid::Uuid;

use crate::{
    audit,
    error::Result,
    releases, routing,
    settings::{Secrets, Settings},
};

pub struct Catalog {
    pub pool: PgPool,
    /// For renewing leases and listening, which must not wait behind other queries.
    pub urgent: PgPool,
    pub keyring: Keyring,
    master_key: MasterKey,
}

/// What may be done by one transaction at a time, across all processes.
#[derive(Clone, Copy)]
pub enum Lock {
    Bootstrap,
    Upkeep,
    Rollouts,
    Hosts(Uuid),
    Budget(Uuid),
}

impl Lock {
    fn key(self) -> (i32, i32) {
        match self {
            Self::Bootstrap => (1, 0),
            Self::Upkeep => (2, 0),
            Self::Rollouts => (3, 0),
            Self::Hosts(cluster) => (4, cluster.as_u128() as i32),
            Self::Budget(cluster) => (5, cluster.as_u128() as i32),
        }
    }

    /// Held until the transaction ends.
    pub async fn take(self, tx: &mut PgConnection) -> Result<()> {
        let (class, object) = self.key();
        sqlx::query("SELECT pg_advisory_xact_lock($1, $2)").bind(class).bind(object).execute(tx).await?;
        Ok(())
    }
}

impl Catalog {
    /// Connects, brings the catalog's tables up to date, and checks the master key.
    pub async fn open(secrets: &Secrets, settings: &Settings) -> anyhow::Result<Self> {
        let master_key = MasterKey::parse(&secrets.master_key)?;
        let previous = secrets.previous_master_key.as_ref().map(MasterKey::parse).transpose()?;
        let url = secrets.catalog_url.expose();
        let options = url.parse::<PgConnectOptions>().ok().filter(|_| url.starts_with("postgres"));
        let options = options
            .context("TENANTRY_CATALOG_URL is not a URL of the form postgres://USER:PASSWORD@HOST:PORT/DATABASE")?
            .application_name("tenantry catalog")
            .disable_statement_logging();
        let address = format!("{}:{}", options.get_host(), options.get_port());
        let connected = tokio::time::timeout(Duration::from_secs(10), options.connect()).await;
        let mut connection = (connected.map_err(anyhow::Error::from).and_then(|result| Ok(result?)))
            .map_err(|error| anyhow::anyhow!("cannot open the catalog at {address}: {error}"))?;

        prepare(&mut connection).await?;
        let mut tx = connection.begin().await?;
        Lock::Bootstrap.take(&mut tx).await?;
        let (keyring, rotated) = Keyring::open(&mut tx, &master_key, previous.as_ref()).await?;
        if rotated {
            tracing::info!("the master key is rotated; keep the previous one until a backup-catalog job has succeeded");
            sqlx::query("UPDATE schedules SET last_run_at = '-infinity' WHERE name = 'catalog-backup'")
                .execute(&mut *tx)
                .await?;
        }
        if rotated || sqlx::query("TABLE backup_keys LIMIT 1").fetch_optional(&mut *tx).await?.is_none() {
            add_backup_key(&mut tx, &keyring, &tenantry_ops::Keys::generate()).await?;
        }
        routing::ensure_signing_key(&mut tx, &keyring).await?;
        let empty = releases::store(&mut tx, &Release::default()).await?;
        let platform = "INSERT INTO platform (id, release_id) VALUES (gen_random_uuid(), $1) ON CONFLICT DO NOTHING";
        sqlx::query(platform).bind(empty).execute(&mut *tx).await?;
        tx.commit().await?;
        connection.close().await?;

        // A frozen process must not hold its locks for longer than its leases.
        let patience = settings.lease.max(Duration::from_secs(3)).as_millis().to_string();
        let options = options.options([("idle_in_transaction_session_timeout", patience.as_str()), ("jit", "off")]);
        let pool = |size| {
            let pool = PgPoolOptions::new().max_connections(size).acquire_timeout(Duration::from_secs(10));
            pool.acquire_slow_threshold(Duration::from_secs(8)).idle_timeout(Duration::from_secs(60))
        };
        // Telling a connection of its request also tests it.
        let audited = pool(settings.catalog_connections - 3)
            .test_before_acquire(false)
            .before_acquire(|db, _| Box::pin(async { audit::tell(db).await.map(|()| true) }))
            .after_connect(|db, _| Box::pin(audit::tell(db)));
        Ok(Self {
            pool: audited.connect_lazy_with(options.clone()),
            urgent: pool(3).connect_lazy_with(options),
            keyring,
            master_key,
        })
    }

    /// This process's master key, unless another process has rotated it since.
    pub async fn current_master_key(&self) -> Result<Option<Secret>> {
        Ok(self.master_key.data_keys(&mut *self.pool.acquire().await?).await?.map(|_| self.master_key.1.clone()))
    }
}

async fn prepare(connection: &mut PgConnection) -> anyhow::Result<()> {
    let sql = "SELECT current_database()::text,
                      (SELECT min(tablename::text) FROM pg_tables
                       WHERE schemaname = current_schema() AND tablename <> '_sqlx_migrations' AND to_regclass('data_keys') IS NULL)";
    let (database, foreign_table): (String, Option<String>) = sqlx::query_as(sql).fetch_one(&mut *connection).await?;
    if let Some(table) = foreign_table {
        bail!(
            "the database \"{database}\" holds other tables, such as \"{table}\": give the catalog an empty database"
        );
    }
    match sqlx::migrate!("./catalog").run(&mut *connection).await {
        Err(MigrateError::VersionMissing(_)) => bail!("a newer tenantry has upgraded this catalog: run that version"),
        result => result.context("cannot create the catalog's tables")?,
    }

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
