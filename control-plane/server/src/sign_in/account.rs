//! What a signed-in person can see and change of their own account.

use std::sync::Arc;

use axum::{Extension, extract::State, http::StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use tenantry_api_types::{
    ids::AccountId,
    people::{Rank, UserChange},
    tenants::{Branding, Tenant, TenantKind},
};
use tenantry_catalog::{Error, PgTransaction, audit};
use tenantry_fleet::tenants;
use tenantry_identity::{
    accounts::{
        passwords,
        totp::{self, TotpSetup},
        users::{self, User},
    },
    attempts::Attempt,
    members::{
        self, Membership, explain,
        privacy::{self, PersonalData},
    },
    relationships::{self, Relationship},
    sessions::{self, Device, Reach},
    shares::{self, Share},
    sign_in::{self, record_failure},
    sites::{self, OpenSite},
    urls,
};
use tenantry_tenant_schema::{Secret, TenantId};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::{
    api::{Data, Json, Path},
    app::App,
    error::Result,
    route::{Access, Route, route},
    visitor::{Me, Visit},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        route!(show_me, Access::Member),
        route!(update_me, Access::Member),
        route!(export_me, Access::Member),
        route!(show_partners, Access::Member),
        route!(change_password, Access::Member),
        route!(begin_totp, Access::Member),
        route!(confirm_totp, Access::Member),
        route!(turn_off_totp, Access::Member),
        route!(list_sessions, Access::Member),
        route!(end_session, Access::Member),
    ]
}

#[derive(Serialize, ToSchema)]
struct CurrentTenant {
    #[schema(value_type = Uuid)]
    id: TenantId,
    slug: String,
    name: String,
    code: Option<String>,
    kind: TenantKind,
    types: Vec<String>,
    branding: Branding,
    #[schema(value_type = Object)]
    settings: Value,
    url: String,
}

/// A person in their current tenant.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct Standing {
    user: User,
    /// `member` in an organization, and `independent` in a personal tenant.
    user_kind: &'static str,
    tenant: CurrentTenant,
    rank: Rank,
    memberships: Vec<Membership>,
    permissions: Vec<String>,
    sites: Vec<OpenSite>,
    /// Who is viewing as them.
    operator: Option<String>,
}

impl Standing {
    pub(super) async fn of(app: &App, user: AccountId, tenant: TenantId, sees_all: bool) -> Result<Self> {
        let tenant = tenants::get(app.catalog.db(), tenant).await?;
        let mut memberships = Membership::of(app.catalog.db(), user).await?;
        memberships.retain(|membership| sees_all || membership.tenant_id == tenant.id);
        let rank =
            memberships.iter().find(|membership| membership.tenant_id == tenant.id).ok_or_else(sessions::ended)?.rank;
        let permissions = explain(&app.catalog, &tenant, user, None, app.table_features(tenant.id))
            .await?
            .into_iter()
            .filter(|one| one.allowed)
            .map(|one| one.permission)
            .collect();
        let sites = sites::open_to(app.catalog.db(), tenant.id, user, rank >= Rank::Admin).await?;
        let Tenant { id, slug, name, code, kind, types, branding, settings, .. } = tenant;
        Ok(Self {
            user: User::get(app.catalog.db(), user).await?,
            user_kind: if kind == TenantKind::Person { "independent" } else { "member" },
            tenant: CurrentTenant {
                url: urls::of_tenant(&app.identity, &slug),
                id,
                slug,
                name,
                code,
                kind,
                types,
                branding,
                settings,
            },
            rank,
            memberships,
            permissions,
            sites,
            operator: None,
        })
    }
}

