//! When backups are taken and how many are kept, for the fleet or for one tenant.

use std::sync::Arc;

use axum::extract::State;
use chrono::{DateTime, Utc};
use chrono_tz::Tz;
use croner::Cron;
use serde::{Deserialize, Serialize};
use sqlx::{PgConnection, PgExecutor, types::Json as Jsonb};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use super::timetable::Timetable;
use crate::{
    api::{Data, Json, Query},
    app::App,
    error::{ApiError, Result},
    tenants::Tenant,
};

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

impl Policy {
    /// The tenant's own if it has one, and otherwise the fleet's.
    pub async fn of(db: impl PgExecutor<'_>, tenant: Option<Uuid>) -> Result<Self> {
        let sql = "SELECT coalesce((SELECT backup_policy FROM tenants WHERE id = $1), backup_policy) FROM platform";
        let policy: Option<Jsonb<Self>> = sqlx::query_scalar(sql).bind(tenant).fetch_one(db).await?;
        Ok(policy.map(|policy| policy.0).unwrap_or_default())
    }

    /// Sets a tenant's own, or the fleet's. `None` goes back to the fleet's, or to the default.
    pub async fn store(tx: &mut PgConnection, tenant: Option<Uuid>, policy: Option<Self>) -> Result<()> {
        let sql = match tenant {
            Some(_) => "UPDATE tenants SET backup_policy = $2, backup_due_at = NULL WHERE id = $1",
            // Also where it is null already: upkeep may be setting it right now, by the old schedule.
            None => {
                "WITH fleet AS (UPDATE platform SET backup_policy = $2 WHERE $1::uuid IS NULL)
                 UPDATE tenants SET backup_due_at = NULL WHERE backup_policy IS NULL"
            }
        };
        sqlx::query(sql).bind(tenant).bind(policy.map(Jsonb)).execute(tx).await?;
        Ok(())
    }

    pub(super) fn zone(&self) -> Tz {
        self.time_zone.parse().unwrap_or(Tz::UTC)
    }
}

/// What is absent stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct PolicyChange {
    /// Five fields, or six with seconds first; or `off`
    pub cron: Option<String>,
    /// The schedule's time zone, such as Europe/Riga
    #[arg(long, alias = "timezone", value_name = "ZONE")]
    pub time_zone: Option<String>,
    /// Keep every backup of the last N hours
    #[arg(long, value_name = "N")]
    pub keep_hours: Option<u32>,
    /// Keep the last backup of each of the last N days that have one
    #[arg(long, value_name = "N")]
    pub keep_daily: Option<u32>,
    /// The same for weeks
    #[arg(long, value_name = "N")]
    pub keep_weekly: Option<u32>,
    /// The same for months
    #[arg(long, value_name = "N")]
    pub keep_monthly: Option<u32>,
    /// Drop the tenant's own policy, or for the fleet go back to the default, before any other change
    #[arg(long)]
    pub reset: bool,
}

impl PolicyChange {
    pub fn apply(self, old: Policy) -> Result<Policy> {
        let policy = Policy {
            cron: self
                .cron
                .map_or(old.cron, |cron| (!cron.eq_ignore_ascii_case("off")).then(|| cron.trim().to_owned())),
            time_zone: self.time_zone.unwrap_or(old.time_zone),
            keep_hours: self.keep_hours.unwrap_or(old.keep_hours),
            keep_daily: self.keep_daily.unwrap_or(old.keep_daily),
            keep_weekly: self.keep_weekly.unwrap_or(old.keep_weekly),
            keep_monthly: self.keep_monthly.unwrap_or(old.keep_monthly),
        };
        if policy.time_zone.parse::<Tz>().is_err() {
            return Err(ApiError::invalid("bad_time_zone", "there is no such time zone")
                .help("write one such as UTC or Europe/Riga"));
        }
        let problem = match policy
            .cron
            .as_ref()
            .map(|cron| (cron.len() <= 200 && cron.split_whitespace().count() <= 6).then(|| cron.parse::<Cron>()))
        {
            Some(None) => "it is too long".to_owned(),
            Some(Some(Err(error))) => error.to_string(),
            Some(Some(Ok(_))) if Timetable::first_after(&policy, Utc::now()).is_none() => {
                "it names no time that will come".to_owned()
            }
            _ => return Ok(policy),
        };
        Err(ApiError::invalid("bad_cron", format!("the schedule is not usable: {problem}"))
            .help("write five fields in quotes, such as '0 2 * * *', or six with seconds first"))
    }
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

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Scope {
    /// A slug or an id. The fleet if absent.
    tenant: Option<String>,
}

impl Scope {
    async fn tenant(&self, app: &App) -> Result<Option<Uuid>> {
        let Some(name) = &self.tenant else { return Ok(None) };
        Ok(Some(Tenant::find(app.db(), name).await?.id))
    }
}

/// Show the backup schedule and retention
#[utoipa::path(get, path = "/v1/backup-policy", tag = "backups", params(Scope), responses((status = OK, body = Data<PolicyView>)))]
pub(super) async fn show_policy(State(app): State<Arc<App>>, Query(scope): Query<Scope>) -> Result<Data<PolicyView>> {
    let policy = Policy::of(app.db(), scope.tenant(&app).await?).await?;
    Ok(PolicyView { next_at: Timetable::first_after(&policy, Utc::now()), has_store: app.stores.are_set(), policy }
        .into())
}

/// Change the backup schedule or retention
#[utoipa::path(patch, path = "/v1/backup-policy", tag = "backups", params(Scope), responses((status = OK, body = Data<PolicyView>)))]
pub(super) async fn change_policy(
    State(app): State<Arc<App>>,
    Query(scope): Query<Scope>,
    Json(change): Json<PolicyChange>,
) -> Result<Data<PolicyView>> {
    let (tenant, mut tx) = (scope.tenant(&app).await?, app.db().begin().await?);
    let old = if change.reset && tenant.is_none() {
        Policy::default()
    } else {
        Policy::of(&mut *tx, tenant.filter(|_| !change.reset)).await?
    };
    let only_resets = change == PolicyChange { reset: true, ..PolicyChange::default() };
    let policy = (!only_resets).then(|| change.apply(old)).transpose()?;
    Policy::store(&mut tx, tenant, policy).await?;
    tx.commit().await?;
    app.upkeep_due.notify_one();
    show_policy(State(app), Query(scope)).await
}
