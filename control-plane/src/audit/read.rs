//! Reading the log: the catalog's part, and the part that each tenant keeps with its data.

use chrono::{DateTime, Utc};
use serde_json::json;
use sqlx::PgExecutor;
use tenantry_api_types::{
    audit::{AuditFilter, Entry},
    paging::Page,
};
use tenantry_router::internal::AuditEntry;
use tenantry_tenant_schema::{AUDIT_TABLE, explain};
use tokio_postgres::{error::SqlState, types::Json};
use uuid::Uuid;

use crate::{
    api::PageQuery,
    app::App,
    clusters,
    error::{ApiError, Result},
    people::User,
    placements::StoredPlacement,
    tenants,
};

macro_rules! select_entries {
    ($rest:literal) => {
        concat!("SELECT position::text AS id, at, tenant_id, site_id, actor, user_id, action, target, request_id, details FROM audit_log ", $rest)
    };
}

pub async fn list(app: &App, filter: &AuditFilter, page: &PageQuery) -> Result<Page<Entry>> {
    let tenant = match &filter.tenant {
        Some(name) => Some(
            tenants::find(app.db(), name).await.map(|tenant| tenant.id).or_else(|error| name.parse().or(Err(error)))?,
        ),
        None => None,
    };
    let user = match filter.user.as_ref().map(|name| (name, name.parse::<Uuid>())) {
        Some((name, Err(_))) => Some(User::find(app.db(), name).await?.id),
        other => other.and_then(|(_, id)| id.ok()),
    };
    let entries = if filter.data {
        let tenant =
            tenant.ok_or_else(|| ApiError::invalid("no_tenant", "each tenant keeps its own writes: name one"))?;
        data_writes(app, tenant, user, filter, page).await?
    } else {
        let sql = select_entries!(
            "WHERE position < $1 AND ($2::uuid IS NULL OR tenant_id = $2) AND ($3::uuid IS NULL OR user_id = $3 OR target IN ('user:' || $3, 'site-access:' || $3))
               AND ($4::text IS NULL OR actor = $4) AND ($5::text IS NULL OR action = $5)
               AND ($6::timestamptz IS NULL OR at >= $6) AND ($7::timestamptz IS NULL OR at < $7) ORDER BY position DESC LIMIT $8"
        );
        // Planned anew each time, so that it uses the index of whichever filter is given.
        let query =
            sqlx::query_as(sql).persistent(false).bind(page.position()?).bind(tenant).bind(user).bind(&filter.actor);
        query.bind(&filter.action).bind(filter.since).bind(filter.until).bind(page.fetch()?).fetch_all(app.db()).await?
    };
    Ok(page.of(entries, |entry| entry.id.clone()))
}

/// All that the catalog's log has by or about one person.
pub async fn of_person(db: impl PgExecutor<'_>, user: Uuid) -> Result<Vec<Entry>> {
    let sql =
        select_entries!("WHERE user_id = $1 OR target IN ('user:' || $1, 'site-access:' || $1) ORDER BY position");
    Ok(sqlx::query_as(sql).bind(user).fetch_all(db).await?)
}

pub(super) fn time_of(id: Uuid) -> DateTime<Utc> {
    DateTime::from_timestamp_millis((id.as_u128() >> 80) as i64).unwrap_or_default()
}

fn first_id_at(time: DateTime<Utc>) -> Uuid {
    Uuid::from_u128((time.timestamp_millis().clamp(0, (1 << 48) - 1) as u128) << 80)
}

async fn data_writes(
    app: &App,
    tenant: Uuid,
    user: Option<Uuid>,
    filter: &AuditFilter,
    page: &PageQuery,
) -> Result<Vec<Entry>> {
    let Some(stored) = StoredPlacement::of_tenant(app.db(), tenant).await? else { return Ok(Vec::new()) };
    let cursor = page.cursor_or(Uuid::max())?;
    let (from, to) =
        (filter.since.map_or(Uuid::nil(), first_id_at), filter.until.map_or(cursor, first_id_at).min(cursor));
    let mut wanted = json!({ "userId": user, "actor": filter.actor, "action": filter.action });
    wanted.as_object_mut().into_iter().for_each(|wanted| wanted.retain(|_, value| !value.is_null()));

    let unreachable = |cause: String| {
        ApiError::new(
            axum::http::StatusCode::SERVICE_UNAVAILABLE,
            "cluster_unavailable",
            format!("cannot read the tenant's log: {cause}"),
        )
    };
    let (placement, password) = (stored.placement(), stored.passwords(&app.catalog.keyring)?.migrator);
    let cluster = clusters::open_for(app, stored.cluster_id, tenant, "tenantry audit").await?;
    let session = cluster.migrator(&placement, &password).await.map_err(|error| unreachable(error.to_string()))?;
    let sql = format!(
        "SELECT id, entry FROM {}.{AUDIT_TABLE} WHERE id >= $1 AND id < $2 AND entry @> $3 ORDER BY id DESC LIMIT $4",
        placement.schema
    );
    let rows = match session.query(&sql, &[&from, &to, &wanted, &page.fetch()?]).await {
        Err(error) if error.code() == Some(&SqlState::UNDEFINED_TABLE) => Vec::new(),
        rows => rows.map_err(|error| unreachable(explain(&error)))?,
    };
    let entry = |row: &tokio_postgres::Row| {
        let id: Uuid = row.try_get(0).unwrap_or_default();
        let blank = Entry {
            id: id.to_string(),
            at: time_of(id),
            tenant_id: Some(tenant),
            site_id: None,
            actor: "unknown".into(),
            user_id: None,
            action: "unknown".into(),
            target: String::new(),
            request_id: String::new(),
            details: json!({}),
        };
        // A direct login can add any row.
        let Ok(Json(AuditEntry { site_id, actor, user_id, action, target, request_id, home_id, .. })) = row.try_get(1)
        else {
            return blank;
        };
        let details = home_id.map_or(json!({}), |home| json!({ "with_id": home }));
        Entry { site_id, actor, user_id, action, target, request_id, details, ..blank }
    };
    Ok(rows.iter().map(entry).collect())
}
