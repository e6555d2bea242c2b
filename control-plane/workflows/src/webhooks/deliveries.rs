//! The delivery log, test events, and manual retries.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tenantry_api_types::{
    ids::DeliveryId,
    paging::Page,
    webhooks::{DeliveryFilter, DeliveryStatus},
};
use tenantry_catalog::{Catalog, Error, PageQuery, Result, audit};
use utoipa::ToSchema;

use super::Webhook;

#[derive(Serialize, Deserialize, ToSchema)]
pub(super) struct DeliveryAttempt {
    pub at: DateTime<Utc>,
    /// The HTTP status, or null if there was no answer.
    pub status: Option<u16>,
    /// Why there was none.
    pub error: Option<String>,
    pub milliseconds: u64,
}

/// One event for one webhook.
#[derive(Serialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct Delivery {
    /// Sent as `webhook-id`.
    #[schema(value_type = Uuid)]
    pub id: DeliveryId,
    #[serde(skip)]
    position: i64,
    #[serde(skip)]
    pub failures: i32,
    pub event: String,
    #[schema(value_type = Object)]
    pub data: Value,
    status: DeliveryStatus,
    /// The last twenty, oldest first.
    #[sqlx(json)]
    attempts: Vec<DeliveryAttempt>,
    /// When it is tried next.
    due_at: Option<DateTime<Utc>>,
    pub created_at: DateTime<Utc>,
}

pub async fn list_deliveries(
    catalog: &Catalog,
    name: &str,
    filter: DeliveryFilter,
    page: PageQuery,
) -> Result<Page<Delivery>> {
    let sql =
        "SELECT * FROM webhook_deliveries WHERE webhook_id = $1 AND ($2::text IS NULL OR status = $2) AND position < $3
               ORDER BY position DESC LIMIT $4";
    let list = sqlx::query_as(sql).bind(Webhook::find(catalog.db(), name).await?.id).bind(filter.status);
    let deliveries = list.bind(page.position()?).bind(page.fetch_limit()?).fetch_all(catalog.db()).await?;
    Ok(page.of(deliveries, |delivery: &Delivery| delivery.position.to_string()))
}

pub async fn queue_test(catalog: &Catalog, name: &str) -> Result<Delivery> {
    let mut tx = catalog.db().begin().await?;
    let webhook = Webhook::find(&mut *tx, name).await?;
    let sql = "INSERT INTO webhook_deliveries (webhook_id, event, data) VALUES ($1, 'webhook.test', '{}') RETURNING *";
    let delivery: Delivery = sqlx::query_as(sql).bind(webhook.id).fetch_one(&mut *tx).await?;
    audit::record(&mut *tx, None, &format!("webhook:{}", webhook.name), json!({})).await?;
    tx.commit().await?;
    Ok(delivery)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Resend {
    /// One delivery, even if it has arrived. Without it, all that have not.
    #[schema(value_type = Option<Uuid>)]
    delivery: Option<DeliveryId>,
}

#[derive(Serialize, ToSchema)]
pub struct Resent {
    queued: u64,
}

pub async fn retry(catalog: &Catalog, name: &str, Resend { delivery }: Resend) -> Result<Resent> {
    let mut tx = catalog.db().begin().await?;
    let webhook = Webhook::find(&mut *tx, name).await?;
    let sql = "UPDATE webhook_deliveries SET status = 'pending', failures = 0, due_at = now()
               WHERE webhook_id = $1 AND coalesce(id = $2, status <> 'delivered')";
    let queued = sqlx::query(sql).bind(webhook.id).bind(delivery).execute(&mut *tx).await?.rows_affected();
    if let (Some(id), 0) = (delivery, queued) {
        return Err(Error::not_found("delivery", id)
            .in_body()
            .help(format!("`tenantry webhook log {}` shows what there is", webhook.name)));
    }
    audit::record(&mut *tx, None, &format!("webhook:{}", webhook.name), json!({ "queued": queued })).await?;
    tx.commit().await?;
    Ok(Resent { queued })
}
