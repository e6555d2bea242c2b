//! Tokens that an operator asks for: a tenant's own, a member's, and those with which they view as either.

use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::json;
use sqlx::PgConnection;
use tenantry_api_types::{people::MemberStatus, tenants::Tenant};
use tenantry_catalog::{Catalog, Error, Result, audit, input};
use tenantry_fleet::tenants;
use tenantry_protocol::{Actor, Claims};
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::{
    accounts::{operators::Operator, users::User},
    context::Identity,
    members, sessions, signing, tickets, urls,
};

const HOUR: u32 = 3600;

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewToken {
    /// A slug or an id.
    tenant: String,
    /// A member's email or id. Without it the token has all of the tenant's features, and no user.
    user: Option<String>,
    /// An hour if absent, and at most a year.
    ttl_seconds: Option<u32>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Token {
    #[schema(value_type = String)]
    token: Secret,
    expires_at: DateTime<Utc>,
    /// For view-as: opens the tenant in a browser, once, within a minute.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    url: Option<Secret>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ViewAs {
    /// A member's email or id. Without it, the tenant as a whole.
    user: Option<String>,
    /// It goes into the audit log, where the tenant's admins see it too.
    reason: String,
    /// Allow changes.
    #[serde(default)]
    write: bool,
    /// An hour if absent, and at most.
    ttl_seconds: Option<u32>,
}

fn lifetime(seconds: Option<u32>, most: u32, longest: &str) -> Result<Duration> {
    let seconds = Some(seconds.unwrap_or(HOUR)).filter(|seconds| (1..=most).contains(seconds));
    let refusal = || Error::invalid("bad_ttl", format!("this token lives for at least a second and at most {longest}"));
    seconds.map(|seconds| Duration::from_secs(seconds.into())).ok_or_else(refusal)
}

/// Starts a session that lasts as long as its one token.
async fn session(
    identity: &Identity,
    tx: &mut PgConnection,
    tenant: &Tenant,
    user: Option<&str>,
    operator: Option<&str>,
    lifetime: Duration,
) -> Result<Claims> {
    let mut claims = Claims { sid: Some(Uuid::new_v4()), ..signing::claims(&identity.settings, tenant.id, lifetime) };
    if let Some(user) = user {
        let user = User::find(&mut *tx, user).await?;
        let member =
            members::get(&mut *tx, tenant.id, user.id).await?.ok_or_else(|| Error::not_found("member", &user.email))?;
        if member.status != MemberStatus::Approved || user.disabled {
            return Err(Error::conflict("not_approved", format!("{} may not enter {}", user.email, tenant.slug))
                .help(format!("`tenantry member why {} {}` says why", tenant.slug, user.email)));
        }
        signing::name_member(&mut claims, user.id, tenant.kind, member.rank);
    }
    sessions::start_for_token(
        tx,
        claims.sid.map(Into::into),
        tenant.id,
        claims.sub.map(Into::into),
        operator,
        lifetime,
    )
    .await?;
    Ok(claims)
}

/// Issues a token for a tenant, or for one of its members.
pub async fn issue(identity: &Identity, new: NewToken) -> Result<Token> {
    let lifetime = lifetime(new.ttl_seconds, 366 * 24 * HOUR, "a year")?;
    let mut tx = identity.db().begin().await?;
    let tenant = tenants::find(&mut *tx, &new.tenant).await?;
    tenants::require_ready(&tenant)?;
    let claims = match &new.user {
        Some(user) => session(identity, &mut tx, &tenant, Some(user), None, lifetime).await?,
        None => Claims { jti: Some(Uuid::new_v4()), ..signing::claims(&identity.settings, tenant.id, lifetime) },
    };
    let token = signing::sign(&identity.catalog, &mut tx, &claims).await?;
    tx.commit().await?;
    Ok(Token { token, expires_at: signing::expiry(&claims), url: None })
}

/// Starts an audited view-as session, and returns its token and a one-time browser link.
pub async fn begin(identity: &Identity, operator: Operator, tenant: &str, wish: ViewAs) -> Result<Token> {
    let lifetime = lifetime(wish.ttl_seconds, HOUR, "an hour")?;
    let reason = input::line("the reason", &wish.reason, 500)?;
    let mut tx = identity.db().begin().await?;
    let tenant = tenants::find(&mut *tx, tenant).await?;
    tenants::require_ready(&tenant)?;
    let claims = session(identity, &mut tx, &tenant, wish.user.as_deref(), Some(&operator.email), lifetime).await?;
    let claims = Claims { act: Some(Actor { sub: operator.email }), read_only: !wish.write, ..claims };
    let target = claims.sub.map_or_else(|| format!("tenant:{}", tenant.slug), |user| format!("user:{user}"));
    audit::record(
        &mut *tx,
        Some(tenant.id),
        &target,
        json!({ "reason": reason, "write": wish.write, "session": claims.sid }),
    )
    .await?;
    let token = signing::sign(&identity.catalog, &mut tx, &claims).await?;
    let url = tickets::handover_link(
        &identity.catalog,
        &mut tx,
        &urls::of_tenant(identity, &tenant.slug),
        &claims,
        &token,
        None,
    )
    .await?;
    tx.commit().await?;
    Ok(Token { token, expires_at: signing::expiry(&claims), url: Some(url) })
}

#[derive(Serialize, ToSchema)]
pub struct ViewsEnded {
    ended: u64,
}

/// Ends the operator's view-as sessions in a tenant.
pub async fn end(catalog: &Catalog, operator: Operator, tenant: &str) -> Result<ViewsEnded> {
    let tenant = tenants::find(catalog.db(), tenant).await?;
    Ok(ViewsEnded { ended: sessions::end_views_in(catalog.db(), operator.email, tenant.id).await? })
}

#[derive(sqlx::FromRow)]
pub struct View {
    pub slug: String,
    pub member: Option<String>,
    pub expires_at: DateTime<Utc>,
}

/// Whom an operator is viewing as now.
pub async fn viewing(catalog: &Catalog, operator: &Operator) -> Result<Vec<View>> {
    let sql = "SELECT slug, (SELECT email FROM users WHERE id = user_id) AS member, max(expires_at) AS expires_at
               FROM sessions JOIN tenants t ON t.id = tenant_id WHERE operator = $1 AND expires_at > now()
               GROUP BY slug, user_id ORDER BY 3 DESC LIMIT 5";
    Ok(sqlx::query_as(sql).bind(&operator.email).fetch_all(catalog.db()).await?)
}
