//! Signing in with a code that the platform's webhook sends to a phone.

use std::time::Duration;

use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::ids::AccountId;
use tenantry_catalog::{ErrorKind, Result};
use tenantry_tenant_schema::{TenantId, random_bytes};

use super::entry;
use crate::{attempts::Attempt, channels::Message, context::Identity, messages, tickets::Ticket, visitor::Visitor};

const PURPOSE: &str = "phone";
const LIFETIME: Duration = Duration::from_secs(5 * 60);

/// The user, and the one tenant that their phone opens, if it is so confined.
async fn holder(db: impl PgExecutor<'_>, phone: &str) -> Result<Option<(AccountId, Option<TenantId>)>> {
    Ok(sqlx::query_as("SELECT id, phone_opens FROM users WHERE phone = $1 AND NOT disabled")
        .bind(phone)
        .fetch_optional(db)
        .await?)
}

/// Queues a sign-in code. Also succeeds for a phone that cannot sign in, so as not to reveal accounts.
pub async fn send(identity: &Identity, visit: &Visitor, phone: String) -> Result<()> {
    let _attempt = Attempt::begin(identity, visit.address, Some(format!("send to {phone}"))).await?;
    let mut tx = identity.db().begin().await?;
    let Some((user, opens)) = holder(&mut *tx, &phone).await? else { return Ok(()) };
    let tenant =
        match entry::choose(&mut *tx, user, visit.tenant.map(|tenant| tenant.to_string()).as_deref(), opens).await {
            Err(error) if error.kind == ErrorKind::Forbidden => return Ok(()),
            membership => membership?.slug,
        };
    let code = format!("{:06}", u64::from_le_bytes(random_bytes()) % 1_000_000);
    Ticket { user, subject: None }.issue(&mut tx, PURPOSE, &format!("{phone} {code}"), LIFETIME).await?;
    messages::queue(&identity.catalog, &mut tx, user, &Message::PhoneCode { phone, code, tenant }, LIFETIME).await?;
    Ok(tx.commit().await?)
}

/// Spends the code. Returns the [`holder`] of the phone, and whether the code is theirs.
pub async fn spend_code(
    tx: &mut PgConnection,
    phone: &str,
    code: &str,
) -> Result<(Option<(AccountId, Option<TenantId>)>, bool)> {
    let ticket = Ticket::spend(tx, PURPOSE, &format!("{phone} {}", code.trim())).await?;
    let holder = holder(tx, phone).await?;
    Ok((holder, holder.zip(ticket).is_some_and(|((user, _), ticket)| ticket.user == user)))
}
