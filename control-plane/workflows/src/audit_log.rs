//! Reads the audit log: the catalog's entries, and the data writes that each tenant records in its own storage.

use chrono::{DateTime, Utc};
use serde_json::json;
use tenantry_api_types::{
    audit::{AuditFilter, Entry},
    ids::AccountId,
    paging::Page,
};
use tenantry_catalog::{
    Code, Error, ErrorKind, PageQuery, Result,
    audit::{self, time_of},
};
use tenantry_fleet::{Fleet, clusters, placements::StoredPlacement, tenants};
use tenantry_identity::accounts::users::User;
use tenantry_protocol::AuditEntry;
use tenantry_tenant_schema::{AUDIT_TABLE, TenantId, explain};
use tokio_postgres::{error::SqlState, types::Json};
use uuid::Uuid;

pub async fn list(fleet: &Fleet, filter: &AuditFilter, page: &PageQuery) -> Result<Page<Entry>> {
    let tenant = match &filter.tenant {
        Some(name) => Some(
            tenants::find(fleet.db(), name)
                .await
                .map(|tenant| tenant.id)
                .or_else(|error| name.parse::<Uuid>().map(TenantId::from).or(Err(error)))?,
        ),
        None => None,
    };
    let user = match filter.user.as_ref().map(|name| (name, name.parse::<Uuid>())) {
        Some((name, Err(_))) => Some(User::find(fleet.db(), name).await?.id),
        other => other.and_then(|(_, id)| id.ok()).map(Into::into),
    };
    let entries = if filter.data {
        let tenant =
            tenant.ok_or_else(|| Error::invalid(Code::NoTenant, "each tenant keeps its own writes: name one"))?;
        data_writes(fleet, tenant, user, filter, page).await?
    } else {
        audit::entries(fleet.db(), tenant, user, filter, page).await?
    };
    Ok(page.of(entries, |entry| entry.id.clone()))
}

fn first_id_at(time: DateTime<Utc>) -> Uuid {
    Uuid::from_u128((time.timestamp_millis().clamp(0, (1 << 48) - 1) as u128) << 80)
}

async fn data_writes(
    fleet: &Fleet,
    tenant: TenantId,
    user: Option<AccountId>,
    filter: &AuditFilter,
    page: &PageQuery,
) -> Result<Vec<Entry>> {
    let Some(stored) = StoredPlacement::of_tenant(fleet.db(), tenant).await? else { return Ok(Vec::new()) };
    let cursor = page.cursor_or(Uuid::max())?;
    let from = filter.since.map_or(Uuid::nil(), first_id_at);
    let to = filter.until.map_or(cursor, first_id_at).min(cursor);
    let mut wanted = json!({ "userId": user, "actor": filter.actor, "action": filter.action });
    wanted.as_object_mut().into_iter().for_each(|wanted| wanted.retain(|_, value| !value.is_null()));

    let unreachable = |cause: String| {
        Error::new(ErrorKind::Unavailable, "cluster_unavailable", format!("cannot read the tenant's log: {cause}"))
    };
    let placement = stored.placement();
    let password = stored.passwords(&fleet.catalog.keyring)?.migrator;
    let cluster = clusters::open_for(fleet, stored.cluster_id, tenant, "tenantry audit").await?;
    let session = cluster.migrator(&placement, &password).await.map_err(|error| unreachable(error.to_string()))?;
    let sql = format!(
        "SELECT id, entry FROM {}.{AUDIT_TABLE} WHERE id >= $1 AND id < $2 AND entry @> $3 ORDER BY id DESC LIMIT $4",
        placement.schema
    );
    let rows = match session.query(&sql, &[&from, &to, &wanted, &page.fetch_limit()?]).await {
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
        // A direct login can insert arbitrary rows, so an entry may not parse.
        let Ok(Json(AuditEntry { site_id, actor, user_id, action, target, request_id, home_id, .. })) = row.try_get(1)
        else {
            return blank;
        };
        let details = home_id.map_or(json!({}), |home| json!({ "with_id": home }));
        Entry {
            site_id: site_id.map(Into::into),
            actor,
            user_id: user_id.map(Into::into),
            action,
            target,
            request_id,
            details,
            ..blank
        }
    };
    Ok(rows.iter().map(entry).collect())
}
