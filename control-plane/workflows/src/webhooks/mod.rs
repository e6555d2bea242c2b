//! Webhooks: where platform events are posted. Triggers in the catalog queue them, and [`deliver`] posts them.

mod copy;
mod deliveries;
mod send;

use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::{DateTime, Utc};
pub use copy::WebhookCopy;
pub use deliveries::{Delivery, Resend, Resent, list_deliveries, queue_test, retry};
pub use send::deliver;
use serde::{Deserialize, Serialize};
use sqlx::PgExecutor;
use tenantry_api_types::{ids::WebhookId, webhooks::EVENTS};
use tenantry_catalog::{Catalog, Error, Result, input};
use tenantry_identity::signed::SECRET_PREFIX;
use tenantry_settings::web_url;
use tenantry_tenant_schema::{Secret, random_bytes};
use utoipa::ToSchema;
use uuid::Uuid;

const MAX_WEBHOOKS: usize = 20;
const MAX_URL_BYTES: usize = 2000;

/// The sealed part of a webhook.
#[derive(Serialize, Deserialize)]
struct Target {
    url: Secret,
    secret: Secret,
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct Webhook {
    #[serde(skip)]
    id: WebhookId,
    #[serde(skip)]
    sealed: Vec<u8>,
    name: String,
    /// The start of its URL. The rest may hold a token, and is never shown.
    origin: String,
    /// Empty for all of them.
    events: Vec<String>,
    paused: bool,
    created_at: DateTime<Utc>,
    /// Shown once, when it is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    #[sqlx(skip)]
    secret: Option<Secret>,
}

impl Webhook {
    async fn named(db: impl PgExecutor<'_>, name: &str) -> Result<Option<Self>> {
        Ok(sqlx::query_as("SELECT * FROM webhooks WHERE name = lower($1)").bind(name).fetch_optional(db).await?)
    }

    async fn find(db: impl PgExecutor<'_>, name: &str) -> Result<Self> {
        Self::named(db, name).await?.ok_or_else(|| Error::not_found("webhook", name))
    }
}

/// What is absent stays as it is.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct WebhookChange {
    /// A new webhook needs it.
    #[schema(value_type = Option<String>)]
    url: Option<Secret>,
    /// Such as `tenant.created`. Empty for all of them.
    events: Option<Vec<String>>,
    /// Events wait while it is paused.
    paused: Option<bool>,
    /// Sign with a new secret from now on.
    #[serde(default)]
    rotate_secret: bool,
}

fn valid_events(events: &[String]) -> Result<Vec<&'static str>> {
    if let Some(unknown) = events.iter().find(|event| !EVENTS.contains(&event.as_str())) {
        return Err(Error::invalid("bad_event", format!("there is no event {}", input::shown(unknown)))
            .help(format!("choose from {}", EVENTS.join(", "))));
    }
    Ok(EVENTS.into_iter().filter(|known| events.iter().any(|event| event == known)).collect())
}

fn origin_of(url: &Secret) -> Result<String> {
    input::at_most(url.expose().len(), MAX_URL_BYTES, "bytes in a webhook's URL")?;
    let url = web_url(url.expose()).map_err(|problem| Error::invalid("bad_url", problem))?;
    Ok(url.origin().ascii_serialization())
}

pub async fn list(catalog: &Catalog) -> Result<Vec<Webhook>> {
    Ok(sqlx::query_as("SELECT * FROM webhooks ORDER BY name").fetch_all(catalog.db()).await?)
}

/// Creates or changes a webhook. The result has the signing secret only if that is new.
pub async fn set(catalog: &Catalog, name: &str, change: WebhookChange) -> Result<Webhook> {
    let name = input::plain_name("name", name)?;
    let events = change.events.as_deref().map(valid_events).transpose()?;
    let keyring = &catalog.keyring;
    let mut tx = catalog.db().begin().await?;
    // One change at a time. Events are still queued meanwhile.
    sqlx::query("LOCK webhooks IN SHARE ROW EXCLUSIVE MODE").execute(&mut *tx).await?;
    let old = Webhook::named(&mut *tx, &name).await?;
    let id = old.as_ref().map_or_else(|| Uuid::new_v4().into(), |old| old.id);
    let (old_url, old_secret) =
        old.map(|old| keyring.unseal::<Target>(id, &old.sealed)).transpose()?.map(|old| (old.url, old.secret)).unzip();
    let url = change.url.or(old_url).ok_or_else(|| {
        Error::invalid("bad_url", format!("there is no webhook {name} yet, and a new one needs a URL"))
    })?;
    let kept_secret = old_secret.filter(|_| !change.rotate_secret);
    let is_secret_new = kept_secret.is_none();
    let generate = || format!("{SECRET_PREFIX}{}", BASE64_STANDARD.encode(random_bytes::<32>())).into();
    let target = Target { url, secret: kept_secret.unwrap_or_else(generate) };
    let sql = "INSERT INTO webhooks AS w VALUES ($1, $2, $3, $4, coalesce($5, '{}'::text[]), coalesce($6, false))
               ON CONFLICT (id) DO UPDATE SET origin = $3, sealed = $4, events = coalesce($5, w.events), paused = coalesce($6, w.paused)
               RETURNING *";
    let set = sqlx::query_as(sql).bind(id).bind(name).bind(origin_of(&target.url)?).bind(keyring.seal(id, &target));
    let webhook: Webhook = set.bind(events).bind(change.paused).fetch_one(&mut *tx).await?;
    let count: i64 = sqlx::query_scalar("SELECT count(*) FROM webhooks").fetch_one(&mut *tx).await?;
    input::at_most(count, MAX_WEBHOOKS, "webhooks")?;
    tx.commit().await?;
    Ok(Webhook { secret: is_secret_new.then_some(target.secret), ..webhook })
}

pub async fn remove(catalog: &Catalog, name: &str) -> Result<Webhook> {
    let removed = sqlx::query_as("DELETE FROM webhooks WHERE name = lower($1) RETURNING *").bind(name);
    removed.fetch_optional(catalog.db()).await?.ok_or_else(|| Error::not_found("webhook", name))
}
