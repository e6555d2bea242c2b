//! Self-registration: a person asks to join a tenant by its code, and waits for approval.

use serde::Deserialize;
use serde_json::{Map, Value};
use tenantry_catalog::{
    Error, Result,
    input::{self, valid_email, valid_phone},
};
use tenantry_tenant_schema::{Secret, TenantId};
use utoipa::ToSchema;

use crate::{
    accounts::{
        passwords,
        users::{self, User},
    },
    attempts::Attempt,
    context::Identity,
    members,
    visitor::Visitor,
};

const MAX_WAITING: usize = 1000;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Registration {
    /// The tenant's code.
    pub code: String,
    pub email: String,
    pub name: String,
    /// Give a phone, a password, or both.
    pub phone: Option<String>,
    #[schema(value_type = Option<String>)]
    pub password: Option<Secret>,
    #[schema(value_type = Option<Object>)]
    pub profile: Option<Map<String, Value>>,
}

pub async fn register(identity: &Identity, visit: &Visitor, given: Registration) -> Result<()> {
    let email = valid_email(&given.email)?;
    let name = input::line("a person's name", &given.name, 200)?;
    let phone = given.phone.as_deref().map(valid_phone).transpose()?;
    let profile = input::object("a profile", &given.profile)?;
    if phone.is_none() && given.password.is_none() {
        return Err(Error::invalid("no_credentials", "give a password or a phone number, to sign in with"));
    }
    let _attempt = Attempt::begin(identity, visit.address, Some(format!("register {email}"))).await?;
    let hash = passwords::hash_if_any(given.password).await?;
    let mut tx = identity.db().begin().await?;
    let find = "SELECT id, (SELECT count(*) FROM memberships WHERE tenant_id = t.id AND status = 'pending') FROM tenants t
                WHERE lower(code) = lower($1) AND status = 'active' AND kind = 'organization' AND coalesce(id = $2, true)";
    let found: Option<(TenantId, i64)> =
        sqlx::query_as(find).bind(given.code.trim()).bind(visit.tenant).fetch_optional(&mut *tx).await?;
    let (tenant, waiting) = found.ok_or_else(|| {
        Error::invalid("unknown_code", "no approved tenant has this code").help("ask the tenant for it")
    })?;
    input::at_most(waiting + 1, MAX_WAITING, "people waiting for a tenant's approval")?;
    // What is given never changes an account that exists, and a phone that is someone else's is left out in silence.
    let (user, is_new) = User::ensure(&mut tx, &email).await?;
    if is_new {
        users::set_registered(&mut *tx, user, &name, profile, tenant, phone).await?;
        if let Some(hash) = hash {
            passwords::store(&mut tx, user, &hash).await?;
        }
    }
    members::ask_to_join(&mut *tx, tenant, user, name).await?;
    Ok(tx.commit().await?)
}