/// Who you are, where, and what you may do
#[utoipa::path(get, path = "/auth/v1/me", tag = "account", responses((status = OK, body = Data<Standing>)))]
async fn show_me(State(app): State<Arc<App>>, Extension(me): Extension<Me>) -> Result<Data<Standing>> {
    let standing = Standing::of(&app, me.user, me.tenant, me.reach(&app).await? != Reach::OneTenant).await?;
    Ok(Standing { operator: me.caller.operator().map(str::to_owned), ..standing }.into())
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct OwnChange {
    name: Option<String>,
    #[schema(value_type = Option<Object>)]
    profile: Option<Map<String, Value>>,
    /// The slug of the tenant to land in when you sign in on the base domain.
    primary_tenant: Option<String>,
}

/// Change your name, profile or primary tenant
#[utoipa::path(patch, path = "/auth/v1/me", tag = "account", responses((status = OK, body = Data<Standing>)))]
async fn update_me(
    State(app): State<Arc<App>>,
    Extension(me): Extension<Me>,
    Json(change): Json<OwnChange>,
) -> Result<Data<Standing>> {
    me.require(&app, Reach::Whole).await?;
    let mut tx = app.catalog.db().begin().await?;
    users::change_user(
        &UserChange { name: change.name, profile: change.profile, ..UserChange::default() },
        &mut tx,
        me.user,
    )
    .await?;
    if let Some(slug) = &change.primary_tenant {
        let tenant = sign_in::choose(&mut *tx, me.user, Some(slug), None).await?.tenant_id;
        members::make_primary(&mut *tx, tenant, me.user).await?;
    }
    tx.commit().await?;
    Ok(Standing::of(&app, me.user, me.tenant, true).await?.into())
}

/// Export what the platform's catalog has on you
#[utoipa::path(post, path = "/auth/v1/me/export", tag = "account", responses((status = OK, body = Data<PersonalData>)))]
async fn export_me(State(app): State<Arc<App>>, Extension(me): Extension<Me>) -> Result<Data<PersonalData>> {
    me.require(&app, Reach::Whole).await?;
    Ok(privacy::export(&app.catalog, User::get(app.catalog.db(), me.user).await?).await?.into())
}

#[derive(Serialize, ToSchema)]
struct Partners {
    relationships: Vec<Relationship>,
    shares: Vec<Share>,
}

/// Your tenant's clients and suppliers, and the shares that it gives and holds
#[utoipa::path(get, path = "/auth/v1/partners", tag = "account", responses((status = OK, body = Data<Partners>)))]
async fn show_partners(State(app): State<Arc<App>>, Extension(me): Extension<Me>) -> Result<Data<Partners>> {
    Ok(Partners {
        relationships: relationships::of(app.catalog.db(), me.tenant).await?,
        shares: shares::of(app.catalog.db(), me.tenant).await?,
    }
    .into())
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Proof {
    /// Your password now.
    #[schema(value_type = String)]
    password: Secret,
    /// If TOTP is on: a code, or a recovery code.
    totp: Option<String>,
    /// Only for changing the password.
    #[schema(value_type = Option<String>)]
    new_password: Option<Secret>,
}

impl Proof {
    /// Asks for the password and TOTP again, so that a stolen token cannot change credentials. The returned transaction
    /// holds the audit entry.
    async fn check<'a>(&self, app: &'a App, me: &Me, visit: &Visit) -> Result<(PgTransaction<'a>, Attempt)> {
        let attempt = self.check_password(app, me, visit).await?;
        Ok((self.check_totp(app, me).await?, attempt))
    }

    async fn check_password(&self, app: &App, me: &Me, visit: &Visit) -> Result<Attempt> {
        me.require(app, Reach::OneTenant).await?;
        let attempt = Attempt::begin(&app.identity, visit.from.address, Some(format!("proof of {}", me.user))).await?;
        if !passwords::is_theirs(app.catalog.db(), me.user, &self.password).await? {
            record_failure(&app.catalog, &visit.from, Some(me.user)).await?;
            return Err(Error::forbidden("wrong_password", "the password is wrong").into());
        }
        Ok(attempt)
    }

    async fn check_totp<'a>(&self, app: &'a App, me: &Me) -> Result<PgTransaction<'a>> {
        let mut tx = app.catalog.db().begin().await?;
        totp::require(&app.catalog, &mut tx, me.user, self.totp.as_deref()).await?;
        audit::record(&mut *tx, None, &format!("user:{}", me.user), json!({})).await?;
        Ok(tx)
    }
}

