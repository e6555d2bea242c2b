//! Users and members.

use std::sync::Arc;

use axum::{extract::State, http::StatusCode};
use tenantry_api_types::{
    operators::Power,
    paging::Page,
    people::{Imported, Member, MemberChange, MemberFilter, MemberStatus, NewUser, PeopleList, UserChange},
};
use tenantry_catalog::{Code, Error, PageQuery, audit, input::valid_email};
use tenantry_fleet::tenants;
use tenantry_identity::{
    accounts::{
        passwords,
        users::{self, User, UserFilter, change_user},
    },
    members::{
        self, Asked, Authority, Condition, Explanation, Membership, Received, add_member, explain, get, list,
        privacy::{self, PersonalData, export},
        remove_member, set_member,
    },
    sessions::{self, Device},
};

use crate::{
    api::{Data, Json, Lists, Paged, Path, Query},
    app::App,
    error::Result,
    route::{Access, Route, route},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        route!(import_people, Access::Operator(&[Power::Users])),
        route!(list_members, Access::Operator(&[Power::Users, Power::ViewAs, Power::ReadOnly])),
        route!(show_member, Access::Operator(&[Power::Users, Power::ViewAs, Power::ReadOnly])),
        route!(put_member, Access::Operator(&[Power::Users])),
        route!(delete_member, Access::Operator(&[Power::Users])),
        route!(explain_permissions, Access::Operator(&[Power::Users, Power::ViewAs, Power::ReadOnly])),
        route!(list_users, Access::Operator(&[Power::Users, Power::ViewAs, Power::ReadOnly])),
        route!(add_user, Access::Operator(&[Power::Users])),
        route!(show_user, Access::Operator(&[Power::Users, Power::ViewAs, Power::ReadOnly])),
        route!(update_user, Access::Operator(&[Power::Users])),
        route!(erase_user, Access::Operator(&[Power::Users])),
        route!(export_user, Access::Operator(&[Power::Users])),
        route!(list_memberships, Access::Operator(&[Power::Users, Power::ViewAs, Power::ReadOnly])),
        route!(list_user_sessions, Access::Operator(&[Power::Users, Power::ViewAs, Power::ReadOnly])),
        route!(end_user_sessions, Access::Operator(&[Power::Users])),
        route!(list_waiting_members, Access::Operator(&[Power::Users, Power::ViewAs, Power::ReadOnly])),
    ]
}

/// Import users and memberships; what exists already keeps whatever the list leaves out
#[utoipa::path(post, path = "/v1/people-imports", tag = "people", request_body = PeopleList,
    responses((status = OK, body = Data<Imported>)))]
async fn import_people(State(app): State<Arc<App>>, Lists(list): Lists<Received>) -> Result<Data<Imported>> {
    Ok(members::import_list(&app.identity, list).await?.into())
}

/// List a tenant's members, by email
#[utoipa::path(get, path = "/v1/tenants/{tenant}/members", tag = "people", params(MemberFilter, PageQuery), responses((status = OK, body = Page<Member>)))]
async fn list_members(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Query(filter): Query<MemberFilter>,
    Query(page): Query<PageQuery>,
) -> Result<Paged<Member>> {
    Ok(list(app.catalog.db(), tenants::find(app.catalog.db(), &tenant).await?.id, &filter, &page).await?.into())
}

/// Show a member
#[utoipa::path(get, path = "/v1/tenants/{tenant}/members/{user}", tag = "people", responses((status = OK, body = Data<Member>)))]
async fn show_member(
    State(app): State<Arc<App>>,
    Path((tenant, user)): Path<(String, String)>,
) -> Result<Data<Member>> {
    let tenant = tenants::find(app.catalog.db(), &tenant).await?;
    let user = User::find(app.catalog.db(), &user).await?;
    let member = get(app.catalog.db(), tenant.id, user.id).await?;
    Ok(member.ok_or_else(|| Error::not_found("member", &user.email))?.into())
}

