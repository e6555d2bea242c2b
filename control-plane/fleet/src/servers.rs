//! The servers of the fleet, and the settings that they must agree on.
//!
//! Each server writes its own settings into the catalog, and all follow those of the one that started last. So a
//! setting is changed by restarting the servers one by one, and two that differ never work against each other.

use std::time::Duration;

use chrono::{DateTime, Utc};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::{PgConnection, PgExecutor, types::Json};
use tenantry_api_types::ids::ServerId;
use tenantry_catalog::{Catalog, Result};
use tenantry_settings::Settings;
use tenantry_tenant_schema::{Isolation, Limits};
use uuid::Uuid;

/// The heartbeat timeout, after which jobs are no longer left to a server.
const TIMEOUT: Duration = Duration::from_secs(15);
/// How long a silent server's settings still count. It is long so that a catalog outage does not change them.
const REMEMBERED_FOR: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FleetSettings {
    pub isolation: Isolation,
    pub spares: i64,
    pub schemas_per_host: i64,
    /// Of a new tenant.
    pub limits: Limits,
    pub delete_grace: Duration,
    pub move_grace: Duration,
}

impl FleetSettings {
    fn of(settings: &Settings) -> Self {
        let Settings { isolation, spares, schemas_per_host, delete_grace, move_grace, .. } = *settings;
        Self { isolation, spares, schemas_per_host, limits: settings.limits(), delete_grace, move_grace }
    }

    /// The variables whose values differ.
    pub fn differences(&self, other: &Self) -> Vec<&'static str> {
        let ours = self.limits;
        let theirs = other.limits;
        let all = [
            ("TENANTRY_ISOLATION", self.isolation == other.isolation),
            ("TENANTRY_SPARES", self.spares == other.spares),
            ("TENANTRY_SCHEMAS_PER_HOST", self.schemas_per_host == other.schemas_per_host),
            ("TENANTRY_CONNECTION_LIMIT", ours.connections == theirs.connections),
            ("TENANTRY_STATEMENT_TIMEOUT", ours.statement_timeout_ms == theirs.statement_timeout_ms),
            (
                "TENANTRY_IDLE_TRANSACTION_TIMEOUT",
                ours.idle_transaction_timeout_ms == theirs.idle_transaction_timeout_ms,
            ),
            ("TENANTRY_DELETE_GRACE", self.delete_grace == other.delete_grace),
            ("TENANTRY_MOVE_GRACE", self.move_grace == other.move_grace),
        ];
        all.into_iter().filter(|(_, is_same)| !is_same).map(|(name, _)| name).collect()
    }
}

/// This process among the servers.
pub struct ThisServer {
    pub id: ServerId,
    /// By the catalog's clock.
    started_at: Mutex<Option<DateTime<Utc>>>,
    fleet: Mutex<FleetSettings>,
}

impl ThisServer {
    pub fn new(settings: &Settings) -> Self {
        Self { id: Uuid::new_v4().into(), started_at: Mutex::default(), fleet: FleetSettings::of(settings).into() }
    }

    /// The cached fleet settings, at most a second old.
    pub fn fleet_settings(&self) -> FleetSettings {
        *self.fleet.lock()
    }

    /// Reads the fleet settings from the catalog, and refreshes the cache.
    pub async fn read_fleet_settings(&self, db: impl PgExecutor<'_>) -> Result<FleetSettings> {
        let newest = sqlx::query_scalar("SELECT settings FROM servers ORDER BY started_at DESC LIMIT 1");
        if let Some(Json(settings)) = newest.fetch_optional(db).await? {
            *self.fleet.lock() = settings;
        }
        Ok(self.fleet_settings())
    }
}

#[derive(sqlx::FromRow)]
pub struct RunningServer {
    pub name: String,
    #[sqlx(json)]
    pub settings: FleetSettings,
    pub stores: serde_json::Value,
}

/// The running servers, most recently started first.
pub async fn running(db: impl PgExecutor<'_>) -> Result<Vec<RunningServer>> {
    let sql = "SELECT name, settings, stores FROM servers WHERE expires_at > now() ORDER BY started_at DESC";
    Ok(sqlx::query_as(sql).fetch_all(db).await?)
}

/// Writes this server's row, with the stores that its settings name and the URLs of those that it reaches.
pub async fn report(
    catalog: &Catalog,
    server: &ThisServer,
    settings: &Settings,
    stores: Value,
    reached: Vec<String>,
) -> Result<()> {
    // At its start, it takes the place of a process that was killed at the same address.
    let sql = "WITH own AS (SELECT coalesce(host(inet_client_addr()), 'localhost') || ':' || $2 AS name),
                    gone AS (DELETE FROM servers WHERE id <> $1 AND (expires_at < now() - $8 OR ($3 IS NULL AND name = (TABLE own))))
               INSERT INTO servers SELECT $1, name, coalesce($3, now()), now() + $4, $5, $6, $7, $9 FROM own
               ON CONFLICT (id) DO UPDATE SET expires_at = excluded.expires_at, reaches = excluded.reaches
               RETURNING started_at";
    let started_at = *server.started_at.lock();
    let report = sqlx::query_scalar(sql)
        .bind(server.id)
        .bind(settings.admin_listen.port().to_string())
        .bind(started_at)
        .bind(TIMEOUT)
        .bind(Json(FleetSettings::of(settings)))
        .bind(stores)
        .bind(reached)
        .bind(REMEMBERED_FOR)
        .bind(settings.sql_listen.is_some());
    let started_at = report.fetch_one(catalog.db()).await?;
    *server.started_at.lock() = Some(started_at);
    Ok(())
}

pub async fn leave(db: impl PgExecutor<'_>, server: ServerId) -> Result<()> {
    sqlx::query("DELETE FROM servers WHERE id = $1").bind(server).execute(db).await?;
    Ok(())
}

/// Deletes the rows of servers that have this store in their settings.
pub async fn delete_with_store(tx: &mut PgConnection, store_url: &str) -> Result<()> {
    sqlx::query("DELETE FROM servers WHERE stores @> jsonb_build_array(jsonb_build_object('url', $1::text))")
        .bind(store_url)
        .execute(tx)
        .await?;
    Ok(())
}
