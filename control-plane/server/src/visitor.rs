//! The origin of a request to the sign-in API, and the member who has sent it.

use std::sync::Arc;

use axum::{
    extract::FromRequestParts,
    http::{HeaderMap, Method, header, request::Parts},
};
use tenantry_api_types::ids::{AccountId, SessionId};
use tenantry_catalog::{Error, audit};
use tenantry_identity::{
    Visitor,
    sessions::{self, Reach, unconfirmed},
};
use tenantry_router::Caller;
use tenantry_router_http as router;
use tenantry_tenant_schema::TenantId;

use crate::{
    app::App,
    error::{ApiError, Result},
};

pub struct Visit {
    pub from: Visitor,
    pub host: String,
    pub headers: HeaderMap,
}

impl FromRequestParts<Arc<App>> for Visit {
    type Rejection = ApiError;

    async fn from_request_parts(request: &mut Parts, app: &Arc<App>) -> Result<Self> {
        let proxies = &app.settings.trusted_proxies;
        let tenant = app.router.host_tenant(request).await?.map(|tenant| tenant.id());
        let agent = request.headers.get(header::USER_AGENT);
        let user_agent = agent.map(|agent| String::from_utf8_lossy(agent.as_bytes()).chars().take(300).collect());
        Ok(Self {
            from: Visitor { tenant, address: router::client_address(request, proxies), user_agent },
            host: router::requested_host(request, proxies)?.to_owned(),
            headers: request.headers.clone(),
        })
    }
}

impl Visit {
    /// The CSRF check, for a request that sets or uses cookies.
    pub fn require_own_origin(&self, app: &App) -> Result<()> {
        Ok(router::require_own_origin(&self.headers, &Method::POST, &self.host, &app.settings.access.cors_origins)?)
    }
}

/// A person with a valid token.
#[derive(Clone)]
pub struct Me {
    pub caller: Caller,
    pub user: AccountId,
    pub tenant: TenantId,
    pub session: Option<SessionId>,
}

impl Me {
    pub async fn of(app: &App, request: &Parts) -> Result<Self> {
        let (caller, session, actor) = app.router.caller(request).await?;
        let me = Self::new(caller, session.map(Into::into))?;
        if me.caller.is_read_only() && !request.method.is_safe() {
            return Err(Error::forbidden("read_only", "the token is read-only").into());
        }
        audit::set_actor(actor, Some(me.user), me.caller.site().map(|site| site.id).map(Into::into));
        Ok(me)
    }

    pub fn new(caller: Caller, session: Option<SessionId>) -> Result<Self> {
        let user = caller.user_id().filter(|_| caller.rank().is_some());
        let user = user.ok_or_else(|| Error::forbidden("no_member", "this needs a member's token"))?;
        Ok(Self { tenant: caller.tenant().id(), caller, user: user.into(), session })
    }

    /// How much of the account this session may access.
    pub async fn reach(&self, app: &App) -> Result<Reach> {
        Ok(sessions::reach(app.catalog.db(), self.session).await?)
    }

    /// Fails unless the session may access at least this much of the account.
    pub async fn require(&self, app: &App, least: Reach) -> Result<Reach> {
        match self.reach(app).await? {
            hold if hold >= least => Ok(hold),
            Reach::None => {
                Err(Error::forbidden("not_signed_in", "only the person can do this, after signing in").into())
            }
            _ => Err(unconfirmed().into()),
        }
    }
}

pub(crate) fn require_manager(me: &Me, permission: &str) -> Result<()> {
    if me.caller.rank() < Some(tenantry_protocol::Rank::Admin) {
        return Err(not_a_manager());
    }
    Ok(me.caller.require(permission)?)
}

pub(crate) fn not_a_manager() -> ApiError {
    Error::forbidden("missing_permission", "only a tenant's owner and admins manage its members").into()
}
