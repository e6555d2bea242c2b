//! Adds entries that no trigger writes, and reads the log.

use chrono::{DateTime, Utc};
use sqlx::{PgExecutor, types::Json};
use tenantry_api_types::{
    audit::{AuditFilter, Entry},
    ids::AccountId,
};
use tenantry_protocol::AuditEntry;
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

use crate::{error::Result, paging::PageQuery};

/// Records what no trigger sees.
pub async fn record(
    db: impl PgExecutor<'_>,
    tenant: Option<TenantId>,
    target: &str,
    details: serde_json::Value,
) -> Result<()> {
    sqlx::query("SELECT audit($1, $2, $3)").bind(tenant).bind(target).bind(details).execute(db).await?;
    Ok(())
}

/// Records each use of a share in the logs of both tenants.
pub async fn record_share_uses(db: impl PgExecutor<'_>, uses: &[AuditEntry]) -> Result<()> {
    let sql = r#"INSERT INTO audit_log (key, at, tenant_id, site_id, actor, user_id, action, target, request_id, details)
                 SELECT id, at, side, "siteId", actor, "userId", 'use_share', 'permission:' || target, "requestId",
                        jsonb_build_object('tenant_id', "tenantId", 'with_id', "homeId")
                 FROM ROWS FROM (jsonb_to_recordset($1) AS (id uuid, "tenantId" uuid, "homeId" uuid, "siteId" uuid, actor text,
                                     "userId" uuid, target text, "requestId" text), unnest($2::timestamptz[]))
                          AS used (id, "tenantId", "homeId", "siteId", actor, "userId", target, "requestId", at),
                      unnest(ARRAY["tenantId", "homeId"]) side
                 ON CONFLICT DO NOTHING"#;
    let times: Vec<_> = uses.iter().map(|entry| time_of(entry.id)).collect();
    sqlx::query(sql).bind(Json(uses)).bind(times).execute(db).await?;
    Ok(())
}

macro_rules! select_entries {
    ($rest:literal) => {
        concat!("SELECT position::text AS id, at, tenant_id, site_id, actor, user_id, action, target, request_id, details FROM audit_log ", $rest)
    };
}

/// All that the catalog's log has by or about one person.
pub async fn of_person(db: impl PgExecutor<'_>, user: AccountId) -> Result<Vec<Entry>> {
    let sql =
        select_entries!("WHERE user_id = $1 OR target IN ('user:' || $1, 'site-access:' || $1) ORDER BY position");
    Ok(sqlx::query_as(sql).bind(user).fetch_all(db).await?)
}

/// The timestamp in a UUIDv7.
pub fn time_of(id: Uuid) -> DateTime<Utc> {
    DateTime::from_timestamp_millis((id.as_u128() >> 80) as i64).unwrap_or_default()
}

/// The rows of one page, newest first. `tenant` and `user` stand for those that the filter names.
pub async fn entries(
    db: impl PgExecutor<'_>,
    tenant: Option<TenantId>,
    user: Option<AccountId>,
    filter: &AuditFilter,
    page: &PageQuery,
) -> Result<Vec<Entry>> {
    let sql = select_entries!("WHERE position < $1 AND ($2::uuid IS NULL OR tenant_id = $2) AND ($3::uuid IS NULL OR user_id = $3 OR target IN ('user:' || $3, 'site-access:' || $3))
               AND ($4::text IS NULL OR actor = $4) AND ($5::text IS NULL OR action = $5)
               AND ($6::timestamptz IS NULL OR at >= $6) AND ($7::timestamptz IS NULL OR at < $7) ORDER BY position DESC LIMIT $8");
    // Planned anew each time, so that it uses the index of whichever filter is given.
    let query =
        sqlx::query_as(sql).persistent(false).bind(page.position()?).bind(tenant).bind(user).bind(&filter.actor);
    Ok(query.bind(&filter.action).bind(filter.since).bind(filter.until).bind(page.fetch_limit()?).fetch_all(db).await?)
}
