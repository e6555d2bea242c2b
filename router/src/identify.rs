//! The pipeline that all three doors share: request → tenant → caller → site.

use std::sync::{Arc, LazyLock};

use aws_lc_rs::{constant_time, digest};
use axum::http::{Method, StatusCode, request::Parts};
use tenantry_tenant_schema::TenantId;

use crate::{
    Caller, Refusal, Tenancy, Tenant, audit, browser,
    cache::Ground,
    caller::{Holder, Identity},
    directory::{CallerKey, TenantKey, TenantRecord},
    host::{self, Choice},
    http::bearer,
    permission::{Pattern, Rights},
    tenancy::{admit, gone},
    tokens::{self, API_TOKEN_PREFIX, Verified},
};

static EVERYTHING: LazyLock<Arc<Rights>> = LazyLock::new(|| Arc::new(Rights::granting(vec![Pattern::everything()])));

fn revoked() -> Refusal {
    Refusal::invalid_token("the token has been revoked, or its holder is no longer a member")
}

/// What a request names, apart from its token.
pub(crate) struct Destination {
    pub tenant: Option<Arc<TenantRecord>>,
    site: Option<String>,
}

impl TenantRecord {
    /// Whether `<label>.<slug>.<base>` leads anywhere.
    pub(crate) fn has_site_host(&self, label: &str) -> bool {
        label.eq_ignore_ascii_case(crate::sites::ALL_SITES)
            || self.access.sites.iter().any(|site| site.slug.eq_ignore_ascii_case(label))
    }
}

impl Tenancy {
    /// The caller, who may have come through a share: [`Caller::require`] must follow. It counts as one request.
    pub(crate) async fn caller(&self, request: &Parts) -> Result<Caller, Refusal> {
        let caller = self.recheck(request).await?;
        // Only now, so that strangers cannot use a tenant's allowance up. A guest uses its own.
        self.0.rates.count(&caller.home().0)?;
        // A tenant does not pay for an operator's look at it.
        if caller.operator().is_none() {
            self.0.meter.count(caller.home().id());
        }
        Ok(caller)
    }

    /// As [`Self::caller`], without counting.
    pub(crate) async fn recheck(&self, request: &Parts) -> Result<Caller, Refusal> {
        let ground = self.0.cache.ground().await?;
        let destination = self.destination(request, &ground).await?;
        let token = self.token(request, &ground)?;
        let identity = self.identity(token, destination.tenant.as_ref(), &ground).await?;
        tracing::Span::current().record("tenant_id", tracing::field::display(identity.home.id()));
        let tenant = destination.tenant.map_or_else(|| identity.home.clone(), Tenant);
        self.enter(identity, tenant, destination.site.as_deref(), request)
    }

    pub(crate) fn enter(
        &self,
        identity: Identity,
        tenant: Tenant,
        site: Option<&str>,
        request: &Parts,
    ) -> Result<Caller, Refusal> {
        if tenant.id() != identity.home.id() {
            identity.shares_of(&tenant).next().ok_or_else(Refusal::wrong_tenant)?;
            admit(identity.home.0.clone())?;
        }
        let tenant = admit(tenant.0)?;
        let scope = identity.reach(&tenant).choose(&tenant.0.access.sites, site)?;
        let request_id = audit::request_id(&request.headers).and(request.headers.get("x-request-id").cloned());
        Ok(Caller { tenant, identity, scope, request_id, share_log: self.0.share_log.clone() })
    }

    pub(crate) async fn destination(&self, request: &Parts, ground: &Ground) -> Result<Destination, Refusal> {
        let (host, base_domain) =
            (host::requested(request, &self.0.options.trusted_proxies)?, &ground.platform.base_domain);
        let (site_label, front) = host::split_site(host, base_domain);
        let (key, mut site) = match host::tenant_key(front, base_domain)? {
            Some(_) if request.extensions.get::<Choice>().is_some() => {
                let message = "?org= and ?site= count only on the base domain; here, send X-Site, or write a filter such as site=eq.1";
                return Err(Refusal::new(StatusCode::BAD_REQUEST, "bad_choice", message));
            }
            Some(key) => (Some(key), site_label.map(str::to_ascii_lowercase)),
            None => {
                let Choice { org, site } = Choice::of(request);
                (org.map(|org| TenantKey::parse(&org).ok_or_else(Refusal::wrong_tenant)).transpose()?, site)
            }
        };
        let tenant = match key {
            Some(key) => Some(
                self.0.cache.tenant(&key, &ground.platform).await?.ok_or_else(|| host::unknown(host, base_domain))?,
            ),
            None => None,
        };
        if let (Some(tenant), Some(label)) = (&tenant, site_label)
            && !tenant.has_site_host(label)
        {
            return Err(host::unknown(host, base_domain));
        }
        let by_header = request.headers.get("x-site").map(|site| String::from_utf8_lossy(site.as_bytes()));
        if let Some(other) = by_header.filter(|other| !other.is_empty())
            && !site.get_or_insert_with(|| other.to_string()).eq_ignore_ascii_case(&other)
        {
            return Err(Refusal::new(
                StatusCode::FORBIDDEN,
                "site_forbidden",
                "the address and X-Site name different sites",
            ));
        }
        Ok(Destination { tenant, site })
    }

