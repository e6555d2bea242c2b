//! Where a tenant's owner and admins list, invite and change its members.

use std::sync::Arc;

use askama::Template;
use axum::{Extension, extract::State, response::Response};
use tenantry_api_types::{
    ids::AccountId,
    people::{Member, MemberFilter, MemberStatus, Rank, SiteLevel},
};
use tenantry_catalog::{Error, PageQuery};
use tenantry_fleet::tenants;
use tenantry_identity::{members, roles::Role, sites};
use tenantry_tenant_schema::TenantId;

use super::frame::{Frame, Framed, render};
use crate::{
    api::{Path, Query},
    app::App,
    error::Result,
    visitor::{Me, require_manager},
};

const PAGE_SIZE: i64 = 25;
const FILTERS: [(Option<MemberStatus>, &str); 4] = [
    (None, "All"),
    (Some(MemberStatus::Pending), "Pending"),
    (Some(MemberStatus::Invited), "Invited"),
    (Some(MemberStatus::Disabled), "Disabled"),
];

fn manager<'a>(frame: &'a Frame, permission: &str) -> Result<&'a Me> {
    let me = &frame.person()?.me;
    require_manager(me, permission).map(|()| me)
}

#[derive(Template)]
#[template(path = "account/members.html")]
struct List<'a> {
    frame: &'a Frame,
    title: &'a str,
    me: &'a Me,
    filter: MemberFilter,
    members: Vec<Member>,
    waiting: i64,
    is_first: bool,
    next: Option<String>,
}

impl List<'_> {
    fn link(&self, status: Option<MemberStatus>, cursor: Option<&str>) -> String {
        let query = (("status", status), ("search", &self.filter.search), ("cursor", cursor));
        format!("/account/members?{}", serde_urlencoded::to_string(query).unwrap_or_default())
    }

    /// The label, the link, and whether it is chosen.
    fn filters(&self) -> [(&str, String, bool); 4] {
        FILTERS.map(|(status, label)| (label, self.link(status, None), status == self.filter.status))
    }

    fn first_page(&self) -> Option<String> {
        (!self.is_first).then(|| self.link(self.filter.status, None))
    }

    fn next_page(&self) -> Option<String> {
        self.next.as_deref().map(|cursor| self.link(self.filter.status, Some(cursor)))
    }
}

pub(super) async fn list(
    State(app): State<Arc<App>>,
    Extension(frame): Framed,
    Query(filter): Query<MemberFilter>,
    Query(page): Query<PageQuery>,
) -> Result<Response> {
    let me = manager(&frame, "users.view")?;
    let page = page.limited_to(PAGE_SIZE);
    let found = members::list(app.catalog.db(), me.tenant, &filter, &page).await?;
    let waiting = members::count_waiting(app.catalog.db(), me.tenant).await?;
    let members = found.data;
    let next = found.meta.next_cursor;
    let is_first = page.cursor.is_none();
    render(&List { frame: &frame, title: "Members", me, filter, members, waiting, is_first, next })
}

struct SiteChoice {
    site: sites::Site,
    level: Option<SiteLevel>,
    is_default: bool,
}

/// What a member's form offers. It has all that they hold, since saving replaces each list.
struct Terms {
    rank: Rank,
    roles: Vec<(Role, bool)>,
    sites: Vec<SiteChoice>,
}

impl Terms {
    async fn of(app: &App, tenant: TenantId, member: Option<&Member>) -> Result<Self> {
        let tenant = tenants::get(app.catalog.db(), tenant).await?;
        let offer_role = |role: Role| {
            let is_held = member.is_some_and(|member| member.roles.contains(&role.name));
            (is_held || tenant.has_any_of(&role.patterns)).then_some((role, is_held))
        };
        let offer_site = |site: sites::Site| {
            let access = member.and_then(|member| member.sites.iter().find(|access| access.site == site.slug));
            let level = access.map(|access| access.level);
            let is_default = access.is_some_and(|access| access.default);
            (site.active || access.is_some()).then_some(SiteChoice { site, level, is_default })
        };
        let roles = Role::list(app.catalog.db()).await?;
        let sites = sites::of(app.catalog.db(), tenant.id).await?;
        Ok(Self {
            rank: member.map_or(Rank::Member, |member| member.rank),
            roles: roles.into_iter().filter_map(offer_role).collect(),
            sites: sites.into_iter().filter_map(offer_site).collect(),
        })
    }
}

pub(super) async fn invite(State(app): State<Arc<App>>, Extension(frame): Framed) -> Result<Response> {
    #[derive(Template)]
    #[template(path = "account/invite.html")]
    struct Page<'a> {
        frame: &'a Frame,
        title: &'a str,
        terms: Terms,
    }
    let me = manager(&frame, "users.create")?;
    app.identity.channels.require_mail()?;
    let terms = Terms::of(&app, me.tenant, None).await?;
    render(&Page { frame: &frame, title: "Invite a member", terms })
}

pub(super) async fn show(
    State(app): State<Arc<App>>,
    Extension(frame): Framed,
    Path(user): Path<AccountId>,
) -> Result<Response> {
    #[derive(Template)]
    #[template(path = "account/member.html")]
    struct Page<'a> {
        frame: &'a Frame,
        title: &'a str,
        member: &'a Member,
        terms: Terms,
        may_edit: bool,
        may_remove: bool,
        may_hand_over: bool,
        /// An admin who demotes or removes themselves can no longer open the list of members.
        is_me: bool,
    }
    let me = manager(&frame, "users.view")?;
    let member =
        members::get(app.catalog.db(), me.tenant, user).await?.ok_or_else(|| Error::not_found("member", user))?;
    let terms = Terms::of(&app, me.tenant, Some(&member)).await?;
    let am_owner = me.caller.rank() == Some(Rank::Owner.into());
    let is_owner = member.rank == Rank::Owner;
    let may_edit = frame.may("users.edit") && (am_owner || !is_owner);
    render(&Page {
        frame: &frame,
        title: member.name.as_deref().unwrap_or(&member.email),
        member: &member,
        terms,
        may_edit,
        may_remove: frame.may("users.delete") && !is_owner,
        may_hand_over: may_edit && am_owner && !is_owner && member.status == MemberStatus::Approved,
        is_me: user == me.user,
    })
}
