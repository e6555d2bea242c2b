//! Backups, their schedule and stores, restores and exports.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::{Isolation, Secret, TenantId};
use utoipa::ToSchema;

use crate::{archives::Window, choice::Choice, ids::BackupId, words::counted};

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::FromRow))]
#[serde(rename_all = "camelCase")]
pub struct Backup {
    #[schema(value_type = Uuid)]
    pub id: BackupId,
    #[schema(value_type = Uuid)]
    pub tenant_id: TenantId,
    /// The tenant's slug at the time.
    pub slug: String,
    /// `manual`, `scheduled`, `before-rollout`, `before-restore`, `after-restore`, `before-purge` or `before-fix`.
    pub reason: String,
    /// The moment that it holds.
    pub created_at: DateTime<Utc>,
    /// The tenant's migration version at the time.
    pub version: Option<String>,
    /// Its bytes in the store, without files.
    pub size: Option<i64>,
    /// For a Supabase tenant: the bytes of the files that it holds, and how many rows name a file that it lacks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file_bytes: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missing_files: Option<i64>,
    /// When it last proved to restore, and how long that took.
    pub verified_at: Option<DateTime<Utc>>,
    pub verify_milliseconds: Option<i64>,
    /// Why its last verification failed.
    pub verify_error: Option<String>,
    /// The URL of the store that holds it.
    #[serde(rename = "store")]
    pub store_url: Option<String>,
    /// The region whose store that was, or the empty text for the main one.
    #[serde(skip)]
    pub store: String,
    #[serde(skip)]
    pub upload_id: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::FromRow))]
#[serde(rename_all = "camelCase")]
pub struct BackupStatus {
    #[schema(value_type = Uuid)]
    pub id: TenantId,
    pub slug: String,
    /// Its newest backup that has not failed a verification.
    pub last_backup_at: Option<DateTime<Utc>>,
    /// When one of its backups last proved to restore, and how long that took.
    pub verified_at: Option<DateTime<Utc>>,
    pub verify_milliseconds: Option<i64>,
    /// Why its newest backup failed its verification.
    pub verify_error: Option<String>,
    /// A time of its schedule has passed with no backup, by an hour or by the schedule's interval if that is less.
    #[cfg_attr(feature = "sqlx", sqlx(skip))]
    pub overdue: bool,
    /// The stretches of time that it can be restored to, from the archives of the clusters where it has lived.
    #[serde(default)]
    #[cfg_attr(feature = "sqlx", sqlx(skip))]
    pub windows: Vec<Window>,
    #[serde(skip)]
    pub created_at: DateTime<Utc>,
    #[serde(skip)]
    #[cfg_attr(feature = "sqlx", sqlx(json(nullable)))]
    pub backup_policy: Option<Policy>,
}

impl BackupStatus {
    pub fn is_troubled(&self) -> bool {
        self.overdue || self.verify_error.is_some()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Policy {
    /// Null turns scheduled backups off.
    pub cron: Option<String>,
    pub time_zone: String,
    pub keep_hours: u32,
    pub keep_daily: u32,
    pub keep_weekly: u32,
    pub keep_monthly: u32,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            cron: Some("0 2 * * *".into()),
            time_zone: "UTC".into(),
            keep_hours: 24,
            keep_daily: 7,
            keep_weekly: 4,
            keep_monthly: 6,
        }
    }
}

/// What is absent stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct PolicyChange {
    /// Five fields, or six with seconds first; or `off`
    pub cron: Option<String>,
    /// The schedule's time zone, such as Europe/Riga
    pub time_zone: Option<String>,
    /// Keep every backup of the last N hours
    pub keep_hours: Option<u32>,
    /// Keep the last backup of each of the last N days that have one
    pub keep_daily: Option<u32>,
    /// The same for weeks
    pub keep_weekly: Option<u32>,
    /// The same for months
    pub keep_monthly: Option<u32>,
    /// Drop the tenant's own policy, or for the fleet go back to the default, before any other change
    pub reset: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct PolicyView {
    #[serde(flatten)]
    pub policy: Policy,
    /// The schedule's next time. Tenants are spread over the time after it.
    pub next_at: Option<DateTime<Utc>>,
    /// Without one, nothing is backed up.
    pub has_store: bool,
}

/// Where a restore or a clone goes.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Destination {
    /// For a restore: the backup's id. The newest if absent.
    #[schema(value_type = Option<Uuid>)]
    pub backup: Option<BackupId>,
    /// For a restore: a moment in place of a backup, in RFC 3339 or as `10m ago`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub at: Option<String>,
    /// For a restore: the postgres:// URL of a copy of the tenant's cluster, to read it from. It needs the power `all`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub from_server: Option<Secret>,
    /// The slug of a new tenant. A restore without one is in place.
    #[serde(rename = "as")]
    pub new_slug: Option<String>,
    /// Where to put it [default: where the tenant is]
    pub cluster: Option<String>,
    /// `database` or `schema` [default: as the tenant is]
    #[schema(value_type = Option<String>)]
    pub isolation: Option<Isolation>,
    /// Leave the copy at its own version, for data that a later migration fails on
    pub no_migrate: bool,
    /// For a clone: replace values as the `@mask` rules in the columns' comments say.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub mask: bool,
    /// For a clone: purge it this long after it is ready. At most 10 years.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl_seconds: Option<u64>,
}

/// The output of a `recover` job.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Recovery {
    /// Slugs of the tenants that are back.
    pub recovered: Vec<String>,
    /// For each tenant that is not, its slug and why.
    pub failed: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::FromRow))]
#[serde(rename_all = "camelCase")]
pub struct StoreView {
    pub url: String,
    /// It takes the catalog's backups, and those of regions without a store.
    pub main: bool,
    /// The regions whose new backups go there. A former store has none, and is not the main one.
    pub regions: Vec<String>,
    pub backups: i64,
    /// The clusters whose archives it holds, in whole or in part.
    #[serde(default)]
    pub archives: i64,
    /// The running servers that have it in their settings.
    pub named_by: Vec<String>,
    pub reached_by: Vec<String>,
}

impl StoreView {
    /// Such as "3 backups and 1 archive".
    pub fn contents(&self) -> String {
        match self.archives {
            0 => counted(self.backups, "backup"),
            archives => format!("{} and {}", counted(self.backups, "backup"), counted(archives, "archive")),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum ExportFormat {
    #[default]
    Sql,
    Csv,
}

impl Choice for ExportFormat {
    const ALL: &[(Self, &str)] =
        &[(Self::Sql, "One script for psql, with the schema and the rows"), (Self::Csv, "One file for each table")];
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
pub struct ExportOptions {
    /// What to write
    pub format: ExportFormat,
    /// In CSV, do not put ' before text that a spreadsheet would run as a formula
    pub exact: bool,
    /// Replace values as the `@mask` rules in the columns' comments say, and leave out files
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub mask: bool,
}

/// One line of the answer.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum ExportLine {
    File(String),
    Text(String),
    /// A file of a Supabase tenant. The names are its users', and may not be fit for a path.
    Object {
        bucket: String,
        name: String,
        version: uuid::Uuid,
    },
    /// A piece of that file, in base64.
    Bytes(String),
    Warning(String),
    /// The last line, with the cause if the export failed.
    End {
        error: Option<String>,
    },
}