/// Add or change a member; an invitation also adds the user
#[utoipa::path(put, path = "/v1/tenants/{tenant}/members/{user}", tag = "people", operation_id = "set_member", params(Condition), responses((status = OK, body = Data<Member>)))]
async fn put_member(
    State(app): State<Arc<App>>,
    Path((tenant, user)): Path<(String, String)>,
    Query(condition): Query<Condition>,
    Json(change): Json<MemberChange>,
) -> Result<Data<Member>> {
    let mut tx = app.catalog.db().begin().await?;
    let tenant = tenants::lock(&mut tx, &tenant).await?;
    let user = match User::find(&mut *tx, &user).await {
        Err(error) if error.is(Code::NotFound) && change.status == Some(MemberStatus::Invited) => {
            User::ensure(&mut tx, &user).await?.0
        }
        found => found?.id,
    };
    let member = match condition.only_new {
        true => add_member(&app.identity, &mut tx, &tenant, user, &change, Authority::Operator).await?,
        false => set_member(&app.identity, &mut tx, &tenant, user, &change, Authority::Operator).await?,
    };
    tx.commit().await?;
    Ok(member.into())
}

/// Remove a member
#[utoipa::path(delete, path = "/v1/tenants/{tenant}/members/{user}", tag = "people", operation_id = "remove_member", responses((status = OK, body = Data<Member>)))]
async fn delete_member(
    State(app): State<Arc<App>>,
    Path((tenant, user)): Path<(String, String)>,
) -> Result<Data<Member>> {
    let mut tx = app.catalog.db().begin().await?;
    let tenant = tenants::lock(&mut tx, &tenant).await?;
    let user = User::find(&mut *tx, &user).await?;
    let member = remove_member(&mut tx, &tenant, &user, Authority::Operator).await?;
    tx.commit().await?;
    Ok(member.into())
}

/// Say why a member has or lacks each permission
#[utoipa::path(get, path = "/v1/tenants/{tenant}/members/{user}/permissions", tag = "people", params(Asked),
    responses((status = OK, body = Data<Vec<Explanation>>)))]
async fn explain_permissions(
    State(app): State<Arc<App>>,
    Path((tenant, user)): Path<(String, String)>,
    Query(asked): Query<Asked>,
) -> Result<Data<Vec<Explanation>>> {
    let tenant = tenants::find(app.catalog.db(), &tenant).await?;
    let user = User::find(app.catalog.db(), &user).await?;
    Ok(explain(&app.catalog, &tenant, user.id, asked.permission.as_deref(), app.table_features(tenant.id))
        .await?
        .into())
}

/// List users, by email
#[utoipa::path(get, path = "/v1/users", tag = "people", params(UserFilter, PageQuery), responses((status = OK, body = Page<User>)))]
async fn list_users(
    State(app): State<Arc<App>>,
    Query(filter): Query<UserFilter>,
    Query(page): Query<PageQuery>,
) -> Result<Paged<User>> {
    Ok(users::list(&app.catalog, filter, page).await?.into())
}

/// Add a user
#[utoipa::path(post, path = "/v1/users", tag = "people", responses((status = CREATED, body = Data<User>)))]
async fn add_user(State(app): State<Arc<App>>, Json(new): Json<NewUser>) -> Result<(StatusCode, Data<User>)> {
    let NewUser { id, email, name, phone, profile, password } = new;
    let password = passwords::hash_if_any(password).await?;
    let mut tx = app.catalog.db().begin().await?;
    let (id, is_new) = User::ensure_with_id(&mut tx, &email, id).await?;
    if !is_new {
        return Err(Error::conflict("email_taken", format!("the user {} exists already", valid_email(&email)?))
            .help("`tenantry user set` changes one")
            .into());
    }
    change_user(&UserChange { name, phone, profile, ..UserChange::default() }, &mut tx, id).await?;
    if let Some(hash) = password {
        passwords::replace(&mut tx, id, &hash).await?;
    }
    members::ensure_tenant(&app.fleet, &mut tx, id).await?;
    let user = User::get(&mut *tx, id).await?;
    tx.commit().await?;
    Ok((StatusCode::CREATED, user.into()))
}

