//! An account that someone has registered under an email which nobody has confirmed. Its password, phone and TOTP may
//! be a stranger's, so the first mailed link that sets a password takes it over, and says beforehand what that does.

use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::ids::AccountId;
use tenantry_catalog::{Catalog, Error, Result, audit};

use super::{passwords, totp};
use crate::{attempts::CHEAP, tickets::Ticket};

#[derive(sqlx::FromRow)]
pub struct Unconfirmed {
    has_password: bool,
    has_phone: bool,
    pub has_totp: bool,
}

impl Unconfirmed {
    async fn of(db: impl PgExecutor<'_>, user: AccountId) -> Result<Option<Self>> {
        let sql = "SELECT password_hash IS NOT NULL AS has_password, phone IS NOT NULL AND phone_opens IS NOT NULL AS has_phone,
                          totp_confirmed AS has_totp
                   FROM users JOIN accounts USING (id) WHERE id = $1 AND password_opens IS NOT NULL";
        Ok(sqlx::query_as(sql).bind(user).fetch_optional(db).await?)
    }

    /// The account that a mailed link belongs to, if it is unconfirmed.
    pub async fn behind_link(catalog: &Catalog, purpose: &str, token: &str) -> Result<Option<Self>> {
        let _turn = CHEAP.turn().await?;
        match Ticket::holder(catalog.db(), purpose, token).await? {
            Some(user) => Self::of(catalog.db(), user).await,
            None => Ok(None),
        }
    }

    pub fn warning(&self) -> String {
        let sentences = [
            (true, "This email was used to register, and choosing a password confirms that it is yours."),
            (
                self.has_password,
                "That replaces the password from the registration, and ends its sessions. You may choose the same again.",
            ),
            (self.has_phone, "The phone number from the registration is removed."),
            (self.has_totp, "Two-step verification stays on, unless you turn it off with this link."),
        ];
        sentences.iter().filter_map(|(applies, sentence)| applies.then_some(*sentence)).collect::<Vec<_>>().join(" ")
    }

    /// The warning for a mail, or nothing.
    pub async fn paragraph(db: impl PgExecutor<'_>, user: AccountId) -> Result<String> {
        Ok(Self::of(db, user).await?.map(|unconfirmed| unconfirmed.warning() + "\n\n").unwrap_or_default())
    }
}

/// Sets the password of whoever holds a mailed link. Only an unconfirmed account's TOTP can be turned off with it.
pub(crate) async fn set_password(tx: &mut PgConnection, user: AccountId, hash: &str, reset_totp: bool) -> Result<()> {
    if reset_totp {
        Unconfirmed::of(&mut *tx, user).await?.ok_or_else(|| {
            Error::forbidden("totp_stays", "a link cannot turn this account's TOTP off")
                .help("sign in with a recovery code, or ask the platform's operator")
        })?;
        totp::turn_off(tx, user).await?;
    }
    let details = serde_json::json!({ "password_set": true, "totp_reset": reset_totp });
    audit::record(&mut *tx, None, &format!("user:{user}"), details).await?;
    passwords::replace(tx, user, hash).await
}
