//! One request to the console: who asks, for what, and which forms they are offered.

use std::{collections::HashMap, sync::Arc};

use axum::{
    Router,
    extract::{FromRequestParts, Path},
    http::{HeaderValue, header, request::Parts},
    response::{IntoResponse, Response},
};
use cookie::{Cookie, SameSite, time::Duration};
use parking_lot::Mutex;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use tenantry_api_types::operators::{Power, lacks_tls};
use tenantry_identity::accounts::{ConsoleSignIn, console_sessions::ConsoleSession, operators::Operator};
use tenantry_router_http as router;
use tenantry_server::{App, Error, Result, bearer, page_headers};
use tenantry_tenant_schema::Secret;

use super::{
    calls::{Call, Listing, address},
    form::{Field, Form},
    recent,
    view::Block,
};
use crate::cell::Cell;

pub const SESSION_COOKIE: &str = "tenantry-console";
const NOTICE_COOKIE: &str = "tenantry-notice";

pub struct Visit {
    pub console: Arc<Console>,
    pub request: Parts,
    pub session: Option<ConsoleSession>,
    pub forms: Mutex<Vec<Form>>,
    parameters: HashMap<String, String>,
    query: Vec<(String, String)>,
    cookies: Mutex<Vec<Cookie<'static>>>,
}

