//! What a login may reach, and the tenant and the caller that a client has chosen within that.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use tenantry_protocol::{Grant, GrantKey, TenantKey, TenantRecord, TenantRole, split_site, tenant_key};
use tenantry_router_core::{Context, Destination, Pipeline, RouteError, Tenant, require_active};
use tenantry_tenant_schema::TenantId;
use tokio::time::Instant;

use crate::error::{Result, SqlError, shown};

/// How long an answer is used with no further look at the cache, if no change arrives. Tokens expire unannounced.
const TRUSTED_FOR: Duration = Duration::from_millis(500);

/// When something was looked up.
#[derive(Clone, Copy)]
pub(crate) struct Checked {
    changes: u64,
    at: Instant,
}

impl Checked {
    /// Take it before the lookup, so that a change during it counts.
    pub(crate) fn now(pipeline: &Pipeline) -> Self {
        Self { changes: pipeline.cache.changes(), at: Instant::now() }
    }

    pub(crate) fn is_unchanged(self, pipeline: &Pipeline) -> bool {
        self.changes == pipeline.cache.changes()
    }

    pub(crate) fn is_fresh(self, pipeline: &Pipeline) -> bool {
        self.is_unchanged(pipeline) && self.at.elapsed() < TRUSTED_FOR
    }
}

/// A tenant that a client may use, with the caller of a user's token, if one was given.
pub(crate) struct Choice {
    pub tenant: Tenant,
    site: Option<String>,
    token: Option<String>,
    pub caller: Option<ChosenCaller>,
    pub checked: Checked,
}

#[derive(PartialEq)]
pub(crate) struct ChosenCaller {
    pub context: Context,
    pub is_read_only: bool,
    /// A tenant does not pay for an operator's view-as session.
    pub is_billed: bool,
}

/// A client's login.
pub(crate) struct Access {
    key: GrantKey,
    grant: Arc<Grant>,
    /// The one tenant of a connection that is not to `_fleet`.
    pub home: Option<TenantId>,
}

fn unknown_tenant(name: &str) -> SqlError {
    // The same answer whether or not a tenant outside the scope exists.
    SqlError::new("3D000", format!("this login opens no tenant \"{}\"", shown(name)))
}

impl Access {
    pub(crate) fn new(key: GrantKey, grant: Arc<Grant>) -> Self {
        Self { key, grant, home: None }
    }

    pub(crate) fn role(&self) -> TenantRole {
        if let GrantKey::User(user) = &self.key { user.role } else { TenantRole::App }
    }

    pub(crate) fn expires(&self) -> Option<SystemTime> {
        if let Grant::ServiceToken(scope) = &*self.grant { scope.expires } else { None }
    }

    /// Ends the connection if its password or token no longer holds.
    pub(crate) async fn check(&self, pipeline: &Pipeline) -> Result {
        let message = match (&*self.grant, pipeline.cache.grant(&self.key).await?.as_deref()) {
            (Grant::User { password }, Some(Grant::User { password: current })) if password == current => return Ok(()),
            (Grant::User { .. }, _) => "the tenant's password has been changed, or the tenant is gone",
            (_, Some(_)) if self.expires().is_none_or(|end| SystemTime::now() < end) => return Ok(()),
            _ => "the service token has expired, or has been revoked",
        };
        Err(SqlError::new("28P01", message).fatal())
    }

    fn opens(&self, tenant: &TenantRecord) -> bool {
        let is_in_scope = match (&self.key, &*self.grant) {
            (GrantKey::User(user), _) => user.tenant == tenant.id,
            (_, Grant::ServiceToken(scope)) => scope.opens(tenant.id, &tenant.labels),
            _ => false,
        };
        is_in_scope && self.home.is_none_or(|home| home == tenant.id)
    }

    /// By a slug, an id or a host name. It has no caller.
    pub(crate) async fn by_name(&self, pipeline: &Pipeline, name: &str) -> Result<Choice> {
        let checked = Checked::now(pipeline);
        let snapshot = pipeline.cache.snapshot().await?;
        let (site, host) = split_site(name, &snapshot.platform.base_domain);
        let key = TenantKey::parse(name).or_else(|| tenant_key(host, &snapshot.platform.base_domain).ok()?);
        let record = pipeline.find_tenant(&key.ok_or_else(|| unknown_tenant(name))?, site, &snapshot).await?;
        let tenant = require_active(record.filter(|record| self.opens(record)).ok_or_else(|| unknown_tenant(name))?)?;
        Ok(Choice { tenant, site: site.map(str::to_ascii_lowercase), token: None, caller: None, checked })
    }

    /// The token's own tenant. A site that was chosen in the same tenant stays in force.
    pub(crate) async fn by_token(&self, pipeline: &Pipeline, token: &str, before: Option<&Choice>) -> Result<Choice> {
        let choice = self.identify(pipeline, token, None).await?;
        match before.filter(|before| before.site.is_some() && before.tenant.id() == choice.tenant.id()) {
            Some(before) => self.identify(pipeline, token, before.site.clone()).await,
            None => Ok(choice),
        }
    }

    async fn identify(&self, pipeline: &Pipeline, token: &str, site: Option<String>) -> Result<Choice> {
        let checked = Checked::now(pipeline);
        let snapshot = pipeline.cache.snapshot().await?;
        let caller =
            pipeline.identify(token, Destination { tenant: None, site: site.clone() }, None, &snapshot).await?;
        if !self.opens(&caller.tenant().0) {
            return Err(RouteError::wrong_tenant().into());
        }
        let chosen = ChosenCaller {
            context: Context::of(&caller),
            is_read_only: caller.is_read_only(),
            is_billed: caller.operator().is_none(),
        };
        Ok(Choice { tenant: caller.tenant().clone(), site, token: Some(token.into()), caller: Some(chosen), checked })
    }

    /// The tenant as it is now, with no caller.
    pub(crate) async fn tenant(&self, pipeline: &Pipeline, known: &Tenant) -> Result<Choice> {
        let checked = Checked::now(pipeline);
        let record = pipeline.cache.tenant_by_id(known.id()).await?.filter(|record| self.opens(record));
        let tenant = require_active(record.ok_or_else(|| unknown_tenant(known.slug().as_str()))?)?;
        Ok(Choice { tenant, site: None, token: None, caller: None, checked })
    }

    /// The same choice as it stands now.
    pub(crate) async fn renew(&self, pipeline: &Pipeline, choice: &Choice) -> Result<Choice> {
        match &choice.token {
            Some(token) => self.identify(pipeline, token, choice.site.clone()).await,
            None => Ok(Choice { site: choice.site.clone(), ..self.tenant(pipeline, &choice.tenant).await? }),
        }
    }
}

pub(crate) fn caller_of(choice: Option<&Arc<Choice>>) -> Option<&ChosenCaller> {
    choice?.caller.as_ref()
}
