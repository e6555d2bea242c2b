//! How a step of a shipment reaches the other company, with no transaction that spans two databases.
//!
//! 1. The step and its message commit together, in the sender's database.
//! 2. The recipient applies the message in one transaction, only if its shipment is at the step before.
//! 3. The message is deleted.
//!
//! After a crash at any point the message is still there or has been applied, and applying it twice changes nothing.
//! Order does not matter either: a shipment's next message is written only after its last one has been applied.

use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;
use tenantry_router::{
    Tenancy, TenantId,
    tokio_postgres::{Transaction, types::Json},
};
use uuid::Uuid;

use crate::{
    error::Result,
    goods::{COLUMNS, Paper},
};

const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Deserialize)]
struct Message {
    id: Uuid,
    code: String,
    status: String,
    reason: Option<String>,
    sender_name: String,
    lines: Value,
}

/// Reports the shipment as it is now.
pub(crate) async fn queue(tx: &Transaction<'_>, shipment: Uuid, sender_name: &str) -> Result<()> {
    let sql = "INSERT INTO outbox (recipient_id, shipment_id, message)
               SELECT partner_id, id, jsonb_build_object(
                   'id', id, 'code', code, 'status', status, 'reason', reason, 'sender_name', $2::text,
                   'lines', ARRAY(SELECT l FROM lines l WHERE shipment_id = s.id AND s.status = 'pending' ORDER BY id))
               FROM shipments s WHERE id = $1";
    tx.execute(sql, &[&shipment, &sender_name]).await?;
    Ok(())
}

/// Finds what a crash or an absent recipient has left behind: at the start, and then once a minute.
pub async fn sweep_outboxes(tenancy: Tenancy) {
    loop {
        match tenancy.tenant_ids().await {
            Ok(tenants) => {
                for tenant in tenants {
                    deliver(tenancy.clone(), tenant).await;
                }
            }
            Err(error) => tracing::warn!(%error, "cannot list the companies"),
        }
        tokio::time::sleep(SWEEP_INTERVAL).await;
    }
}

/// Empties one company's outbox as far as it can. Several may do so at once.
pub(crate) async fn deliver(tenancy: Tenancy, sender: TenantId) {
    let read = async || -> Result<_> {
        Ok(tenancy.open(sender).await?.query("SELECT id, recipient_id, message FROM outbox ORDER BY id", &[]).await?)
    };
    let rows = read().await.inspect_err(|error| tracing::warn!(%sender, ?error, "cannot read an outbox"));
    for row in rows.unwrap_or_default() {
        let (id, recipient): (i64, Uuid) = (row.get(0), row.get(1));
        // Each connection is dropped before the next is opened.
        let handed_over: Result<_> = async {
            let mut db = tenancy.open(recipient.into()).await?;
            let tx = db.transaction().await?;
            receive(&tx, sender.into(), row.try_get::<_, Json<Message>>(2)?.0).await?;
            tx.commit().await?;
            drop(db);
            Ok(tenancy.open(sender).await?.execute("DELETE FROM outbox WHERE id = $1", &[&id]).await?)
        }
        .await;
        if let Err(error) = handed_over {
            tracing::warn!(%sender, %recipient, ?error, "a message stays in the outbox");
        }
    }
}

async fn receive(tx: &Transaction<'_>, sender: Uuid, message: Message) -> Result<()> {
    let Message { id, code, status, reason, sender_name, lines } = message;
    if status == "pending" {
        let sql = format!(
            "WITH shipment AS (INSERT INTO shipments (id, code, direction, partner_id, partner_name, status)
                               VALUES ($1, $2, 'incoming', $3, $4, 'pending') ON CONFLICT DO NOTHING RETURNING id)
             INSERT INTO lines (shipment_id, {COLUMNS}) SELECT s.id, {COLUMNS} FROM shipment s, jsonb_populate_recordset(NULL::lines, $5)"
        );
        tx.execute(&sql, &[&id, &code, &sender, &sender_name, &lines]).await?;
        return Ok(());
    }
    let before = if status == "completed" { "accepted" } else { "pending" };
    // With no caller there are no sites, and the policy would hide all stock. The shipment's own is opened until the commit.
    let sql = "UPDATE shipments SET status = $3, reason = $4 WHERE id = $1 AND partner_id = $2 AND status = $5
               RETURNING site_id, set_config('app.site_ids', ARRAY[site_id]::text, true)";
    let Some(shipment) = tx.query_opt(sql, &[&id, &sender, &status, &reason, &before]).await? else { return Ok(()) };
    match status.as_str() {
        "completed" => Paper::Shipment(id).stock(tx, shipment.try_get(0)?, Some(&code)).await,
        "rejected" => Paper::Shipment(id).release(tx).await,
        _ => Ok(()),
    }
}
