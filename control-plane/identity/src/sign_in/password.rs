//! Signing in with an email and a password.

use serde_json::json;
use sqlx::PgTransaction;
use tenantry_api_types::ids::AccountId;
use tenantry_catalog::{Catalog, Result};
use tenantry_tenant_schema::{Secret, TenantId};

use crate::{accounts::passwords, visitor::Visitor};

/// The rate-limit key for password attempts on this email.
pub fn rate_limit_key(email: &str) -> String {
    format!("password {}", email.trim().to_lowercase())
}

/// Audits a failed sign-in. A tenant's admins see the entry only for their own members.
pub async fn record_failure(catalog: &Catalog, visit: &Visitor, user: Option<AccountId>) -> Result<()> {
    let sql =
        "SELECT audit((SELECT tenant_id FROM memberships WHERE (tenant_id, user_id) = ($1, $2) AND known_as IS NULL),
                            'user:' || coalesce($2::text, 'unknown'), $3)";
    sqlx::query(sql).bind(visit.tenant).bind(user).bind(json!({ "failed": true })).execute(catalog.db()).await?;
    Ok(())
}

/// Returns the user with this email, if there is one. With the right password it also returns a transaction, in which
/// the password cannot change, and the one tenant that the password opens if it is so confined.
pub async fn check_password<'a>(
    catalog: &'a Catalog,
    email: &str,
    password: &Secret,
) -> Result<(Option<AccountId>, Option<(PgTransaction<'a>, Option<TenantId>)>)> {
    let find = sqlx::query_as(
        "SELECT id, password_hash FROM users JOIN accounts USING (id) WHERE email = $1 AND NOT disabled",
    );
    let found: Option<(AccountId, Option<String>)> =
        find.bind(email.trim().to_lowercase()).fetch_optional(catalog.db()).await?;
    let (user, hash) = found.map_or((None, None), |(user, hash)| (Some(user), hash));
    if !passwords::matches(password, hash.clone()).await? {
        return Ok((user, None));
    }
    let mut tx = catalog.db().begin().await?;
    // Recheck under a lock, in case of a reset since. A later reset waits for the lock, then ends this session too.
    let still = "SELECT password_opens FROM users JOIN accounts a USING (id) WHERE id = $1 AND password_hash = $2 FOR NO KEY UPDATE OF a";
    let opens = sqlx::query_scalar(still).bind(user).bind(hash).fetch_optional(&mut *tx).await?;
    Ok((user, opens.map(|opens| (tx, opens))))
}
