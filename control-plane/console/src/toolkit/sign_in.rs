//! How an operator gets in and out: by password and TOTP, which is set up at the first sign-in, or by a link.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::header,
    response::{IntoResponse, Redirect, Response},
};
use tenantry_identity::accounts::{console_sessions, operators::Operator};
use tenantry_server::{ApiError, Error, ErrorKind, Result};
use tenantry_tenant_schema::Secret;

use super::{
    form::{Field, Form, Kind, Then},
    frame,
    submit::{Done, Filled},
    view::{Block, Card, Page},
    visit::{Console, SESSION_COOKIE, Visit},
};
use crate::cell::{Cell, Tone, code, link_button, text};

fn code_field(label: &str) -> Field {
    Field::new("code", label, Kind::Line("text", "one-time-code"))
}

pub fn password_field(label: &str) -> Field {
    Field::new("password", label, Kind::Line("password", "current-password")).required()
}

pub fn page(visit: &Visit) -> Page {
    let form = Form::new("Sign in", None, "").primary().then(Then::Run(|visit, form| Box::pin(sign_in(visit, form))));
    let form = form.ask([
        Field::new("email", "Email", Kind::Line("email", "username")).required(),
        password_field("Password"),
        code_field("Code").hint("From your authenticator, or a recovery code. Leave it empty the first time."),
    ]);
    let first = "No account yet? With the admin token, `tenantry console` prints a link that signs you in.";
    Page::new("Sign in", "to the operators' console")
        .card(Card::default().with(visit.inline(form)).with(Block::text(first)))
}

pub fn typed(form: &Filled, name: &str) -> Secret {
    form.body[name].as_str().unwrap_or_default().to_owned().into()
}

async fn sign_in(visit: &Visit, form: Filled) -> Result<Done> {
    let origin = visit.request.headers.get(header::ORIGIN);
    if !visit.is_local() && origin.is_some_and(|origin| origin.as_bytes().starts_with(b"http:")) {
        return Err(Error::forbidden("needs_tls", "the console keeps no session over plain HTTP")
            .help("put a TLS proxy in front of it, or reach it at localhost through a tunnel")
            .into());
    }
    let email = typed(&form, "email").expose().to_lowercase();
    let secret = visit.sign_in().with_password(&email, &typed(&form, "password"), form.body["code"].as_str()).await?;
    visit.set_session(&secret);
    Ok(Done::Go { to: visit.here(), notice: String::new() })
}

fn enrolling(visit: &Visit) -> Result<&Operator> {
    Ok(visit.session.as_ref().map(|session| &session.operator).ok_or_else(|| Error::internal("nobody is enrolling"))?)
}

pub async fn enrol(visit: &Visit) -> Result<Page> {
    let setup = visit.sign_in().waiting_totp(enrolling(visit)?).await?;
    let form = Form::new("Turn TOTP on", None, "").primary().ask([code_field("The code that it shows").required()]);
    let card = Card::default()
        .with(Block::Picture(setup.qr_code.expose().to_owned(), "QR code for an authenticator"))
        .with(Block::Text(text("Or type this key: ") + code(setup.secret.expose())))
        .with(visit.inline(form.then(Then::Run(|visit, form| Box::pin(confirm(visit, form))))));
    Ok(Page::new("Set up TOTP", "Operators need a second factor. Scan this with an authenticator app.").card(card))
}

async fn confirm(visit: &Visit, form: Filled) -> Result<Done> {
    let (secret, codes) = visit.sign_in().confirm_totp(enrolling(visit)?, &typed(&form, "code")).await?;
    visit.set_session(&secret);
    let card = Card::default().with(Block::Code(codes.join("\n"))).with(Block::Text(link_button(
        visit.here(),
        "I have saved them",
        Tone::Good,
    )));
    let advice = "Each signs you in once without your authenticator. They are not shown again.";
    Ok(Done::Instead(Page::new("Save your recovery codes", advice).card(card)))
}

pub fn sign_out(visit: &Visit) -> Cell {
    async fn leave(visit: &Visit) -> Result<Done> {
        console_sessions::end(&visit.app().identity, visit.cookie(SESSION_COOKIE).unwrap_or_default()).await?;
        visit.set_cookie(SESSION_COOKIE, "");
        Ok(Done::Go { to: "/".to_owned(), notice: "You are signed out.".to_owned() })
    }
    let form = Form::new("Sign out", None, "").then(Then::Run(|visit, _| Box::pin(leave(visit))));
    if visit.session.is_some() { visit.button(form) } else { Cell::default() }
}

pub async fn follow_link(State(console): State<Arc<Console>>, request: Request) -> Response {
    let mut visit = Visit::new(console, request.into_parts().0).await;
    let follow = async {
        visit.admit().await?;
        match visit.sign_in().with_link(visit.query("code")).await? {
            Some(secret) => visit.set_session(&secret),
            None if visit.session.is_some() || visit.query("code").is_empty() => {}
            None => {
                return Err(Error::new(ErrorKind::Unauthenticated, "dead_link", "this link is used or too old")
                    .help("`tenantry console` prints a new one")
                    .into());
            }
        }
        Ok::<_, ApiError>(Redirect::to("/").into_response())
    };
    let response = follow.await.unwrap_or_else(|error| frame::refusal(&visit, error));
    visit.finish(response)
}
