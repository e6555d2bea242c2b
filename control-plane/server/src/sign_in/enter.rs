//! Signing in with a password, refreshing, switching tenant, and signing out.

use std::sync::Arc;

use axum::{
    Extension,
    extract::{FromRequest, FromRequestParts, Request, State},
    http::{HeaderMap, StatusCode},
};
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use tenantry_api_types::ids::AccountId;
use tenantry_catalog::{Code, Error, ErrorKind, PgTransaction, audit};
use tenantry_fleet::tenants::{self, Face};
use tenantry_identity::{
    accounts::totp,
    attempts::{Attempt, CHEAP},
    members,
    sessions::{self, Reach, Session},
    sign_in::{self, rate_limit_key, record_failure},
    signing, tickets, urls,
};
use tenantry_tenant_schema::{Secret, TenantId};
use utoipa::ToSchema;
use uuid::Uuid;

use super::{account::Standing, cookies};
use crate::{
    api::{Data, Json, bearer},
    app::App,
    error::Result,
    route::{Access, Changes, Route, route},
    visitor::{Me, Visit},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        route!(show_branding, Access::Anyone),
        route!(sign_in, Access::Anyone).changing(Changes::Sessions),
        route!(refresh, Access::Anyone).changing(Changes::NothingCached),
        route!(switch_tenant, Access::Member).changing(Changes::Sessions),
        route!(sign_out, Access::Anyone).changing(Changes::Sessions),
    ]
}