/// Change your password; your other sessions end
#[utoipa::path(post, path = "/auth/v1/password", tag = "account", responses((status = NO_CONTENT)))]
async fn change_password(
    State(app): State<Arc<App>>,
    Extension(me): Extension<Me>,
    visit: Visit,
    Json(proof): Json<Proof>,
) -> Result<StatusCode> {
    let password = proof.new_password.clone().unwrap_or_else(|| String::new().into());
    passwords::require_usable(&password)?;
    let attempt = proof.check_password(&app, &me, &visit).await?;
    let hash = passwords::hash(password).await?;
    let mut tx = proof.check_totp(&app, &me).await?;
    passwords::store(&mut tx, me.user, &hash).await?;
    sessions::end_all(&mut *tx, me.user, me.session).await?;
    tx.commit().await?;
    Ok(attempt.succeed(&app.identity.catalog).await.map(|()| StatusCode::NO_CONTENT)?)
}

/// Get a TOTP secret, which counts once it is confirmed
#[utoipa::path(post, path = "/auth/v1/totp", tag = "account", responses((status = OK, body = Data<TotpSetup>)))]
async fn begin_totp(
    State(app): State<Arc<App>>,
    Extension(me): Extension<Me>,
    visit: Visit,
    Json(proof): Json<Proof>,
) -> Result<Data<TotpSetup>> {
    let (mut tx, attempt) = proof.check(&app, &me, &visit).await?;
    let email = User::get(&mut *tx, me.user).await?.email;
    let setup = totp::begin(&app.identity, &mut tx, me.user, &email).await?;
    tx.commit().await?;
    Ok(attempt.succeed(&app.identity.catalog).await.map(|()| setup.into())?)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TotpCode {
    totp: String,
}

/// Turn TOTP on with a first code, and get the recovery codes, once
#[utoipa::path(post, path = "/auth/v1/totp/confirm", tag = "account", responses((status = OK, body = Data<Vec<String>>)))]
async fn confirm_totp(
    State(app): State<Arc<App>>,
    Extension(me): Extension<Me>,
    visit: Visit,
    Json(code): Json<TotpCode>,
) -> Result<Data<Vec<String>>> {
    me.require(&app, Reach::OneTenant).await?;
    let attempt = Attempt::begin(&app.identity, visit.from.address, Some(format!("setup of {}", me.user))).await?;
    let mut tx = app.catalog.db().begin().await?;
    let codes = totp::confirm(&app.catalog, &mut tx, me.user, &code.totp).await?;
    audit::record(&mut *tx, None, &format!("user:{}", me.user), json!({})).await?;
    tx.commit().await?;
    Ok(attempt.succeed(&app.identity.catalog).await.map(|()| codes.into())?)
}

/// Turn TOTP off
#[utoipa::path(post, path = "/auth/v1/totp/off", tag = "account", responses((status = NO_CONTENT)))]
async fn turn_off_totp(
    State(app): State<Arc<App>>,
    Extension(me): Extension<Me>,
    visit: Visit,
    Json(proof): Json<Proof>,
) -> Result<StatusCode> {
    let (mut tx, attempt) = proof.check(&app, &me, &visit).await?;
    totp::turn_off(&mut tx, me.user).await?;
    tx.commit().await?;
    Ok(attempt.succeed(&app.identity.catalog).await.map(|()| StatusCode::NO_CONTENT)?)
}

/// The one tenant whose sessions they may see, unless they may see all.
pub(super) async fn only_in(app: &App, me: &Me) -> Result<Option<TenantId>> {
    Ok((me.require(app, Reach::OneTenant).await? != Reach::Whole).then_some(me.tenant))
}

/// List your sessions, by device
#[utoipa::path(get, path = "/auth/v1/sessions", tag = "account", responses((status = OK, body = Data<Vec<Device>>)))]
async fn list_sessions(State(app): State<Arc<App>>, Extension(me): Extension<Me>) -> Result<Data<Vec<Device>>> {
    Ok(sessions::devices(app.catalog.db(), me.user, only_in(&app, &me).await?).await?.into())
}

/// End one of your sessions
#[utoipa::path(delete, path = "/auth/v1/sessions/{id}", tag = "account", responses((status = NO_CONTENT)))]
async fn end_session(
    State(app): State<Arc<App>>,
    Extension(me): Extension<Me>,
    Path(id): Path<Uuid>,
) -> Result<StatusCode> {
    match sessions::end_own(app.catalog.db(), id.into(), me.user, only_in(&app, &me).await?).await? {
        true => Ok(StatusCode::NO_CONTENT),
        false => Err(Error::not_found("session", id).into()),
    }
}
