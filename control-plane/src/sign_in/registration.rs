//! Self-registration: a person asks to join a tenant by its code, and waits for approval.

use std::sync::Arc;

use axum::{extract::State, http::StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tenantry_api_types::people::MemberStatus;
use tenantry_catalog::{
    Error,
    input::{self, valid_email, valid_phone},
};
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{
    attempts::{Attempt, evenly},
    passwords,
};
use crate::{
    api::{Data, Json},
    app::App,
    error::Result,
    people::User,
    route::{Access, Route, route},
    visitor::Visit,
};

const MAX_WAITING: usize = 1000;

pub(super) fn routes() -> Vec<Route> {
    vec![route!(register, Access::Anyone)]
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Registration {
    /// The tenant's code.
    code: String,
    email: String,
    name: String,
    /// Give a phone, a password, or both.
    phone: Option<String>,
    #[schema(value_type = Option<String>)]
    password: Option<Secret>,
    #[schema(value_type = Option<Object>)]
    profile: Option<Map<String, Value>>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Registered {
    status: MemberStatus,
    message: &'static str,
}

/// Ask to join a tenant; the answer is the same whether or not the email is known
#[utoipa::path(post, path = "/auth/v1/register", tag = "anyone", responses((status = ACCEPTED, body = Data<Registered>)))]
async fn register(
    State(app): State<Arc<App>>,
    visit: Visit,
    Json(given): Json<Registration>,
) -> Result<(StatusCode, Data<Registered>)> {
    evenly(apply(&app, &visit, given)).await?;
    Ok((
        StatusCode::ACCEPTED,
        Registered { status: MemberStatus::Pending, message: "You are registered, and awaiting approval." }.into(),
    ))
}

async fn apply(app: &App, visit: &Visit, given: Registration) -> tenantry_catalog::Result<()> {
    let (email, name) = (valid_email(&given.email)?, input::line("a person's name", &given.name, 200)?);
    let (phone, profile) =
        (given.phone.as_deref().map(valid_phone).transpose()?, input::object("a profile", &given.profile)?);
    if phone.is_none() && given.password.is_none() {
        return Err(Error::invalid("no_credentials", "give a password or a phone number, to sign in with"));
    }
    let _attempt = Attempt::begin(app, visit.address, Some(format!("register {email}"))).await?;
    let (hash, mut tx) = (passwords::hash_if_any(given.password).await?, app.db().begin().await?);
    let find = "SELECT id, (SELECT count(*) FROM memberships WHERE tenant_id = t.id AND status = 'pending') FROM tenants t
                WHERE lower(code) = lower($1) AND status = 'active' AND kind = 'organization' AND coalesce(id = $2, true)";
    let found: Option<(Uuid, i64)> =
        sqlx::query_as(find).bind(given.code.trim()).bind(visit.tenant).fetch_optional(&mut *tx).await?;
    let (tenant, waiting) = found.ok_or_else(|| {
        Error::invalid("unknown_code", "no approved tenant has this code").help("ask the tenant for it")
    })?;
    input::at_most(waiting + 1, MAX_WAITING, "people waiting for a tenant's approval")?;
    // What is given never changes an account that exists, and a phone that is someone else's is left out in silence.
    let (user, is_new) = User::ensure(&mut tx, &email).await?;
    if is_new {
        let sql = "UPDATE users SET name = $2, profile = coalesce($3, profile), password_opens = $4, phone_opens = $4,
                       phone = (SELECT $5 WHERE NOT EXISTS (SELECT FROM users WHERE phone = $5)) WHERE id = $1";
        sqlx::query(sql).bind(user).bind(&name).bind(profile).bind(tenant).bind(phone).execute(&mut *tx).await?;
        if let Some(hash) = hash {
            passwords::store(&mut tx, user, &hash).await?;
        }
    }
    let join = "INSERT INTO memberships (tenant_id, user_id, rank, status, known_as) VALUES ($1, $2, 'member', 'pending', $3) ON CONFLICT DO NOTHING";
    sqlx::query(join).bind(tenant).bind(user).bind(name).execute(&mut *tx).await?;
    Ok(tx.commit().await?)
}
