//! What surrounds every page: the menu, who is signed in, notices and errors.

use askama::Template;
use axum::{
    http::StatusCode,
    response::{Html, IntoResponse, Response},
};
use tenantry_identity::view_as::viewing;
use tenantry_server::{ApiError, Error, Result};

use super::{
    calls::call,
    form::Form,
    sign_in,
    view::{Block, Card, Page},
    visit::Visit,
};
use crate::{
    assets,
    cell::{Cell, Tone, ago, link_button, prose, tenant_link, text},
};

/// Each entry has an address, a name, which is also its icon's, and the route that an operator must be able to call.
type Entry = (&'static str, &'static str, &'static str);

const MENU: [(&str, &[Entry]); 3] = [
    (
        "Operate",
        &[
            ("/", "Fleet", "GET /v1/status"),
            ("/tenants", "Tenants", "GET /v1/tenants"),
            ("/approvals", "Approvals", "GET /v1/tenants"),
            ("/rollouts", "Rollouts", "GET /v1/rollouts"),
            ("/backups", "Backups", "GET /v1/backup-status"),
            ("/clusters", "Clusters", "GET /v1/clusters"),
            ("/jobs", "Jobs", "GET /v1/jobs"),
        ],
    ),
    (
        "Access",
        &[
            ("/roles", "Roles and types", "GET /v1/roles"),
            ("/operators", "Operators", "GET /v1/operators"),
            ("/audit", "Audit log", "GET /v1/audit"),
        ],
    ),
    (
        "Tools",
        &[
            ("/query", "Fleet query", "POST /v1/queries"),
            ("/webhooks", "Webhooks", "GET /v1/webhooks"),
            ("/doctor", "Doctor", "GET /v1/doctor"),
            ("/reference", "API reference", "GET /v1/status"),
        ],
    ),
];

#[derive(Template)]
#[template(path = "console/problem.html")]
pub struct Problem {
    message: String,
    help: Cell,
    faults: Vec<String>,
}

/// Turns an API error message, which is written to follow "error:", into a sentence.
pub fn sentence(text: &str) -> String {
    let is_a_word = text.split(' ').next().is_some_and(|word| word.chars().all(char::is_alphabetic));
    let mut letters = text.chars();
    match letters.next().filter(|_| is_a_word) {
        Some(first) => first.to_uppercase().chain(letters).collect(),
        None => text.to_owned(),
    }
}

impl From<ApiError> for Problem {
    fn from(error: ApiError) -> Self {
        let (problems, more) = error.body.first_problems();
        Self {
            message: sentence(&error.body.message),
            help: prose(&sentence(error.body.help().unwrap_or_default())),
            // The message is the first of them.
            faults: problems.iter().skip(1).map(ToString::to_string).chain(more).collect(),
        }
    }
}

#[derive(Default)]
pub struct Frame {
    pub problem: Option<Problem>,
    sign_out: Cell,
    /// One for each tenant that the operator is viewing as: what it says, and its button.
    banners: Vec<(Cell, Cell)>,
}

#[derive(Template)]
#[template(path = "console/page.html")]
struct Document<'a> {
    frame: &'a Frame,
    page: &'a Page,
    path: &'a str,
    /// `None` on the sign-in pages.
    operator: Option<&'a str>,
    menu: Vec<(&'static str, Vec<Entry>)>,
    notice: Option<String>,
    forms: Vec<Form>,
    version: &'static str,
}

impl Document<'_> {
    fn is_within(&self, section: &str) -> bool {
        let own = match self.path.split('/').nth(1) {
            Some("onboard" | "import") => Some("tenants"),
            Some("rebalance") => Some("clusters"),
            other => other,
        };
        own == section.strip_prefix('/')
    }

    fn is_at(&self, tab: &str) -> bool {
        let tabs = self.page.tabs.iter().map(|(to, _)| to.as_str());
        tabs.filter(|to| self.path.starts_with(to)).max_by_key(|to| to.len()) == Some(tab)
    }

    fn form(&self, id: &str) -> Option<&Form> {
        self.forms.iter().find(|form| form.id == id)
    }
}

impl Frame {
    pub async fn of(visit: &Visit) -> Result<Self> {
        let mut frame = Self { sign_out: sign_in::sign_out(visit), ..Self::default() };
        let Ok(operator) = visit.operator() else { return Ok(frame) };
        for view in viewing(&visit.app().identity.catalog, operator).await? {
            let who = view.member.map_or_else(|| "the whole of ".to_owned(), |user| format!("{user} in "));
            let words = text(format!("You are viewing as {who}")) + tenant_link(&view.slug) + text(". It ends ");
            let end = call("DELETE /v1/tenants/{tenant}/view-as", &[&view.slug]);
            let end = visit.button(Form::new("End view-as", end, "View-as has ended."));
            frame.banners.push((words + ago(&view.expires_at.to_rfc3339()) + text("."), end));
        }
        Ok(frame)
    }

    pub fn render(&self, visit: &Visit, status: StatusCode, page: &Page) -> Result<Response> {
        let open = |entries: &[Entry]| entries.iter().filter(|entry| visit.may(&call(entry.2, &[]))).copied().collect();
        let menu = MENU.iter().map(|(name, entries)| (*name, open(entries)));
        let document = Document {
            frame: self,
            page,
            path: visit.path(),
            operator: visit.operator().ok().map(|operator| operator.email.as_str()),
            menu: menu.filter(|(_, entries): &(_, Vec<_>)| !entries.is_empty()).collect(),
            notice: visit.take_notice(),
            forms: std::mem::take(&mut *visit.forms.lock()),
            version: &assets::VERSION,
        };
        Ok((status, Html(document.render().map_err(Error::internal)?)).into_response())
    }
}

/// The page for a request that cannot be served.
pub fn refusal(visit: &Visit, error: ApiError) -> Response {
    error.log();
    visit.forms.lock().clear();
    let status = error.status;
    let page = Page::new(status.canonical_reason().unwrap_or("Refused"), "").action(link_button(
        "/",
        "Go to the fleet",
        Tone::Plain,
    ));
    let frame = Frame { problem: Some(error.into()), ..Frame::default() };
    frame.render(visit, status, &page).unwrap_or_else(IntoResponse::into_response)
}

/// An empty-state card: what is missing, and what to do about it.
pub fn lack(missing: &'static str, advice: &str) -> Card {
    Card::default().with(Block::Empty(missing, prose(advice)))
}
