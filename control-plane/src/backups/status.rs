//! A tenant's backups, and how each tenant stands.

use std::sync::Arc;

use axum::extract::State;
use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};
use sqlx::types::Json;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Backup, Owner, policy::Policy};
use crate::{
    api::{Data, Path},
    app::App,
    error::Result,
};

/// List a tenant's finished backups, newest first. A purged tenant's are listed too
#[utoipa::path(get, path = "/v1/tenants/{tenant}/backups", tag = "backups", responses((status = OK, body = Data<Vec<Backup>>)))]
pub(super) async fn list_backups(State(app): State<Arc<App>>, Path(tenant): Path<String>) -> Result<Data<Vec<Backup>>> {
    Ok(Backup::of_tenant(app.db(), Owner::find(&app, &tenant).await?.id).await?.into())
}

#[derive(Serialize, Deserialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct BackupStatus {
    pub id: Uuid,
    pub slug: String,
    /// Its newest backup that has not failed a verification.
    pub last_backup_at: Option<DateTime<Utc>>,
    /// When one of its backups last proved to restore, and how long that took.
    pub verified_at: Option<DateTime<Utc>>,
    pub verify_milliseconds: Option<i64>,
    /// Why its newest backup failed its verification.
    pub verify_error: Option<String>,
    /// A time of its schedule has passed with no backup, by an hour or by the schedule's interval if that is less.
    #[sqlx(skip)]
    pub overdue: bool,
    #[serde(skip)]
    created_at: DateTime<Utc>,
    #[serde(skip)]
    backup_policy: Option<Json<Policy>>,
}

/// Show when each tenant was last backed up, and last proved restorable
#[utoipa::path(get, path = "/v1/backup-status", tag = "backups", responses((status = OK, body = Data<Vec<BackupStatus>>)))]
pub(super) async fn backup_status(State(app): State<Arc<App>>) -> Result<Data<Vec<BackupStatus>>> {
    app.stores.require()?;
    let sql = "SELECT t.id, t.slug, t.created_at, backup_policy, b.* FROM tenants t, LATERAL (
                   SELECT max(created_at) FILTER (WHERE verify_error IS NULL) AS last_backup_at, max(verified_at) AS verified_at,
                          (array_agg(verify_milliseconds ORDER BY verified_at DESC NULLS LAST))[1] AS verify_milliseconds,
                          (array_agg(verify_error ORDER BY created_at DESC))[1] AS verify_error
                   FROM backups WHERE tenant_id = t.id AND finished) b
               WHERE state = 'ready' ORDER BY t.slug";
    let (fleet, now) = (Policy::of(app.db(), None).await?, Utc::now());
    let mut tenants: Vec<BackupStatus> = sqlx::query_as(sql).fetch_all(app.db()).await?;
    for tenant in &mut tenants {
        let since = tenant.last_backup_at.unwrap_or(tenant.created_at);
        let due = tenant.backup_policy.as_deref().unwrap_or(&fleet).next(tenant.id, since, app.settings.backup_spread);
        tenant.overdue =
            due.is_some_and(|(time, interval)| time + interval.clamp(TimeDelta::seconds(5), TimeDelta::hours(1)) < now);
    }
    Ok(tenants.into())
}
