//! A tenant's owner and admins manage its members. Nothing here touches a person's account, only their membership.

use std::sync::Arc;

use axum::{Extension, extract::State};
use serde::Deserialize;
use tenantry_api_types::{
    audit::{AuditFilter, Entry},
    ids::AccountId,
    paging::Page,
    people::{Member, MemberChange, MemberFilter, MemberStatus, Rank},
    tenants::Tenant,
};
use tenantry_catalog::{Error, PageQuery, PgConnection, input::valid_email};
use tenantry_fleet::tenants;
use tenantry_identity::{
    accounts::users::User,
    attempts,
    members::{self, Authority, Explanation, explain},
    roles::Role,
};
use tenantry_workflows::audit_log;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::{
    api::{Data, Json, Paged, Path, Query},
    app::App,
    error::Result,
    route::{Access, Route, route},
    visitor::{Me, not_a_manager},
};

/// The most invitations for one tenant, in the same rate-limit window as sign-in attempts.
const MAX_INVITATIONS: i32 = 200;

pub(super) fn routes() -> Vec<Route> {
    vec![
        route!(list_team, Access::Manager("users.view")),
        route!(invite_member, Access::Manager("users.create")),
        route!(change_member, Access::Manager("users.edit")),
        route!(remove_member, Access::Manager("users.delete")),
        route!(explain_member, Access::Manager("users.view")),
        route!(list_team_roles, Access::Manager("users.view")),
        route!(read_own_audit_log, Access::Manager("users.view")),
    ]
}

/// List your tenant's members
#[utoipa::path(get, path = "/auth/v1/members", tag = "team", params(MemberFilter, PageQuery), responses((status = OK, body = Page<Member>)))]
async fn list_team(
    State(app): State<Arc<App>>,
    Extension(me): Extension<Me>,
    Query(filter): Query<MemberFilter>,
    Query(page): Query<PageQuery>,
) -> Result<Paged<Member>> {
    Ok(members::list(app.catalog.db(), me.tenant, &filter, &page).await?.into())
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Invitation {
    email: String,
    #[serde(default)]
    membership: MemberChange,
}

/// Invite someone by mail, or send their invitation again; it changes nobody who is a member already
#[utoipa::path(post, path = "/auth/v1/members", tag = "team", responses((status = OK, body = Data<Member>)))]
async fn invite_member(
    State(app): State<Arc<App>>,
    Extension(me): Extension<Me>,
    Json(invitation): Json<Invitation>,
) -> Result<Data<Member>> {
    let email = valid_email(&invitation.email)?;
    count_invitation(&me, &app).await?;
    let mut tx = app.catalog.db().begin().await?;
    let ((tenant, authority), (user, _)) = (lock_as_manager(&me, &mut tx).await?, User::ensure(&mut tx, &email).await?);
    let change = MemberChange { status: Some(MemberStatus::Invited), ..invitation.membership };
    let member = members::add_member(&app.identity, &mut tx, &tenant, user, &change, authority).await?;
    tx.commit().await?;
    Ok(member.into())
}

/// Approve or disable a member, or set their rank, roles, overrides and sites
#[utoipa::path(patch, path = "/auth/v1/members/{user}", tag = "team", responses((status = OK, body = Data<Member>)))]
async fn change_member(
    State(app): State<Arc<App>>,
    Extension(me): Extension<Me>,
    Path(user): Path<Uuid>,
    Json(change): Json<MemberChange>,
) -> Result<Data<Member>> {
    if change.status == Some(MemberStatus::Invited) {
        count_invitation(&me, &app).await?;
    }
    let mut tx = app.catalog.db().begin().await?;
    let (tenant, authority) = lock_as_manager(&me, &mut tx).await?;
    find_member(&me, &mut tx, user.into()).await?;
    let member = members::set_member(&app.identity, &mut tx, &tenant, user.into(), &change, authority).await?;
    tx.commit().await?;
    Ok(member.into())
}

/// Remove a member
#[utoipa::path(delete, path = "/auth/v1/members/{user}", tag = "team", responses((status = OK, body = Data<Member>)))]
async fn remove_member(
    State(app): State<Arc<App>>,
    Extension(me): Extension<Me>,
    Path(user): Path<Uuid>,
) -> Result<Data<Member>> {
    let mut tx = app.catalog.db().begin().await?;
    let (tenant, authority) = lock_as_manager(&me, &mut tx).await?;
    find_member(&me, &mut tx, user.into()).await?;
    let user = User::get(&mut *tx, user.into()).await?;
    let member = members::remove_member(&mut tx, &tenant, &user, authority).await?;
    tx.commit().await?;
    Ok(member.into())
}

/// Say why a member has or lacks each permission
#[utoipa::path(get, path = "/auth/v1/members/{user}/permissions", tag = "team", responses((status = OK, body = Data<Vec<Explanation>>)))]
async fn explain_member(
    State(app): State<Arc<App>>,
    Extension(me): Extension<Me>,
    Path(user): Path<Uuid>,
) -> Result<Data<Vec<Explanation>>> {
    Ok(explain(
        &app.catalog,
        &tenants::get(app.catalog.db(), me.tenant).await?,
        user.into(),
        None,
        app.table_features(me.tenant),
    )
    .await?
    .into())
}

/// List the roles that you can give
#[utoipa::path(get, path = "/auth/v1/roles", tag = "team", responses((status = OK, body = Data<Vec<Role>>)))]
async fn list_team_roles(State(app): State<Arc<App>>, Extension(me): Extension<Me>) -> Result<Data<Vec<Role>>> {
    let tenant = tenants::get(app.catalog.db(), me.tenant).await?;
    let mut roles = Role::list(app.catalog.db()).await?;
    roles.retain(|role| tenant.has_any_of(&role.patterns));
    Ok(roles.into())
}

/// Read your tenant's part of the audit log, newest first
#[utoipa::path(get, path = "/auth/v1/audit", tag = "team", params(AuditFilter, PageQuery), responses((status = OK, body = Page<Entry>)))]
async fn read_own_audit_log(
    State(app): State<Arc<App>>,
    Extension(me): Extension<Me>,
    Query(filter): Query<AuditFilter>,
    Query(page): Query<PageQuery>,
) -> Result<Paged<Entry>> {
    // Looking an email up would tell whether it has an account.
    if filter.user.as_ref().is_some_and(|user| user.parse::<Uuid>().is_err()) {
        return Err(Error::invalid("bad_user", "name the user by their id").into());
    }
    Ok(audit_log::list(&app.fleet, &AuditFilter { tenant: Some(me.tenant.to_string()), ..filter }, &page).await?.into())
}

/// Locks the tenant. Their rank is read again, since a router may not yet know that they have lost it.
async fn lock_as_manager(me: &Me, tx: &mut PgConnection) -> Result<(Tenant, Authority)> {
    let tenant = tenants::lock(tx, &me.tenant.to_string()).await?;
    let own = members::get(tx, tenant.id, me.user)
        .await?
        .filter(|own| own.status == MemberStatus::Approved && own.rank >= Rank::Admin);
    Ok((tenant, Authority::Member(own.ok_or_else(not_a_manager)?.rank)))
}

/// The answer is the same for a stranger as for an id that nobody has.
async fn find_member(me: &Me, db: &mut PgConnection, user: AccountId) -> Result<Member> {
    Ok(members::get(db, me.tenant, user).await?.ok_or_else(|| Error::not_found("member", user))?)
}

async fn count_invitation(me: &Me, app: &App) -> tenantry_catalog::Result<()> {
    attempts::count(&app.catalog, &format!("invitations of {}", me.tenant), MAX_INVITATIONS).await
}
