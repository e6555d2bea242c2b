//! Operators: a kind of account of its own, which is never a member and holds some of the platform's powers.

use aws_lc_rs::constant_time;
use serde::{Deserialize, Serialize};
use sqlx::PgExecutor;
use tenantry_api_types::{
    ids::AccountId,
    operators::{NewOperator, OperatorChange, Power},
    words::word,
};
use tenantry_catalog::{Catalog, Error, Result, Table, audit, input::valid_email, table, token_hash};
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{console_sessions, passwords, totp};
use crate::{context::Identity, sessions::end_views};

pub const TABLE: Table = table!("operators");
const TOKEN_PREFIX: &str = "tno_";

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct Operator {
    #[schema(value_type = Uuid)]
    pub id: AccountId,
    pub email: String,
    #[sqlx(json)]
    pub powers: Vec<Power>,
    pub has_totp: bool,
    /// Shown once, when it is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    #[sqlx(skip)]
    pub token: Option<Secret>,
}

macro_rules! select_operators {
    ($rest:literal) => {
        concat!("SELECT id, email, to_jsonb(powers) AS powers, totp_confirmed AS has_totp FROM operators JOIN accounts USING (id) ", $rest)
    };
}

impl Operator {
    /// The holder of `TENANTRY_ADMIN_TOKEN`, who is not in the catalog.
    pub fn admin() -> Self {
        Self { id: Uuid::nil().into(), email: "admin".into(), powers: vec![Power::All], has_totp: false, token: None }
    }

    pub async fn with_token(identity: &Identity, token: &str) -> Result<Option<Self>> {
        let [given, admin] = [token, identity.admin_token.expose().trim()].map(token_hash);
        if constant_time::verify_slices_are_equal(&given, &admin).is_ok() {
            return Ok(Some(Self::admin()));
        }
        if !token.starts_with(TOKEN_PREFIX) {
            return Ok(None);
        }
        Ok(sqlx::query_as(select_operators!("WHERE token_hash = $1")).bind(given).fetch_optional(identity.db()).await?)
    }

    /// By email or id.
    pub async fn find(db: impl PgExecutor<'_>, name: &str) -> Result<Self> {
        let found =
            sqlx::query_as(select_operators!("WHERE email = $1 OR id::text = $1")).bind(name.trim().to_lowercase());
        found.fetch_optional(db).await?.ok_or_else(|| Error::not_found("operator", name))
    }

    pub fn require(&self, power: Power) -> Result<()> {
        self.require_any(&[power])
    }

    pub fn require_any(&self, powers: &[Power]) -> Result<()> {
        if self.powers.iter().any(|power| *power == Power::All || powers.contains(power)) {
            return Ok(());
        }
        let names: Vec<_> =
            powers.iter().filter(|power| **power != Power::All).chain([&Power::All]).map(word).collect();
        Err(Error::forbidden("missing_power", format!("this needs the power {}", names.join(" or ")))
            .help("an operator with the power all can give it, with `tenantry operator set`"))
    }
}

fn valid_powers(powers: &[Power]) -> Result<Vec<String>> {
    let powers: std::collections::BTreeSet<_> = powers.iter().collect();
    if powers.is_empty() {
        return Err(Error::invalid("no_powers", "an operator needs at least one power").help("add --power"));
    }
    Ok(powers.iter().map(word).collect())
}

fn new_token() -> Secret {
    format!("{TOKEN_PREFIX}{}", Secret::generate().expose()).into()
}

pub async fn list(catalog: &Catalog) -> Result<Vec<Operator>> {
    Ok(sqlx::query_as(select_operators!("ORDER BY email")).fetch_all(catalog.db()).await?)
}

pub async fn add(catalog: &Catalog, new: NewOperator) -> Result<Operator> {
    let email = valid_email(&new.email)?;
    let powers = valid_powers(&new.powers)?;
    let token = new_token();
    let password = passwords::hash_if_any(new.password).await?;
    let sql = "WITH account AS (INSERT INTO accounts (id, password_hash) VALUES (gen_random_uuid(), $4) RETURNING id)
               INSERT INTO operators SELECT id, $1, $2, $3 FROM account";
    sqlx::query(sql)
        .bind(&email)
        .bind(powers)
        .bind(token_hash(token.expose()))
        .bind(password)
        .execute(catalog.db())
        .await?;
    Ok(Operator { token: Some(token), ..Operator::find(catalog.db(), &email).await? })
}

pub async fn update(catalog: &Catalog, name: &str, change: OperatorChange) -> Result<Operator> {
    let powers = change.powers.as_deref().map(valid_powers).transpose()?;
    let token = change.new_token.then(new_token);
    let password = passwords::hash_if_any(change.password).await?;
    let mut tx = catalog.db().begin().await?;
    let Operator { id, email, .. } = Operator::find(&mut *tx, name).await?;
    // First, because a request has one entry for each target, and the trigger's would have only the powers.
    let mut details = serde_json::json!({
        "password_set": password.is_some(),
        "token_replaced": change.new_token,
        "totp_reset": change.reset_totp,
    });
    if let Some(powers) = &powers {
        details["powers"] = serde_json::json!(powers);
    }
    audit::record(&mut *tx, None, &format!("operator:{email}"), details).await?;
    let sql = "WITH account AS (UPDATE accounts SET password_hash = coalesce($4, password_hash) WHERE id = $1)
               UPDATE operators SET powers = coalesce($2, powers), token_hash = coalesce($3, token_hash) WHERE id = $1";
    let hash = token.as_ref().map(|token| token_hash(token.expose()));
    sqlx::query(sql).bind(id).bind(powers).bind(hash).bind(password).execute(&mut *tx).await?;
    if change.reset_totp {
        totp::turn_off(&mut tx, id).await?;
    }
    end_views(&mut *tx, &email).await?;
    console_sessions::end_all(&mut *tx, id).await?;
    let operator = Operator { token, ..Operator::find(&mut *tx, &email).await? };
    tx.commit().await?;
    Ok(operator)
}

pub async fn remove(catalog: &Catalog, name: &str) -> Result<Operator> {
    let mut tx = catalog.db().begin().await?;
    let operator = Operator::find(&mut *tx, name).await?;
    sqlx::query("DELETE FROM accounts WHERE id = $1").bind(operator.id).execute(&mut *tx).await?;
    end_views(&mut *tx, &operator.email).await?;
    tx.commit().await?;
    Ok(operator)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_of_the_powers_is_enough_and_a_refusal_names_them() {
        let operator = Operator { powers: vec![Power::Backups], ..Operator::admin() };
        assert!(operator.require_any(&[Power::Users, Power::Backups]).is_ok());
        assert_eq!(operator.require(Power::Users).unwrap_err().body.message, "this needs the power users or all");
        assert_eq!(operator.require(Power::All).unwrap_err().body.message, "this needs the power all");
        assert!(Operator::admin().require(Power::ViewAs).is_ok());
    }
}
