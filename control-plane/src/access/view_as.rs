//! Tokens that an operator asks for: a tenant's own, a member's, and those with which they view as either.

use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::json;
use sqlx::PgConnection;
use tenantry_api_types::{people::MemberStatus, tenants::Tenant};
use tenantry_catalog::{Error, Result, audit, input};
use tenantry_fleet::tenants;
use tenantry_protocol::{Actor, Claims};
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::{
    app::App,
    operators::Operator,
    people::{User, members},
    routing::signing,
    sign_in::{handover, urls},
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
    app: &App,
    tx: &mut PgConnection,
    tenant: &Tenant,
    user: Option<&str>,
    operator: Option<&str>,
    lifetime: Duration,
) -> Result<Claims> {
    let mut claims = Claims { sid: Some(Uuid::new_v4()), ..signing::claims(app, tenant.id, lifetime) };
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
    let sql = "INSERT INTO sessions (id, tenant_id, user_id, operator, confined, expires_at) VALUES ($1, $2, $3, $4, true, now() + $5)";
    sqlx::query(sql)
        .bind(claims.sid)
        .bind(tenant.id)
        .bind(claims.sub)
        .bind(operator)
        .bind(lifetime)
        .execute(tx)
        .await?;
    Ok(claims)
}

pub async fn issue(app: &App, new: NewToken) -> Result<Token> {
    let lifetime = lifetime(new.ttl_seconds, 366 * 24 * HOUR, "a year")?;
    let mut tx = app.db().begin().await?;
    let tenant = tenants::find(&mut *tx, &new.tenant).await?;
    tenants::require_ready(&tenant)?;
    let claims = match &new.user {
        Some(user) => session(&app, &mut tx, &tenant, Some(user), None, lifetime).await?,
        None => Claims { jti: Some(Uuid::new_v4()), ..signing::claims(&app, tenant.id, lifetime) },
    };
    let token = signing::sign(&app, &mut tx, &claims).await?;
    tx.commit().await?;
    Ok(Token { token, expires_at: signing::expiry(&claims), url: None })
}

pub async fn begin(app: &App, operator: Operator, tenant: &str, wish: ViewAs) -> Result<Token> {
    let (lifetime, reason) =
        (lifetime(wish.ttl_seconds, HOUR, "an hour")?, input::line("the reason", &wish.reason, 500)?);
    let mut tx = app.db().begin().await?;
    let tenant = tenants::find(&mut *tx, &tenant).await?;
    tenants::require_ready(&tenant)?;
    let claims = session(&app, &mut tx, &tenant, wish.user.as_deref(), Some(&operator.email), lifetime).await?;
    let claims = Claims { act: Some(Actor { sub: operator.email }), read_only: !wish.write, ..claims };
    let target = claims.sub.map_or_else(|| format!("tenant:{}", tenant.slug), |user| format!("user:{user}"));
    audit::record(
        &mut *tx,
        Some(tenant.id),
        &target,
        json!({ "reason": reason, "write": wish.write, "session": claims.sid }),
    )
    .await?;
    let token = signing::sign(&app, &mut tx, &claims).await?;
    let url = handover::link(&app, &mut tx, &urls::of_tenant(&app, &tenant.slug), &claims, &token, None).await?;
    tx.commit().await?;
    Ok(Token { token, expires_at: signing::expiry(&claims), url: Some(url) })
}

#[derive(Serialize, ToSchema)]
pub struct ViewsEnded {
    ended: u64,
}

pub async fn end(app: &App, operator: Operator, tenant: &str) -> Result<ViewsEnded> {
    let tenant = tenants::find(app.db(), &tenant).await?;
    let end = sqlx::query("DELETE FROM sessions WHERE operator = $1 AND tenant_id = $2").bind(operator.email);
    Ok(ViewsEnded { ended: end.bind(tenant.id).execute(app.db()).await?.rows_affected() })
}

#[derive(sqlx::FromRow)]
pub struct View {
    pub slug: String,
    pub member: Option<String>,
    pub expires_at: DateTime<Utc>,
}

/// Whom an operator is viewing as now.
pub async fn viewing(app: &App, operator: &Operator) -> Result<Vec<View>> {
    let sql = "SELECT slug, (SELECT email FROM users WHERE id = user_id) AS member, max(expires_at) AS expires_at
               FROM sessions JOIN tenants t ON t.id = tenant_id WHERE operator = $1 AND expires_at > now()
               GROUP BY slug, user_id ORDER BY 3 DESC LIMIT 5";
    Ok(sqlx::query_as(sql).bind(&operator.email).fetch_all(app.db()).await?)
}
