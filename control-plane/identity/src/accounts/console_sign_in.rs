//! How an operator gets into the console: by password and TOTP, which is set up at the first sign-in, or by a link.

use std::net::IpAddr;

use serde_json::json;
use sqlx::PgConnection;
use tenantry_api_types::ids::AccountId;
use tenantry_catalog::{Error, ErrorKind, Result, audit};
use tenantry_tenant_schema::Secret;

use super::{
    console_sessions::{self, Stage},
    operators::Operator,
    passwords,
    totp::{self, TotpSetup},
};
use crate::{attempts::Attempt, context::Identity};

/// One request of a browser. The methods that start a session return what its cookie holds.
pub struct ConsoleSignIn<'a> {
    pub identity: &'a Identity,
    pub address: Option<IpAddr>,
    pub request_id: Option<&'a str>,
    /// Who is signed in already.
    pub operator: Option<&'a Operator>,
}

impl ConsoleSignIn<'_> {
    /// An operator who has no TOTP yet gets a session in which they can only set it up.
    pub async fn with_password(&self, email: &str, password: &Secret, code: Option<&str>) -> Result<Secret> {
        let identity = self.identity;
        let attempt = self.attempt(email).await?;
        let proof = async {
            let id = self.check_password(email, password).await?;
            let mut tx = identity.db().begin().await?;
            totp::require(&identity.catalog, &mut tx, id, code).await.map(|()| (id, tx))
        };
        let (id, mut tx) = self.record_refusal(email, "console_sign_in", proof.await).await?;
        let operator = Operator::find(&mut *tx, email).await?;
        if !operator.has_totp {
            console_sessions::end_all(&mut *tx, id).await?;
            totp::begin(identity, &mut tx, id, email).await?;
        }
        let stage = if operator.has_totp { Stage::Open } else { Stage::Enrolling };
        let secret = self.start(&mut tx, &operator, stage, "console_sign_in").await?;
        tx.commit().await?;
        attempt.succeed(&identity.catalog).await.map(|()| secret)
    }

    /// `None` if the link is used or too old.
    pub async fn with_link(&self, code: &str) -> Result<Option<Secret>> {
        let Some(operator) = console_sessions::redeem(self.identity, code).await? else { return Ok(None) };
        self.start(&mut *self.identity.db().acquire().await?, &operator, Stage::Open, "console_follow_link")
            .await
            .map(Some)
    }

    pub async fn waiting_totp(&self, operator: &Operator) -> Result<TotpSetup> {
        totp::waiting(self.identity, &mut *self.identity.db().acquire().await?, operator.id, &operator.email).await
    }

    /// Also returns the recovery codes.
    pub async fn confirm_totp(&self, operator: &Operator, code: &Secret) -> Result<(Secret, Vec<String>)> {
        let attempt = self.attempt(&operator.email).await?;
        let proof = async {
            let mut tx = self.identity.db().begin().await?;
            totp::confirm(&self.identity.catalog, &mut tx, operator.id, code.expose()).await.map(|codes| (codes, tx))
        };
        let (codes, mut tx) = self.record_refusal(&operator.email, "console_confirm_totp", proof.await).await?;
        console_sessions::end_all(&mut *tx, operator.id).await?;
        let secret = self.start(&mut tx, operator, Stage::Open, "console_confirm_totp").await?;
        tx.commit().await?;
        attempt.succeed(&self.identity.catalog).await.map(|()| (secret, codes))
    }

    /// Their other sessions end.
    pub async fn change_password(&self, operator: &Operator, old: &Secret, new: Secret) -> Result<Secret> {
        let attempt = self.attempt(&operator.email).await?;
        let proof = self.check_password(&operator.email, old).await;
        self.record_refusal(&operator.email, "console_change_password", proof).await?;
        attempt.succeed(&self.identity.catalog).await?;
        let hash = passwords::hash(new).await?;
        let mut tx = self.identity.db().begin().await?;
        passwords::store(&mut tx, operator.id, &hash).await?;
        console_sessions::end_all(&mut *tx, operator.id).await?;
        let secret = self.start(&mut tx, operator, Stage::Open, "console_change_password").await?;
        tx.commit().await?;
        Ok(secret)
    }

    async fn attempt(&self, email: &str) -> Result<Attempt> {
        Attempt::begin(self.identity, self.address, Some(format!("operator {email}"))).await
    }

    /// The operator's id, if the password is theirs.
    async fn check_password(&self, email: &str, password: &Secret) -> Result<AccountId> {
        let sql = "SELECT id, password_hash FROM operators JOIN accounts USING (id) WHERE email = $1";
        let found: Option<(AccountId, Option<String>)> =
            sqlx::query_as(sql).bind(email).fetch_optional(self.identity.db()).await?;
        let (id, hash) = found.unzip();
        let is_right = passwords::matches(password, hash.flatten()).await?;
        id.filter(|_| is_right).ok_or_else(|| {
            Error::new(ErrorKind::Unauthenticated, "wrong_password", "the email or the password is wrong")
        })
    }

    /// Audits an attempt that failed on its password or code. No transaction may be open.
    async fn record_refusal<T>(&self, email: &str, action: &str, result: Result<T>) -> Result<T> {
        let Some(error) = result.as_ref().err().filter(|error| error.kind == ErrorKind::Unauthenticated) else {
            return result;
        };
        // What was typed is kept only if it is an operator's email, since it may be a password.
        let sql = "SELECT audit(NULL, 'operator:' || coalesce((SELECT email FROM operators WHERE email = $1), 'unknown'), $2)";
        let record = sqlx::query(sql).bind(email).bind(json!({ "failed": true, "reason": error.body.code }));
        let actor =
            self.operator.map_or_else(|| "anonymous".to_owned(), |operator| format!("operator:{}", operator.email));
        audit::Request::new(self.request_id, &actor, action).scope(record.execute(self.identity.db())).await?;
        result
    }

    /// Starts a session, and records why.
    async fn start(&self, tx: &mut PgConnection, who: &Operator, stage: Stage, action: &str) -> Result<Secret> {
        let secret = console_sessions::begin(self.identity, &mut *tx, who.id, stage).await?;
        let name = format!("operator:{}", who.email);
        let record = async {
            audit::set_audit_context(tx).await?;
            audit::record(&mut *tx, None, &name, json!({})).await
        };
        audit::Request::new(self.request_id, &name, action).scope(record).await.map(|()| secret)
    }
}
