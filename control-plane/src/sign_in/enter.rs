//! Signing in with a password, refreshing, switching tenant, and signing out.

use std::sync::Arc;

use axum::{
    Extension,
    extract::{FromRequest, FromRequestParts, Request, State},
    http::{HeaderMap, StatusCode},
};
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::json;
use sqlx::PgTransaction;
use tenantry_api_types::tenants::Branding;
use tenantry_catalog::{Code, Error, ErrorKind, audit};
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{
    account::Standing,
    attempts::{Attempt, CHEAP},
    cookies, handover, passwords,
    sessions::{self, Session},
    totp, urls,
};
use crate::{
    api::{Data, Json, bearer},
    app::App,
    error::Result,
    route::{Access, Changes, Route, route},
    routing::signing,
    visitor::{Hold, Me, Visit},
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

/// What a sign-in asks for, whatever it proves itself with.
pub(super) struct Wish {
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

#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub(super) struct Face {
    slug: String,
    name: String,
    #[sqlx(flatten)]
    branding: Branding,
}

/// The name and branding of the host's tenant; null on the base domain
#[utoipa::path(get, path = "/auth/v1/branding", tag = "anyone", responses((status = OK, body = Data<Face>)))]
async fn show_branding(State(app): State<Arc<App>>, visit: Visit) -> Result<Data<Option<Face>>> {
    let _turn = CHEAP.turn().await?;
    let face = sqlx::query_as("SELECT slug, name, logo_url, color FROM tenants WHERE id = $1").bind(visit.tenant);
    Ok(face.fetch_optional(app.db()).await?.into())
}

pub(super) fn password_attempt(email: &str) -> String {
    format!("password {}", email.trim().to_lowercase())
}

/// Sign in with email and password
#[utoipa::path(post, path = "/auth/v1/sign-in", tag = "anyone", responses((status = OK, body = Data<SignedIn>)))]
async fn sign_in(State(app): State<Arc<App>>, visit: Visit, Json(given): Json<PasswordSignIn>) -> Result<Answer> {
    let PasswordSignIn { email, password, totp, tenant, device_id, cookie } = given;
    let attempt = Attempt::begin(&app, visit.address, Some(password_attempt(&email))).await?;
    let find = sqlx::query_as(
        "SELECT id, password_hash FROM users JOIN accounts USING (id) WHERE email = $1 AND NOT disabled",
    );
    let found: Option<(Uuid, Option<String>)> = find.bind(email.trim().to_lowercase()).fetch_optional(app.db()).await?;
    let (user, hash) = found.map_or((None, None), |(user, hash)| (Some(user), hash));
    if passwords::matches(&password, hash.clone()).await? {
        let mut tx = app.db().begin().await?;
        // A reset may have come in between. If one comes now, it waits, and then ends this session too.
        let still = "SELECT id, password_opens FROM users JOIN accounts a USING (id) WHERE id = $1 AND password_hash = $2 FOR NO KEY UPDATE OF a";
        if let Some((user, opens)) = sqlx::query_as(still).bind(user).bind(hash).fetch_optional(&mut *tx).await? {
            return enter(&app, tx, &visit, attempt, (user, opens), Wish { tenant, totp, device_id, cookie }).await;
        }
    }
    record_failure(&app, &visit, user).await?;
    Err(Error::new(ErrorKind::Unauthenticated, "wrong_credentials", "the email or the password is wrong").into())
}

/// A tenant's admins see it only for their own members.
pub(super) async fn record_failure(app: &App, visit: &Visit, user: Option<Uuid>) -> tenantry_catalog::Result<()> {
    let sql =
        "SELECT audit((SELECT tenant_id FROM memberships WHERE (tenant_id, user_id) = ($1, $2) AND known_as IS NULL),
                            'user:' || coalesce($2::text, 'unknown'), $3)";
    sqlx::query(sql).bind(visit.tenant).bind(user).bind(json!({ "failed": true })).execute(app.db()).await?;
    Ok(())
}

/// Starts a session for a user whose first proof is good, and opens either one tenant or all of theirs.
pub(super) async fn enter(
    app: &App,
    mut tx: PgTransaction<'_>,
    visit: &Visit,
    attempt: Attempt,
    (user, opens): (Uuid, Option<Uuid>),
    wish: Wish,
) -> Result<Answer> {
    if wish.cookie {
        visit.require_own_origin(app)?;
    }
    if let Err(error) = totp::require(app, &mut tx, user, wish.totp.as_deref()).await {
        tx.rollback().await?;
        if error.is(Code::WrongCode) {
            record_failure(app, visit, Some(user)).await?;
        }
        return Err(error.into());
    }
    let wanted = visit.tenant.map(|tenant| tenant.to_string()).or(wish.tenant);
    let tenant = sessions::choose(&mut *tx, user, wanted.as_deref(), opens).await?.tenant_id;
    audit::set_user(&mut tx, user).await?;
    let (session, refresh) =
        Session::start(app, &mut tx, visit, user, tenant, wish.device_id.as_deref(), opens.is_some()).await?;
    let issued = Issued::commit(app, tx, visit, session, Some(refresh), wish.cookie).await?;
    attempt.succeed(app).await?;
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
        let claims = session.claims(app, &mut tx).await?;
        let (token, tenant) = (signing::sign(app, &mut tx, &claims).await?, Uuid::from(claims.tenant_id));
        let slug: String =
            sqlx::query_scalar("SELECT slug FROM tenants WHERE id = $1").bind(tenant).fetch_one(&mut *tx).await?;
        let origin = urls::of_tenant(app, &slug);
        let (in_body, cookies, url) = match (cookie, visit.tenant == Some(tenant)) {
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
                handover::link(app, &mut tx, &origin, &claims, &token, refresh.as_ref()).await?,
            ),
        };
        tx.commit().await?;
        Ok(Self { session, claims, in_body, cookies, url })
    }

    /// It may wait for the tenant's database, so it comes after a turn has been given back.
    async fn answer(self, app: &App) -> Result<Answer> {
        let Self { session, claims, in_body: [token, refresh_token], cookies, url } = self;
        let standing = Standing::of(app, session.user_id, claims.tenant_id.into(), !session.confined).await?;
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
    let (turn, mut tx) = (CHEAP.turn().await?, app.db().begin().await?);
    let Some((session, next)) = Session::refresh(&app, &mut tx, &token).await? else {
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
    me.require(&app, Hold::Whole).await?;
    let mut tx = app.db().begin().await?;
    let tenant = sessions::choose(&mut *tx, me.user, Some(&to.tenant), None).await?.tenant_id;
    let (session, cookie) = (Session::switch(&mut tx, me.session, tenant).await?, bearer(&visit.headers).is_empty());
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
            Session::end_by(&mut *app.db().acquire().await?, &token).await?;
        }
        None => {
            let (caller, session, actor) = app.router.caller(&request).await?;
            let session = session.ok_or_else(|| Error::conflict("no_session", "this token has no session to end"))?;
            audit::set_actor(actor, caller.user_id(), None);
            sqlx::query("DELETE FROM sessions WHERE id = $1").bind(session).execute(app.db()).await?;
        }
    }
    Ok((StatusCode::NO_CONTENT, cookies::clear()))
}