/// Show a user, by email or id
#[utoipa::path(get, path = "/v1/users/{user}", tag = "people", responses((status = OK, body = Data<User>)))]
async fn show_user(State(app): State<Arc<App>>, Path(user): Path<String>) -> Result<Data<User>> {
    Ok(User::find(app.catalog.db(), &user).await?.into())
}

/// Change a user
#[utoipa::path(patch, path = "/v1/users/{user}", tag = "people", responses((status = OK, body = Data<User>)))]
async fn update_user(
    State(app): State<Arc<App>>,
    Path(user): Path<String>,
    Json(mut change): Json<UserChange>,
) -> Result<Data<User>> {
    let password = passwords::hash_if_any(change.password.take()).await?;
    let mut tx = app.catalog.db().begin().await?;
    let id = User::find(&mut *tx, &user).await?.id;
    // The log names a person by id alone, so it has neither the email nor the phone.
    let details = serde_json::json!({
        "disabled": change.disabled,
        "email_set": change.email.is_some(),
        "phone_set": change.phone.is_some(),
        "password_set": password.is_some(),
        "totp_reset": change.reset_totp,
    });
    audit::record(&mut *tx, None, &format!("user:{id}"), details).await?;
    change_user(&change, &mut tx, id).await?;
    if let Some(hash) = password {
        passwords::replace(&mut tx, id, &hash).await?;
    }
    let user = User::get(&mut *tx, id).await?;
    tx.commit().await?;
    Ok(user.into())
}

/// Erase a person; the audit log keeps an id that no longer leads to anyone
#[utoipa::path(delete, path = "/v1/users/{user}", tag = "people", responses((status = OK, body = Data<User>)))]
async fn erase_user(State(app): State<Arc<App>>, Path(user): Path<String>) -> Result<Data<User>> {
    Ok(privacy::erase(&app.catalog, &user).await?.into())
}

/// Export what the catalog has on a person
#[utoipa::path(post, path = "/v1/users/{user}/export", tag = "people", responses((status = OK, body = Data<PersonalData>)))]
async fn export_user(State(app): State<Arc<App>>, Path(user): Path<String>) -> Result<Data<PersonalData>> {
    Ok(export(&app.catalog, User::find(app.catalog.db(), &user).await?).await?.into())
}

/// List the tenants that a user belongs to
#[utoipa::path(get, path = "/v1/users/{user}/memberships", tag = "people", responses((status = OK, body = Data<Vec<Membership>>)))]
async fn list_memberships(State(app): State<Arc<App>>, Path(user): Path<String>) -> Result<Data<Vec<Membership>>> {
    Ok(Membership::of(app.catalog.db(), User::find(app.catalog.db(), &user).await?.id).await?.into())
}

/// List a user's sessions
#[utoipa::path(get, path = "/v1/users/{user}/sessions", tag = "people", responses((status = OK, body = Data<Vec<Device>>)))]
async fn list_user_sessions(State(app): State<Arc<App>>, Path(user): Path<String>) -> Result<Data<Vec<Device>>> {
    Ok(sessions::devices(app.catalog.db(), User::find(app.catalog.db(), &user).await?.id, None).await?.into())
}

/// Sign a user out everywhere
#[utoipa::path(delete, path = "/v1/users/{user}/sessions", tag = "people", responses((status = OK, body = Data<User>)))]
async fn end_user_sessions(State(app): State<Arc<App>>, Path(user): Path<String>) -> Result<Data<User>> {
    let user = User::find(app.catalog.db(), &user).await?;
    sessions::end_all(app.catalog.db(), user.id, None).await?;
    Ok(user.into())
}

/// List the thousand members who have waited longest for approval, in any tenant
#[utoipa::path(get, path = "/v1/waiting-members", tag = "people", responses((status = OK, body = Data<Vec<Member>>)))]
async fn list_waiting_members(State(app): State<Arc<App>>) -> Result<Data<Vec<Member>>> {
    Ok(members::waiting(&app.catalog).await?.into())
}