/// The options of a sign-in, whether by password or by phone code.
pub(super) struct SignInOptions {
    pub tenant: Option<String>,
    pub totp: Option<String>,
    pub device_id: Option<String>,
    pub cookie: bool,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct PasswordSignIn {
    email: String,
    #[schema(value_type = String)]
    password: Secret,
    /// A code from the authenticator, or a recovery code.
    totp: Option<String>,
    /// On the base domain, the slug of the tenant to enter. The primary one if absent.
    tenant: Option<String>,
    /// A sign-in ends the earlier session of the same device.
    device_id: Option<String>,
    /// Keep the tokens in cookies, out of scripts' reach.
    #[serde(default)]
    cookie: bool,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct SignedIn {
    /// Null with cookies.
    #[schema(value_type = Option<String>)]
    token: Option<Secret>,
    /// Null with cookies, and after a switch, which keeps the old one.
    #[schema(value_type = Option<String>)]
    refresh_token: Option<Secret>,
    expires_at: DateTime<Utc>,
    device_id: Option<String>,
    /// Where to go. With cookies and another host it carries the session there, once, within a minute.
    #[schema(value_type = String)]
    url: Secret,
    #[serde(flatten)]
    standing: Standing,
}

pub(super) type Answer = (HeaderMap, Data<SignedIn>);

/// The name and branding of the host's tenant; null on the base domain
#[utoipa::path(get, path = "/auth/v1/branding", tag = "anyone", responses((status = OK, body = Data<Face>)))]
async fn show_branding(State(app): State<Arc<App>>, visit: Visit) -> Result<Data<Option<Face>>> {
    let _turn = CHEAP.turn().await?;
    Ok(tenants::public_profile(app.catalog.db(), visit.from.tenant).await?.into())
}

/// Sign in with email and password
#[utoipa::path(post, path = "/auth/v1/sign-in", tag = "anyone", responses((status = OK, body = Data<SignedIn>)))]
async fn sign_in(State(app): State<Arc<App>>, visit: Visit, Json(given): Json<PasswordSignIn>) -> Result<Answer> {
    let PasswordSignIn { email, password, totp, tenant, device_id, cookie } = given;
    let attempt = Attempt::begin(&app.identity, visit.from.address, Some(rate_limit_key(&email))).await?;
    let (user, proof) = sign_in::check_password(&app.catalog, &email, &password).await?;
    if let Some((user, (tx, opens))) = user.zip(proof) {
        return enter(&app, tx, &visit, attempt, (user, opens), SignInOptions { tenant, totp, device_id, cookie })
            .await;
    }
    record_failure(&app.catalog, &visit.from, user).await?;
    Err(Error::new(ErrorKind::Unauthenticated, "wrong_credentials", "the email or the password is wrong").into())
}

/// Checks TOTP and starts a session, once the first factor has passed. `opens` confines the session to one tenant.
pub(super) async fn enter(
    app: &App,
    mut tx: PgTransaction<'_>,
    visit: &Visit,
    attempt: Attempt,
    (user, opens): (AccountId, Option<TenantId>),
    options: SignInOptions,
) -> Result<Answer> {
    if options.cookie {
        visit.require_own_origin(app)?;
    }
    if let Err(error) = totp::require(&app.catalog, &mut tx, user, options.totp.as_deref()).await {
        tx.rollback().await?;
        if error.is(Code::WrongCode) {
            record_failure(&app.catalog, &visit.from, Some(user)).await?;
        }
        return Err(error.into());
    }
    let wanted = visit.from.tenant.map(|tenant| tenant.to_string()).or(options.tenant);
    let tenant = sign_in::choose(&mut *tx, user, wanted.as_deref(), opens).await?.tenant_id;
    audit::set_user(&mut tx, user).await?;
    let (session, refresh) = Session::start(
        &app.settings,
        &mut tx,
        &visit.from,
        user,
        tenant,
        options.device_id.as_deref(),
        opens.is_some(),
    )
    .await?;
    members::reveal_name(&session, &mut tx).await?;
    let issued = Issued::commit(app, tx, visit, session, Some(refresh), options.cookie).await?;
    attempt.succeed(&app.identity.catalog).await?;
    issued.answer(app).await
}

/// A session's new token, on its way to the client.
struct Issued {
    session: Session,
    claims: tenantry_protocol::Claims,
    in_body: [Option<Secret>; 2],
    cookies: HeaderMap,
    url: Secret,
}

impl Issued {
    async fn commit(
        app: &App,
        mut tx: PgTransaction<'_>,
        visit: &Visit,
        session: Session,
        refresh: Option<Secret>,
        cookie: bool,
    ) -> Result<Self> {
        let claims = sign_in::claims_of(&session, &app.settings, &mut tx).await?;
        let token = signing::sign(&app.catalog, &mut tx, &claims).await?;
        let tenant = Uuid::from(claims.tenant_id);
        let slug = tenants::public_profile(&mut *tx, Some(tenant.into())).await?.ok_or_else(sessions::ended)?.slug;
        let origin = urls::of_tenant(&app.identity, &slug);
        let (in_body, cookies, url) = match (cookie, visit.from.tenant == Some(tenant.into())) {
            (false, _) => ([Some(token), refresh], HeaderMap::new(), origin.into()),
            // The host may be a domain of the tenant's own, and the cookies are for it alone.
            (true, true) => (
                [None, None],
                cookies::set(Some(&token), refresh.as_ref(), app.settings.access.session_idle),
                "/".to_owned().into(),
            ),
            (true, false) => (
                [None, None],
                cookies::clear(),
                tickets::handover_link(&app.catalog, &mut tx, &origin, &claims, &token, refresh.as_ref()).await?,
            ),
        };
        tx.commit().await?;
        Ok(Self { session, claims, in_body, cookies, url })
    }

    /// This may wait for the tenant's database, so call it after releasing any concurrency permit.
    async fn answer(self, app: &App) -> Result<Answer> {
        let Self { session, claims, in_body: [token, refresh_token], cookies, url } = self;
        let standing = Standing::of(app, session.user_id, claims.tenant_id, !session.confined).await?;
        Ok((
            cookies,
            SignedIn {
                token,
                refresh_token,
                expires_at: signing::expiry(&claims),
                device_id: claims.device_id,
                url,
                standing,
            }
            .into(),
        ))
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct Refresh {
    /// The cookie's if absent.
    #[schema(value_type = Option<String>)]
    refresh_token: Option<Secret>,
}

impl Refresh {
    /// The token, and whether it is the cookie's.
    fn or_cookie(self, app: &App, visit: &Visit) -> Result<Option<(Secret, bool)>> {
        match (self.refresh_token, cookies::refresh_token(&visit.headers)) {
            (Some(token), _) => Ok(Some((token, false))),
            (None, Some(token)) => visit.require_own_origin(app).map(|()| Some((token, true))),
            (None, None) => Ok(None),
        }
    }
}

/// Trade a refresh token for a new one and a new JWT; using one twice ends the session
#[utoipa::path(post, path = "/auth/v1/refresh", tag = "anyone", responses((status = OK, body = Data<SignedIn>)))]
async fn refresh(State(app): State<Arc<App>>, visit: Visit, Json(given): Json<Refresh>) -> Result<Answer> {
    let (token, cookie) = given.or_cookie(&app, &visit)?.ok_or_else(sessions::ended)?;
    let turn = CHEAP.turn().await?;
    let mut tx = app.catalog.db().begin().await?;
    let Some((session, next)) = Session::refresh(&app.settings, &mut tx, &token).await? else {
        tx.commit().await?;
        app.catalog.catch_up().await;
        return Err(sessions::ended().into());
    };
    let issued = Issued::commit(&app, tx, &visit, session, Some(next), cookie).await?;
    drop(turn);
    issued.answer(&app).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Switch {
    /// A slug or an id.
    tenant: String,
}

/// Go to another of your tenants; the old token is revoked
#[utoipa::path(post, path = "/auth/v1/switch", tag = "account", responses((status = OK, body = Data<SignedIn>)))]
async fn switch_tenant(
    State(app): State<Arc<App>>,
    Extension(me): Extension<Me>,
    visit: Visit,
    Json(to): Json<Switch>,
) -> Result<Answer> {
    me.require(&app, Reach::Whole).await?;
    let mut tx = app.catalog.db().begin().await?;
    let tenant = sign_in::choose(&mut *tx, me.user, Some(&to.tenant), None).await?.tenant_id;
    let session = Session::switch(&mut tx, me.session, tenant).await?;
    let cookie = bearer(&visit.headers).is_empty();
    members::reveal_name(&session, &mut tx).await?;
    let refresh = cookies::refresh_token(&visit.headers).filter(|_| cookie);
    Issued::commit(&app, tx, &visit, session, refresh, cookie).await?.answer(&app).await
}

/// End the session of a refresh token, or else of the JWT
#[utoipa::path(post, path = "/auth/v1/sign-out", tag = "anyone", request_body = Refresh, responses((status = NO_CONTENT)))]
async fn sign_out(State(app): State<Arc<App>>, request: Request) -> Result<(StatusCode, HeaderMap)> {
    let (mut request, body) = request.into_parts();
    let visit = Visit::from_request_parts(&mut request, &app).await?;
    let Json(given) = Json::<Refresh>::from_request(Request::from_parts(request.clone(), body), &()).await?;
    match given.or_cookie(&app, &visit)? {
        Some((token, _)) => {
            let _turn = CHEAP.turn().await?;
            Session::end_by(&mut *app.catalog.db().acquire().await?, &token).await?;
        }
        None => {
            let (caller, session, actor) = app.router.caller(&request).await?;
            let session = session.ok_or_else(|| Error::conflict("no_session", "this token has no session to end"))?;
            audit::set_actor(actor, caller.user_id().map(Into::into), None);
            sessions::end(app.catalog.db(), session.into()).await?;
        }
    }
    Ok((StatusCode::NO_CONTENT, cookies::clear()))
}
