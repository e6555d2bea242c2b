//! The layout of every account page: branding, the signed-in user, security headers, and error pages.

use std::sync::Arc;

use askama::Template;
use axum::{
    Extension,
    extract::{FromRequestParts, Request, State},
    http::{StatusCode, header, request::Parts},
    middleware::Next,
    response::{Html, IntoResponse, Redirect, Response},
};
use tenantry_api_types::error::ErrorReply;
use tenantry_catalog::Error;
use tenantry_fleet::tenants::{self, Face};
use tenantry_identity::{accounts::users::User, attempts::CHEAP, sessions::Reach};
use tenantry_router::Caller;
use tenantry_tenant_schema::random_bytes;

use crate::{
    app::App,
    error::{ApiError, Result},
    page_headers,
    sign_in::cookies,
    visitor::{self, Me, Visit},
};

const DEFAULT_COLOR: &str = "#2457c5";

pub(super) type Framed = Extension<Arc<Frame>>;

pub(super) struct Brand {
    pub name: String,
    pub logo_url: Option<String>,
    color: Option<String>,
    /// Whether there is a code to register with.
    pub takes_registrations: bool,
}

impl Brand {
    async fn of(app: &App, visit: &Visit) -> Result<Self> {
        let _turn = CHEAP.turn().await?;
        let of_tenant = |Face { name, branding, takes_registrations, .. }| Self {
            name,
            logo_url: branding.logo_url,
            color: branding.color,
            takes_registrations,
        };
        let of_platform =
            || Self { name: app.settings.base_domain.clone(), logo_url: None, color: None, takes_registrations: true };
        Ok(tenants::public_profile(app.catalog.db(), visit.from.tenant).await?.map_or_else(of_platform, of_tenant))
    }

    pub fn color(&self) -> &str {
        self.color.as_deref().unwrap_or(DEFAULT_COLOR)
    }

    /// Black or white, whichever has more contrast with the colour, as WCAG reckons it. That is at least 4.58 to 1.
    pub fn ink(&self) -> &'static str {
        let linear = |channel: u8| match f64::from(channel) / 255.0 {
            dark @ ..=0.04045 => dark / 12.92,
            value => ((value + 0.055) / 1.055).powf(2.4),
        };
        let channels = hex::decode(self.color().trim_start_matches('#')).unwrap_or_default();
        let luminance: f64 =
            channels.into_iter().zip([0.2126, 0.7152, 0.0722]).map(|(channel, weight)| linear(channel) * weight).sum();
        if luminance > 0.179 { "black" } else { "white" }
    }
}

pub(super) struct Person {
    pub me: Me,
    pub user: User,
    pub hold: Reach,
}

pub(super) struct Frame {
    pub brand: Brand,
    pub nonce: String,
    /// With a valid token, which need not be a person's.
    pub caller: Option<Caller>,
    pub person: Result<Person>,
    /// The path and the query.
    address: String,
    can_renew: bool,
}

impl Frame {
    async fn of(app: &Arc<App>, request: &mut Parts) -> Result<Self> {
        let visit = Visit::from_request_parts(request, app).await?;
        let token = app.router.caller(request).await.map_err(ApiError::from);
        let caller = token.as_ref().ok().map(|(caller, ..)| caller.clone());
        let person = match token.and_then(|(caller, session, _)| Me::new(caller, session.map(Into::into))) {
            Ok(me) => Ok(Person { user: User::get(app.catalog.db(), me.user).await?, hold: me.reach(app).await?, me }),
            Err(error) => Err(error),
        };
        Ok(Self {
            brand: Brand::of(app, &visit).await?,
            nonce: hex::encode(random_bytes::<16>()),
            caller,
            person,
            address: request.uri.path_and_query().map(ToString::to_string).unwrap_or_default(),
            can_renew: cookies::refresh_token(&visit.headers).is_some(),
        })
    }

    pub fn person(&self) -> Result<&Person> {
        self.person.as_ref().map_err(Clone::clone)
    }

    pub fn operator(&self) -> Option<&str> {
        self.caller.as_ref()?.operator()
    }

    pub fn is_read_only(&self) -> bool {
        self.caller.as_ref().is_some_and(Caller::is_read_only)
    }

    /// Whether they manage members, with such a permission as `users.edit`.
    pub fn may(&self, permission: &str) -> bool {
        self.person().is_ok_and(|person| visitor::require_manager(&person.me, permission).is_ok())
    }

    /// The path under `/account` and the label of each part that is open to them.
    pub fn tabs(&self) -> Vec<(&'static str, &'static str)> {
        let is_own = self.person().is_ok_and(|person| person.hold > Reach::None);
        let tabs = [
            ("home", "Overview", true),
            ("security", "Security", is_own),
            ("sessions", "Sessions", is_own),
            ("members", "Members", self.may("users.view")),
        ];
        tabs.into_iter().filter_map(|(path, label, is_open)| is_open.then_some((path, label))).collect()
    }

    /// The name's first letter, shown where there is no picture.
    pub fn initial(&self, name: &str) -> String {
        name.chars().find(|letter| letter.is_alphanumeric()).unwrap_or('·').to_uppercase().to_string()
    }

    async fn instead_of(&self, refusal: Response) -> Result<Response> {
        #[derive(Template)]
        #[template(path = "account/renew.html")]
        struct Renewal<'a> {
            frame: &'a Frame,
            title: &'a str,
            sign_in: String,
        }
        #[derive(Template)]
        #[template(path = "account/problem.html")]
        struct Problem<'a> {
            frame: &'a Frame,
            title: &'a str,
            message: String,
        }
        let status = refusal.status();
        let body = axum::body::to_bytes(refusal.into_body(), 1 << 16).await;
        let ErrorReply { error } = serde_json::from_slice(&body.map_err(Error::internal)?).map_err(Error::internal)?;
        let title = match status {
            StatusCode::UNAUTHORIZED => {
                let mut query = form_urlencoded::Serializer::new(String::new());
                let sign_in = match self.address.as_str() {
                    "/account/home" => "/account/sign-in".to_owned(),
                    next => format!("/account/sign-in?{}", query.append_pair("next", next).finish()),
                };
                // The page's script refreshes the session: the refresh token is single-use, and only it can serialise
                // the tabs.
                return match self.can_renew {
                    true => render(&Renewal { frame: self, title: "One moment", sign_in }),
                    false => Ok(Redirect::to(&sign_in).into_response()),
                };
            }
            StatusCode::FORBIDDEN => "You cannot open this page",
            StatusCode::NOT_FOUND | StatusCode::BAD_REQUEST => "There is no such page",
            _ => "This page cannot be shown",
        };
        Ok((status, render(&Problem { frame: self, title, message: error.message })?).into_response())
    }
}

pub(super) fn render(page: &impl Template) -> Result<Response> {
    Ok(Html(page.render().map_err(Error::internal)?).into_response())
}

pub(super) async fn around(State(app): State<Arc<App>>, request: Request, next: Next) -> Result<Response> {
    let (mut request, body) = request.into_parts();
    let frame = Arc::new(Frame::of(&app, &mut request).await?);
    request.extensions.insert(frame.clone());
    let mut response = next.run(Request::from_parts(request, body)).await;
    if response.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind == "application/json") {
        response = frame.instead_of(response).await?;
    }
    let looks = format!("style-src 'self' 'nonce-{}'; img-src https: http: data:", frame.nonce);
    Ok((page_headers::security_headers(&looks), response).into_response())
}
