//! What every page has around it: the company's branding, the switchers and the view-as banner.

use askama::Template;
use axum::{
    extract::{FromRequestParts, State},
    http::{HeaderMap, header, request::Parts},
    response::{Html, IntoResponse, Redirect, Response},
};
use serde::Deserialize;
use tenantry_router::{Caller, Rank, Site};
use uuid::Uuid;

use crate::{
    App,
    error::{Error, Result},
};

#[derive(Default, Deserialize)]
pub(crate) struct Face {
    pub name: String,
    pub branding: Branding,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Branding {
    pub logo_url: Option<String>,
    pub color: Option<String>,
}

#[derive(Default, Deserialize)]
pub(crate) struct Me {
    pub user: User,
    pub memberships: Vec<Membership>,
}

#[derive(Default, Deserialize)]
pub(crate) struct User {
    pub email: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Membership {
    pub slug: String,
    pub name: String,
    pub code: Option<String>,
    status: String,
    tenant_status: String,
}

#[derive(Default, Deserialize)]
pub(crate) struct Partners {
    pub relationships: Vec<Partner>,
    shares: Vec<Share>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Partner {
    pub tenant_id: Uuid,
    pub name: String,
    pub code: Option<String>,
    side: String,
    metadata: serde_json::Value,
}

impl Partner {
    /// The direction of a shipment that we begin with them. An operator marks a company with no users on the edge.
    pub(crate) fn direction(&self) -> Option<&'static str> {
        match (self.side.as_str(), self.metadata["hasUsers"] != false) {
            ("client", true) => Some("outgoing"),
            ("supplier", false) => Some("entered"),
            _ => None,
        }
    }
}

#[derive(Deserialize)]
struct Share {
    tenant: String,
    with: String,
    feature: String,
}

pub(crate) struct Page {
    pub caller: Caller,
    pub face: Face,
    /// Empty for an operator who views the company as a whole.
    pub me: Me,
    pub partners: Partners,
}

impl FromRequestParts<App> for Page {
    type Rejection = Error;

    async fn from_request_parts(request: &mut Parts, app: &App) -> Result<Self> {
        let (caller, mut headers) = (Caller::from_request_parts(request, app).await?, request.headers.clone());
        let platform = &app.platform;
        if let Ok(home) = format!("{}.{}", caller.home().slug(), platform.base_domain).parse() {
            headers.insert(header::HOST, home);
        }
        let (face, me, partners) = tokio::try_join!(
            platform.ask("branding", &headers),
            platform.ask::<Me>("me", &headers),
            platform.ask("partners", &headers)
        )?;
        let mut me = me.unwrap_or_default();
        me.memberships.retain(|membership| membership.status == "approved" && membership.tenant_status == "active");
        Ok(Self { caller, face: face.unwrap_or_default(), me, partners: partners.unwrap_or_default() })
    }
}

impl Page {
    pub(crate) fn is_guest(&self) -> bool {
        self.caller.tenant().id() != self.caller.home().id()
    }

    /// Whether to show the form for something.
    pub(crate) fn may(&self, permission: &str) -> bool {
        self.caller.allows(permission) && !self.caller.is_read_only() && !self.is_guest()
    }

    pub(crate) fn is_home(&self, slug: &str) -> bool {
        self.caller.home().slug().as_str() == slug
    }

    /// The address and the title of each page that is open to them.
    pub(crate) fn links(&self) -> Vec<(String, String)> {
        let own = [("inventory", "Inventory"), ("production", "Production"), ("shipments", "Shipments")];
        let own = own.into_iter().filter(|(feature, _)| self.caller.allows(&format!("{feature}.view")));
        let shared = self.partners.shares.iter().filter(|share| {
            share.feature == "shipments" && self.is_home(&share.with) && self.caller.allows("shipments.view")
        });
        own.map(|(feature, title)| (format!("/{feature}"), title.to_owned()))
            .chain(shared.map(|share| (format!("/shared?org={}", share.tenant), format!("Shared by {}", share.tenant))))
            .collect()
    }

    /// The slug and the name of each choice of site, and whether it is the current one.
    pub(crate) fn site_choices(&self) -> Vec<(&str, &str, bool)> {
        let current = self.caller.site().map(|site| site.id);
        let sites = self.caller.sites().filter(|_| !self.is_guest());
        let mut choices: Vec<_> = sites.map(|site| (&*site.slug, &*site.name, Some(site.id) == current)).collect();
        if choices.len() > 1 && self.caller.rank().is_none_or(|rank| rank >= Rank::Admin) {
            choices.push(("all", "All sites", current.is_none()));
        }
        choices
    }

    pub(crate) fn site_name(&self, id: &Option<Uuid>) -> &str {
        self.caller.sites().find(|site| Some(site.id) == *id).map_or("", |site| &site.name)
    }
}

/// The one site where the caller is working.
pub(crate) fn working_site(caller: &Caller) -> Result<&Site> {
    let only = caller.sites().next().filter(|_| caller.sites().count() == 1);
    caller.site().or(only).ok_or(Error::Invalid("choose one site first"))
}

#[derive(Template)]
#[template(path = "front.html")]
struct Front {
    page: Page,
}

pub(crate) async fn front(page: Page) -> Result<Response> {
    Ok(match page.links().first() {
        Some((address, _)) => Redirect::to(address).into_response(),
        None => Html(Front { page }.render()?).into_response(),
    })
}

#[derive(Template)]
#[template(path = "sign_in.html")]
struct SignIn {
    face: Face,
}

pub(crate) async fn sign_in(State(app): State<App>, headers: HeaderMap) -> Result<Html<String>> {
    let face = app.platform.ask("branding", &headers).await?;
    Ok(Html(SignIn { face: face.unwrap_or_else(|| Face { name: "Timber".into(), ..Face::default() }) }.render()?))
}
