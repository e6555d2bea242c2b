//! Secrets that work once, for a while: links in mail, and codes sent to phones. Only their hashes are kept.

use std::time::Duration;

use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::ids::AccountId;
use tenantry_catalog::{Catalog, Error, Result, token_hash};
use tenantry_protocol::Claims;
use tenantry_tenant_schema::{Secret, TenantId};
use uuid::Uuid;

const HANDOVER_LIFETIME: Duration = Duration::from_secs(60);
pub(crate) const SWEEP: &str = "DELETE FROM tickets WHERE expires_at < now()";

pub struct Ticket {
    pub user: AccountId,
    /// For an invitation, the tenant.
    pub subject: Option<TenantId>,
}

impl Ticket {
    /// Stores the ticket, replacing any earlier one with the same purpose, user and subject.
    pub async fn issue(&self, tx: &mut PgConnection, purpose: &str, secret: &str, lifetime: Duration) -> Result<()> {
        let old =
            sqlx::query("DELETE FROM tickets WHERE purpose = $1 AND user_id = $2 AND subject IS NOT DISTINCT FROM $3");
        old.bind(purpose).bind(self.user).bind(self.subject).execute(&mut *tx).await?;
        let new = sqlx::query(
            "INSERT INTO tickets (hash, purpose, user_id, subject, expires_at) VALUES ($1, $2, $3, $4, now() + $5)",
        );
        new.bind(token_hash(secret))
            .bind(purpose)
            .bind(self.user)
            .bind(self.subject)
            .bind(lifetime)
            .execute(tx)
            .await?;
        Ok(())
    }

    /// Whose it is, without spending it.
    pub async fn holder(db: impl PgExecutor<'_>, purpose: &str, secret: &str) -> Result<Option<AccountId>> {
        let find =
            sqlx::query_scalar("SELECT user_id FROM tickets WHERE hash = $1 AND purpose = $2 AND expires_at > now()");
        Ok(find.bind(token_hash(secret)).bind(purpose).fetch_optional(db).await?)
    }

    /// It is spent when the transaction commits.
    pub async fn spend(tx: &mut PgConnection, purpose: &str, secret: &str) -> Result<Option<Self>> {
        let spend = sqlx::query_as(
            "DELETE FROM tickets WHERE hash = $1 AND purpose = $2 AND expires_at > now() RETURNING user_id, subject",
        );
        Ok(spend
            .bind(token_hash(secret))
            .bind(purpose)
            .fetch_optional(tx)
            .await?
            .map(|(user, subject)| Self { user, subject }))
    }
}

pub fn dead_link() -> Error {
    Error::invalid("dead_link", "this link has expired, or has been used").help("ask for a new one")
}

/// Revokes a user's phone codes, or with `all` their mailed links too.
pub(crate) async fn revoke_sent(db: impl PgExecutor<'_>, user: AccountId, all: bool) -> Result<()> {
    sqlx::query("DELETE FROM tickets WHERE user_id = $1 AND ($2 OR purpose = 'phone')")
        .bind(user)
        .bind(all)
        .execute(db)
        .await?;
    Ok(())
}

pub(crate) async fn revoke_resets(db: impl PgExecutor<'_>, user: AccountId) -> Result<()> {
    sqlx::query("DELETE FROM tickets WHERE user_id = $1 AND purpose = 'reset'").bind(user).execute(db).await?;
    Ok(())
}

/// A link that sets the cookies at `origin`, which is the address of the token's tenant.
pub async fn handover_link(
    catalog: &Catalog,
    tx: &mut PgConnection,
    origin: &str,
    claims: &Claims,
    token: &Secret,
    refresh: Option<&Secret>,
) -> Result<Secret> {
    let code = Secret::generate();
    let tenant = Uuid::from(claims.tenant_id);
    let insert = sqlx::query(
        "INSERT INTO tickets (hash, purpose, subject, sealed, expires_at) VALUES ($1, 'handover', $2, $3, now() + $4)",
    );
    let sealed = catalog.keyring.seal(tenant, &(token, refresh));
    insert.bind(token_hash(code.expose())).bind(tenant).bind(sealed).bind(HANDOVER_LIFETIME).execute(tx).await?;
    Ok(format!("{origin}/auth/v1/continue?code={}", code.expose()).into())
}

/// The token and the refresh token behind a [`handover_link`].
pub async fn spend_handover(catalog: &Catalog, tenant: TenantId, code: &Secret) -> Result<(Secret, Option<Secret>)> {
    let spend = sqlx::query_scalar(
        "DELETE FROM tickets WHERE hash = $1 AND purpose = 'handover' AND subject = $2 AND expires_at > now() RETURNING sealed",
    );
    let sealed: Option<Vec<u8>> =
        spend.bind(token_hash(code.expose())).bind(tenant).fetch_optional(catalog.db()).await?;
    catalog.keyring.unseal(tenant, &sealed.ok_or_else(dead_link)?)
}