    fn token<'a>(&self, request: &'a Parts, ground: &Ground) -> Result<&'a str, Refusal> {
        if let Some(token) = bearer(&request.headers) {
            return Ok(token);
        }
        let token = browser::cookie(&request.headers, browser::TOKEN_COOKIE).ok_or_else(|| {
            Refusal::new(StatusCode::UNAUTHORIZED, "missing_token", "send a token as `Authorization: Bearer TOKEN`")
        })?;
        let host = host::requested(request, &self.0.options.trusted_proxies)?;
        browser::require_own_origin(&request.headers, &intended_method(request), host, &ground.platform.cors_origins)?;
        Ok(token)
    }

    async fn home(
        &self,
        key: &TenantKey,
        by_host: Option<&Arc<TenantRecord>>,
        ground: &Ground,
    ) -> Result<Tenant, Refusal> {
        match by_host {
            Some(record) if *key == TenantKey::Id(record.id) => Ok(Tenant(record.clone())),
            _ => match (self.0.cache.tenant(key, &ground.platform).await?, by_host) {
                (Some(record), _) => Ok(Tenant(record)),
                (None, Some(_)) => Err(Refusal::wrong_tenant()),
                (None, None) => Err(gone()),
            },
        }
    }

    async fn identity(
        &self,
        token: &str,
        by_host: Option<&Arc<TenantRecord>>,
        ground: &Ground,
    ) -> Result<Identity, Refusal> {
        let plain = |home, holder| Identity {
            home,
            holder,
            user: None,
            session: None,
            api_token: None,
            operator: None,
            read_only: false,
        };
        if let Some(rest) = token.strip_prefix(API_TOKEN_PREFIX) {
            let unknown = || Refusal::invalid_token("the API token is wrong, or has been revoked");
            let tenant = rest.split('_').next().and_then(|id| id.parse::<uuid::Uuid>().ok()).ok_or_else(unknown)?;
            let home = self.home(&TenantKey::Id(TenantId::from(tenant)), by_host, ground).await?;
            let hash = hex::encode(digest::digest(&digest::SHA256, token.as_bytes()));
            let mut known = home.0.access.api_tokens.iter();
            let found = known
                .find(|known| constant_time::verify_slices_are_equal(known.hash.as_bytes(), hash.as_bytes()).is_ok());
            let found = found.ok_or_else(unknown)?;
            tokens::require_unexpired(found.expires.unwrap_or(u64::MAX))?;
            return Ok(Identity {
                api_token: Some(found.id),
                ..plain(home.clone(), Holder::Token(found.rights.clone()))
            });
        }
        match &*ground.verifier.verify(token, &self.0.provider_keys).await? {
            Verified::Ours(claims) => {
                let home = self.home(&TenantKey::Id(claims.tenant_id), by_host, ground).await?;
                let mut holder = Holder::Token(EVERYTHING.clone());
                if let Some(id) = claims.sid {
                    let key =
                        CallerKey::Session { id, generation: claims.generation.unwrap_or_default(), user: claims.sub };
                    let member = self.0.cache.member(&key, &ground.platform).await?.ok_or_else(revoked)?;
                    holder = if claims.sub.is_some() { Holder::Member(member) } else { holder };
                }
                let (operator, read_only) = (claims.act.as_ref().map(|act| act.sub.clone()), claims.read_only);
                Ok(Identity { user: claims.sub, session: claims.sid, operator, read_only, ..plain(home, holder) })
            }
            Verified::Vouched(vouched) => {
                let home = self.home(&vouched.tenant, by_host, ground).await?;
                if !ground.platform.provider.as_ref().is_some_and(|provider| provider.members_only) {
                    return Ok(Identity {
                        user: Some(vouched.user),
                        ..plain(home, Holder::Token(vouched.rights.clone()))
                    });
                }
                let email =
                    vouched.email.clone().ok_or_else(|| Refusal::invalid_token("the token has no verified email"))?;
                let member =
                    self.0.cache.member(&CallerKey::Email { tenant: home.id(), email }, &ground.platform).await?;
                let member = member.ok_or_else(revoked)?;
                Ok(Identity { user: member.user, ..plain(home, Holder::Member(member)) })
            }
        }
    }
}

/// The method of the request that a proxy is asking about. The header can only make a request count as less safe.
pub(crate) fn intended_method(request: &Parts) -> Method {
    let forwarded = request.headers.get("x-forwarded-method").filter(|_| request.method.is_safe());
    forwarded.map_or_else(|| request.method.clone(), |name| Method::from_bytes(name.as_bytes()).unwrap_or(Method::POST))
}