impl Visit {
    pub async fn new(console: Arc<Console>, mut request: Parts) -> Self {
        let parameters = Path::from_request_parts(&mut request, &()).await.map(|Path(all)| all).unwrap_or_default();
        let query = form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes()).into_owned().collect();
        Self { console, request, session: None, forms: Mutex::default(), parameters, query, cookies: Mutex::default() }
    }

    /// Refuses a forged request, and finds the session if there is one.
    pub async fn admit(&mut self) -> Result<()> {
        let Parts { method, headers, .. } = &self.request;
        if !method.is_safe() {
            router::require_own_origin(headers, method, self.host(), &[])?;
        }
        self.session = match (self.cookie(SESSION_COOKIE), bearer(headers)) {
            (Some(secret), _) => ConsoleSession::find(&self.app().identity, secret).await?,
            (None, "") => None,
            (None, token) => Operator::with_token(&self.app().identity, token).await?.map(ConsoleSession::of_token),
        };
        Ok(())
    }

    pub fn finish(&self, response: Response) -> Response {
        let mut response =
            (page_headers::security_headers("style-src 'self'; img-src 'self' data:"), response).into_response();
        let headers = response.headers_mut();
        for line in self.cookies.lock().iter().filter_map(|cookie| HeaderValue::try_from(cookie.to_string()).ok()) {
            headers.append(header::SET_COOKIE, line);
        }
        router::add_status_headers(response, std::time::Duration::ZERO)
    }

    pub fn app(&self) -> &App {
        &self.console.app
    }

    pub fn sign_in(&self) -> ConsoleSignIn<'_> {
        ConsoleSignIn {
            identity: &self.app().identity,
            address: router::client_address(&self.request, &self.app().settings.trusted_proxies),
            request_id: router::request_id(&self.request.headers),
            operator: self.operator().ok(),
        }
    }

    pub fn set_session(&self, secret: &Secret) {
        self.set_cookie(SESSION_COOKIE, secret.expose());
    }

    pub fn operator(&self) -> Result<&Operator> {
        let session = self.session.as_ref().filter(|session| !session.enrolling);
        Ok(session.map(|session| &session.operator).ok_or_else(|| Error::forbidden("signed_out", "sign in first"))?)
    }

    pub fn request_id(&self) -> &str {
        router::request_id(&self.request.headers).unwrap_or_default()
    }

    pub fn path(&self) -> &str {
        self.request.uri.path()
    }

    /// This page, with its query.
    pub fn here(&self) -> String {
        address(self.path(), &self.query)
    }

    pub fn parameter(&self, name: &str) -> &str {
        self.parameters.get(name).map_or("", String::as_str)
    }

    pub fn query(&self, key: &str) -> &str {
        self.query.iter().find(|(name, _)| name == key).map_or("", |(_, value)| value.trim())
    }

    pub fn is_filtered(&self) -> bool {
        self.query.iter().any(|(_, value)| !value.trim().is_empty())
    }

    fn host(&self) -> &str {
        router::requested_host(&self.request, &self.app().settings.trusted_proxies).unwrap_or_default()
    }

    /// Whether the browser is on this machine, or at the end of a tunnel, where there is no TLS.
    pub fn is_local(&self) -> bool {
        !lacks_tls(&format!("http://{}", self.host()))
    }

    /// The `__Host-` prefix keeps a tenant's subdomain from setting the cookie. It needs TLS.
    fn cookie_name(&self, name: &str) -> String {
        if self.is_local() { name.to_owned() } else { format!("__Host-{name}") }
    }

    pub fn cookie(&self, name: &str) -> Option<&str> {
        router::cookie(&self.request.headers, &self.cookie_name(name))
    }

    /// The empty text removes it.
    pub fn set_cookie(&self, name: &str, value: &str) {
        let mut cookie = Cookie::build((self.cookie_name(name), value.to_owned())).path("/").http_only(true).build();
        cookie.set_secure(!self.is_local());
        cookie.set_same_site(SameSite::Lax);
        cookie.set_max_age(value.is_empty().then_some(Duration::ZERO));
        self.cookies.lock().push(cookie);
    }

    /// For the top of the next page.
    pub fn leave_notice(&self, notice: &str) {
        let notice: String = notice.chars().take(300).collect();
        self.set_cookie(NOTICE_COOKIE, &utf8_percent_encode(&notice, NON_ALPHANUMERIC).to_string());
    }

    pub fn take_notice(&self) -> Option<String> {
        let notice = percent_decode_str(self.cookie(NOTICE_COOKIE)?).decode_utf8_lossy().into_owned();
        self.set_cookie(NOTICE_COOKIE, "");
        Some(notice)
    }

    pub fn require(&self, call: &Call) -> Result<()> {
        let (method, path) = call.route();
        let operation = &self.console.description["paths"][path][method.as_str().to_lowercase()];
        let powers: Option<Vec<Power>> = serde_json::from_value(operation["x-powers"].clone()).ok();
        debug_assert!(powers.is_some(), "the API has no route {path}");
        Ok(self.operator()?.require_any(&powers.unwrap_or_default())?)
    }

    pub fn may(&self, call: &Call) -> bool {
        self.require(call).is_ok()
    }

    /// Keeps a form, unless the operator lacks the power for it, and returns its id.
    fn keep(&self, mut form: Form) -> Option<String> {
        if form.call.as_ref().is_some_and(|call| !self.may(call)) {
            return None;
        }
        let id = form.name_itself();
        let mut forms = self.forms.lock();
        if forms.iter().all(|other| other.id != id) {
            forms.push(form);
        }
        Some(id)
    }

    /// A button, which opens a dialog if the form has something to ask or to say.
    pub fn button(&self, form: Form) -> Cell {
        let label = form.label.clone();
        let tone = form.tone;
        let has_dialog = form.has_dialog();
        self.keep(form).map(|id| Cell::button(id, label, tone, has_dialog)).unwrap_or_default()
    }

    /// A form that stands in the page.
    pub fn inline(&self, form: Form) -> Block {
        let id = self.keep(Form { is_inline: true, ..form });
        id.map_or_else(|| Block::text("Your powers do not cover this."), Block::Form)
    }

    /// Fields that narrow a list, holding what the address has for them.
    pub fn filter(&self, fields: impl IntoIterator<Item = Field>) -> Block {
        let hold = |field: Field| {
            let value = self.query(&field.name);
            field.value(value)
        };
        Block::Filter(fields.into_iter().map(hold).collect())
    }

    pub fn pager(&self, listing: &Listing) -> Block {
        let at = |cursor: Option<&String>| {
            let others = self.query.iter().filter(|(key, _)| key != "cursor").cloned();
            let query: Vec<_> = others.chain(cursor.map(|cursor| ("cursor".to_owned(), cursor.clone()))).collect();
            address(self.path(), &query)
        };
        Block::Pager {
            first: (!self.query("cursor").is_empty()).then(|| at(None)),
            next: listing.next_cursor.as_ref().map(|cursor| at(Some(cursor))),
        }
    }
}

pub struct Console {
    pub app: Arc<App>,
    pub api: Router,
    /// The API's OpenAPI document.
    pub description: serde_json::Value,
    pub recent: recent::Recent,
}
