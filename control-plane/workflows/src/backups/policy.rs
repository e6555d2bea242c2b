//! When backups are taken and how many are kept, for the fleet or for one tenant.

use chrono::Utc;
use chrono_tz::Tz;
use croner::Cron;
use serde::Deserialize;
use sqlx::{PgExecutor, types::Json as Jsonb};
use tenantry_api_types::backups::{Policy, PolicyChange, PolicyView};
use tenantry_catalog::{Catalog, Error, Result};
use tenantry_fleet::tenants;
use tenantry_tenant_schema::TenantId;
use utoipa::IntoParams;

use super::timetable::Timetable;
use crate::context::Context;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Scope {
    /// A slug or an id. The fleet if absent.
    tenant: Option<String>,
}

impl Scope {
    async fn tenant(&self, catalog: &Catalog) -> Result<Option<TenantId>> {
        let Some(name) = &self.tenant else { return Ok(None) };
        Ok(Some(tenants::find(catalog.db(), name).await?.id))
    }
}

/// The policy in effect for the fleet or one tenant, with its next scheduled time.
pub async fn policy_view(cx: &Context, scope: Scope) -> Result<PolicyView> {
    let policy = policy_of(cx.db(), scope.tenant(&cx.catalog).await?).await?;
    Ok(PolicyView { next_at: Timetable::first_after(&policy, Utc::now()), has_store: cx.stores.are_set(), policy })
}

pub async fn change_policy(cx: &Context, scope: Scope, change: PolicyChange) -> Result<PolicyView> {
    let tenant = scope.tenant(&cx.catalog).await?;
    let mut tx = cx.db().begin().await?;
    let old = if change.reset && tenant.is_none() {
        Policy::default()
    } else {
        policy_of(&mut *tx, tenant.filter(|_| !change.reset)).await?
    };
    let only_resets = change == PolicyChange { reset: true, ..PolicyChange::default() };
    let policy = (!only_resets).then(|| changed_policy(change, old)).transpose()?;
    tenants::set_backup_policy(&mut tx, tenant, policy).await?;
    tx.commit().await?;
    cx.catalog.upkeep_due.notify_one();
    policy_view(cx, scope).await
}

/// The tenant's own if it has one, and otherwise the fleet's.
pub(crate) async fn policy_of(db: impl PgExecutor<'_>, tenant: Option<TenantId>) -> Result<Policy> {
    let sql = "SELECT coalesce((SELECT backup_policy FROM tenants WHERE id = $1), backup_policy) FROM platform";
    let policy: Option<Jsonb<Policy>> = sqlx::query_scalar(sql).bind(tenant).fetch_one(db).await?;
    Ok(policy.map(|policy| policy.0).unwrap_or_default())
}

/// Applies `change` to `old`, and validates the result.
pub(crate) fn changed_policy(change: PolicyChange, old: Policy) -> Result<Policy> {
    let policy = Policy {
        cron: change.cron.map_or(old.cron, |cron| (!cron.eq_ignore_ascii_case("off")).then(|| cron.trim().to_owned())),
        time_zone: change.time_zone.unwrap_or(old.time_zone),
        keep_hours: change.keep_hours.unwrap_or(old.keep_hours),
        keep_daily: change.keep_daily.unwrap_or(old.keep_daily),
        keep_weekly: change.keep_weekly.unwrap_or(old.keep_weekly),
        keep_monthly: change.keep_monthly.unwrap_or(old.keep_monthly),
    };
    if policy.time_zone.parse::<Tz>().is_err() {
        return Err(
            Error::invalid("bad_time_zone", "there is no such time zone").help("write one such as UTC or Europe/Riga")
        );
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
    Err(Error::invalid("bad_cron", format!("the schedule is not usable: {problem}"))
        .help("write five fields in quotes, such as '0 2 * * *', or six with seconds first"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_keeps_what_it_leaves_out_and_refuses_a_schedule_that_never_comes() {
        let with_cron = |cron: &str| {
            changed_policy(PolicyChange { cron: Some(cron.into()), ..PolicyChange::default() }, Policy::default())
        };
        assert_eq!(with_cron("OFF").unwrap(), Policy { cron: None, ..Policy::default() });
        assert_eq!(with_cron("0 0 30 2 *").unwrap_err().body.code, "bad_cron");
    }
}
