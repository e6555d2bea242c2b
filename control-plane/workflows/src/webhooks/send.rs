//! Posts what is due. Each webhook has a task of its own, so a slow receiver delays only itself.

use std::{collections::HashMap, sync::Arc, time::Duration};

use chrono::Utc;
use serde_json::json;
use sqlx::types::Json;
use tenantry_api_types::{ids::WebhookId, webhooks::DeliveryStatus};
use tenantry_catalog::{Catalog, Code, Error, Result, schedules::is_due};
use tenantry_identity::signed::Endpoint;
use tokio::{
    task::{AbortHandle, JoinSet},
    time::{Instant, sleep},
};

use super::{Delivery, Target, deliveries::DeliveryAttempt};
use crate::context::Context;

const HOUR: u64 = 3600;
/// The retry backoff, in seconds. A delivery that fails once more after the last is marked as failed.
const PAUSES: [u64; 10] = [5, 60, 300, 1800, 2 * HOUR, 5 * HOUR, 10 * HOUR, 14 * HOUR, 20 * HOUR, 24 * HOUR];
/// The lease on a delivery. It is longer than a post may take.
const CLAIM: Duration = Duration::from_secs(30);
const KEEP: Duration = Duration::from_secs(30 * 24 * HOUR);

/// Posts the deliveries that are due, until the process ends.
pub async fn deliver(cx: Arc<Context>) {
    let mut tasks = JoinSet::new();
    let mut busy = HashMap::<WebhookId, AbortHandle>::new();
    loop {
        while tasks.try_join_next().is_some() {}
        busy.retain(|_, task| !task.is_finished());
        for (id, sealed) in with_work(&cx.catalog).await.inspect_err(report).unwrap_or_default() {
            let cx = cx.clone();
            let work = async move { drain(&cx.catalog, id, &sealed).await.inspect_err(report) };
            busy.entry(id).or_insert_with(|| tasks.spawn(work));
        }
        sleep(Duration::from_secs(1)).await;
    }
}

fn report(error: &Error) {
    if !error.is(Code::CatalogUnavailable) {
        tracing::error!(%error, "cannot deliver webhooks");
    }
}

/// The webhooks for which something is due. It also trims the log.
async fn with_work(catalog: &Catalog) -> Result<Vec<(WebhookId, Vec<u8>)>> {
    let mut db = catalog.db().acquire().await?;
    if is_due(&mut db, "forget-deliveries", Duration::from_secs(HOUR)).await? {
        sqlx::query("DELETE FROM webhook_deliveries WHERE created_at < now() - $1")
            .bind(KEEP)
            .execute(&mut *db)
            .await?;
    }
    let sql = "SELECT id, sealed FROM webhooks w
               WHERE NOT paused AND EXISTS (SELECT FROM webhook_deliveries WHERE webhook_id = w.id AND due_at <= now())";
    Ok(sqlx::query_as(sql).fetch_all(&mut *db).await?)
}

/// Ends when nothing is due, or when the webhook has been changed.
async fn drain(catalog: &Catalog, webhook: WebhookId, sealed: &[u8]) -> Result<()> {
    let Target { url, secret } = catalog.keyring.unseal(webhook, sealed)?;
    let endpoint = Endpoint::new(url.expose(), &secret);
    // Advancing `due_at` leases the row: if this process dies, another sends it then.
    let sql = "UPDATE webhook_deliveries SET due_at = now() + $3 WHERE id = (
                   SELECT id FROM webhook_deliveries WHERE webhook_id = $1 AND due_at <= now()
                       AND EXISTS (SELECT FROM webhooks WHERE id = $1 AND sealed = $2 AND NOT paused)
                   ORDER BY due_at, position LIMIT 1 FOR UPDATE SKIP LOCKED)
               RETURNING *";
    let claim =
        || sqlx::query_as::<_, Delivery>(sql).bind(webhook).bind(sealed).bind(CLAIM).fetch_optional(catalog.db());
    while let Some(delivery) = claim().await? {
        let body = json!({ "type": delivery.event, "timestamp": delivery.created_at, "data": delivery.data });
        let at = Utc::now();
        let started = Instant::now();
        let answer = match &endpoint {
            Ok(endpoint) => endpoint.post(delivery.id.into(), &body.to_string()).await,
            Err(problem) => Err(problem.clone()),
        };
        let status = answer.as_ref().ok().map(|status| status.as_u16());
        if status == Some(410) {
            tracing::warn!(id = %delivery.id, "a webhook answered 410, and is paused");
            let pause = sqlx::query("UPDATE webhooks SET paused = true WHERE id = $1 AND sealed = $2");
            pause.bind(webhook).bind(sealed).execute(catalog.db()).await?;
        }

        let milliseconds = started.elapsed().as_millis() as u64;
        record(catalog, &delivery, DeliveryAttempt { at, status, error: answer.err(), milliseconds }).await?;
    }
    Ok(())
}

async fn record(catalog: &Catalog, delivery: &Delivery, attempt: DeliveryAttempt) -> Result<()> {
    let (status, pause) = match (attempt.status, PAUSES.get(delivery.failures as usize)) {
        (Some(200..300), _) => (DeliveryStatus::Delivered, None),
        (_, Some(seconds)) => (DeliveryStatus::Pending, Some(Duration::from_secs(*seconds))),
        (_, None) => (DeliveryStatus::Failed, None),
    };
    if status != DeliveryStatus::Delivered {
        tracing::warn!(id = %delivery.id, status = attempt.status, error = attempt.error, "a webhook did not take an event");
        metrics::counter!("tenantry_webhook_failures_total").increment(1);
    }
    let sql = "UPDATE webhook_deliveries SET status = $2, due_at = now() + $3, failures = failures + ($2 <> 'delivered')::int,
                   attempts = CASE WHEN jsonb_array_length(attempts) < 20 THEN attempts ELSE attempts - 0 END || $4
               WHERE id = $1 AND status <> 'delivered'";
    sqlx::query(sql).bind(delivery.id).bind(status).bind(pause).bind(Json([attempt])).execute(catalog.db()).await?;
    Ok(())
}
