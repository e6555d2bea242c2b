//! A person's own account: their profile, their tenants, and their password and TOTP.

use std::sync::Arc;

use askama::Template;
use axum::{Extension, extract::State, response::Response};
use tenantry_api_types::{
    people::Member,
    tenants::{Tenant, TenantKind},
};
use tenantry_fleet::tenants;
use tenantry_identity::{
    accounts::users::User,
    members::{self, Membership},
    sessions::{self, Reach},
    sites::{self, Site},
};

use super::frame::{Frame, Framed, render};
use crate::{app::App, error::Result};

/// Where a person lands if no application serves the host.
pub(super) async fn home(State(app): State<Arc<App>>, Extension(frame): Framed) -> Result<Response> {
    #[derive(Template)]
    #[template(path = "account/home.html")]
    struct Page<'a> {
        frame: &'a Frame,
        title: &'a str,
        user: &'a User,
        member: Member,
        is_whole: bool,
        tenants: Vec<Membership>,
    }
    if let Some(caller) =
        frame.caller.as_ref().filter(|caller| caller.operator().is_some() && caller.user_id().is_none())
    {
        return whole_tenant(&app, &frame, tenants::get(app.catalog.db(), caller.tenant().id()).await?).await;
    }
    let person = frame.person()?;
    let me = &person.me;
    let is_whole = person.hold == Reach::Whole;
    let member = members::get(app.catalog.db(), me.tenant, me.user).await?.ok_or_else(sessions::ended)?;
    let mut tenants = Membership::of(app.catalog.db(), me.user).await?;
    tenants.retain(|one| one.tenant_id == me.tenant || (is_whole && one.is_open()));
    render(&Page { frame: &frame, title: "Your account", user: &person.user, member, is_whole, tenants })
}

/// For an operator who views as the tenant, with no user.
async fn whole_tenant(app: &App, frame: &Frame, tenant: Tenant) -> Result<Response> {
    #[derive(Template)]
    #[template(path = "account/tenant.html")]
    struct Page<'a> {
        frame: &'a Frame,
        title: &'a str,
        tenant: &'a Tenant,
        sites: Vec<Site>,
    }
    let sites = sites::of(app.catalog.db(), tenant.id).await?;
    render(&Page { frame, title: "Overview", tenant: &tenant, sites })
}

async fn own_user<'a>(app: &App, frame: &'a Frame) -> Result<&'a User> {
    let person = frame.person()?;
    person.me.require(app, Reach::OneTenant).await.map(|_| &person.user)
}

pub(crate) async fn security(State(app): State<Arc<App>>, Extension(frame): Framed) -> Result<Response> {
    #[derive(Template)]
    #[template(path = "account/security.html")]
    struct Page<'a> {
        frame: &'a Frame,
        title: &'a str,
        user: &'a User,
    }
    let user = own_user(&app, &frame).await?;
    render(&Page { frame: &frame, title: "Security", user })
}

pub(super) async fn totp(State(app): State<Arc<App>>, Extension(frame): Framed) -> Result<Response> {
    #[derive(Template)]
    #[template(path = "account/totp.html")]
    struct Page<'a> {
        frame: &'a Frame,
        title: &'a str,
        user: &'a User,
    }
    let user = own_user(&app, &frame).await?;
    render(&Page { frame: &frame, title: "Two-step verification", user })
}
