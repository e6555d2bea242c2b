//! Secrets that work once, for a while: links in mail, and codes sent to phones. Only their hashes are kept.

use std::time::Duration;

use sqlx::{PgConnection, PgExecutor};
use tenantry_catalog::{Error, Result, token_hash};
use uuid::Uuid;

pub struct Ticket {
    pub user: Uuid,
    /// For an invitation, the tenant.
    pub subject: Option<Uuid>,
}

impl Ticket {
    /// It takes the place of any earlier one for the same thing.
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
    pub async fn holder(db: impl PgExecutor<'_>, purpose: &str, secret: &str) -> Result<Option<Uuid>> {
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
