//! Webhooks, as the catalog's backup carries them. Their deliveries are not in it.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use tenantry_catalog::{Catalog, Result};
use uuid::Uuid;

use super::{Target, Webhook, origin_of};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct WebhookCopy {
    name: String,
    /// Unsealed, since another catalog has other keys. The copy as a whole is encrypted.
    target: Target,
    events: Vec<String>,
    paused: bool,
    created_at: DateTime<Utc>,
}

impl WebhookCopy {
    pub async fn take(catalog: &Catalog, tx: &mut PgConnection) -> Result<Vec<Self>> {
        let copy = |Webhook { id, sealed, name, events, paused, created_at, .. }| {
            Ok(Self { name, target: catalog.keyring.unseal(id, &sealed)?, events, paused, created_at })
        };
        sqlx::query_as("SELECT * FROM webhooks").fetch_all(tx).await?.into_iter().map(copy).collect()
    }

    /// Does nothing if a webhook with this name exists already.
    pub async fn restore(&self, catalog: &Catalog, tx: &mut PgConnection) -> Result<()> {
        let id = Uuid::new_v4();
        sqlx::query("INSERT INTO webhooks VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING")
            .bind(id)
            .bind(&self.name)
            .bind(origin_of(&self.target.url)?)
            .bind(catalog.keyring.seal(id, &self.target))
            .bind(&self.events)
            .bind(self.paused)
            .bind(self.created_at)
            .execute(tx)
            .await?;
        Ok(())
    }
}
