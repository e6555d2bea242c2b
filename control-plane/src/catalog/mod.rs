//! The catalog: one PostgreSQL database that holds all of tenantry's state.

mod backup_keys;
mod health;
mod keyring;
mod notifications;
mod tunnel;
mod url;

use std::time::Duration;

use anyhow::{Context, bail};
pub use backup_keys::{add_backup_key, backup_keys};
pub use health::{Condition, watch};
pub use keyring::{Keyring, MasterKey};
pub use notifications::{Notifications, listen};
use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection, PgConnection, PgPool,
    migrate::{MigrateError, Migrator},
    postgres::{PgConnectOptions, PgPoolOptions},
};
use tenantry_migrations::Release;
use tenantry_settings::{Secrets, Settings};
use tenantry_tenant_schema::{Ident, Secret};
use uuid::Uuid;

use crate::{audit, error::Result, releases, routing::signing};

static MIGRATIONS: Migrator = sqlx::migrate!("./catalog");

pub struct Catalog {
    pub pool: PgPool,
    /// For renewing leases and for heartbeats, which must not wait behind other queries. Its statements give up on a
    /// lock soon, so that they do not wait long behind each other either.
    pub urgent: PgPool,
    /// Held while a budget is renewed. However many routers ask, they leave one urgent connection to the jobs.
    pub budget_turn: tokio::sync::Mutex<()>,
    pub health: health::Health,
    options: PgConnectOptions,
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
    NewClusters,
}

impl Lock {
    fn key(self) -> (i32, i32) {
        match self {
            Self::Bootstrap => (1, 0),
            Self::Upkeep => (2, 0),
            Self::Rollouts => (3, 0),
            Self::Hosts(cluster) => (4, cluster.as_u128() as i32),
            Self::Budget(cluster) => (5, cluster.as_u128() as i32),
            Self::NewClusters => (5, 0),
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
        let (options, address) = url::connect_options(&secrets.catalog_url).await?;
        let options = options.application_name("tenantry catalog").disable_statement_logging();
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
        signing::ensure_signing_key(&mut tx, &keyring).await?;
        let empty = releases::store(&mut tx, &Release::default()).await?;
        let platform = "INSERT INTO platform (id, release_id) VALUES (gen_random_uuid(), $1) ON CONFLICT DO NOTHING";
        sqlx::query(platform).bind(empty).execute(&mut *tx).await?;
        tx.commit().await?;
        connection.close().await?;

        // A frozen process must not hold its locks for longer than its leases.
        let patience = settings.lease.max(Duration::from_secs(3)).as_millis().to_string();
        let options = options.options([("idle_in_transaction_session_timeout", patience.as_str()), ("jit", "off")]);
        let version = MIGRATIONS.iter().map(|migration| migration.version).max().unwrap_or_default();
        let options = options.options([("tenantry.catalog_version", version)]);
        let pool = |size| {
            let pool = PgPoolOptions::new().max_connections(size).acquire_timeout(Duration::from_secs(10));
            pool.acquire_slow_threshold(Duration::from_secs(8))
                .idle_timeout(Duration::from_secs(60))
                .test_before_acquire(false)
        };
        // Of the process's connections, two are urgent and one listens.
        let audited = pool(settings.catalog_connections - 3)
            .before_acquire(|db, about| Box::pin(health::is_fit(audit::tell(db), about)))
            .after_connect(|db, _| Box::pin(async { audit::tell(db).await.map(drop) }));
        let urgent = pool(2).before_acquire(|db, about| {
            let is_writable = sqlx::query_scalar("SELECT current_setting('transaction_read_only') = 'off'");
            Box::pin(health::is_fit(is_writable.fetch_one(db), about))
        });
        Ok(Self {
            pool: audited.connect_lazy_with(options.clone()),
            urgent: urgent.connect_lazy_with(options.clone().options([("lock_timeout", "250")])),
            budget_turn: ().into(),
            health: health::Health::default(),
            options,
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
