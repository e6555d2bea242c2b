//! How an operator gets in and out: by password and TOTP, which is set up at the first sign-in, or by a link.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::header,
    response::{IntoResponse, Redirect, Response},
};
use serde_json::json;
use sqlx::PgConnection;
use tenantry_catalog::{Error, ErrorKind, Result, audit};
use tenantry_router_http::client_address;
use tenantry_tenant_schema::Secret;
use uuid::Uuid;

use super::{
    Console,
    cell::{Cell, Tone, code, link_button, text},
    form::{Field, Form, Kind, Then},
    frame,
    sessions::{self, Stage},
    submit::{Done, Filled},
    view::{Block, Card, Page},
    visit::{SESSION_COOKIE, Visit},
};
use crate::{
    error::{self, ApiError},
    operators::Operator,
    sign_in::{attempts::Attempt, passwords, totp},
};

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

/// Counts a try at an operator's credentials.
pub async fn attempt(visit: &Visit, email: &str) -> Result<Attempt> {
    let address = client_address(&visit.request, &visit.app().settings.trusted_proxies);
    Attempt::begin(visit.app(), address, Some(format!("operator {email}"))).await
}

/// The operator's id, if the password is theirs.
pub async fn check_password(visit: &Visit, email: &str, password: &Secret) -> Result<Uuid> {
    let sql = "SELECT id, password_hash FROM operators JOIN accounts USING (id) WHERE email = $1";
    let found = sqlx::query_as(sql).bind(email).fetch_optional(visit.app().db()).await?;
    let (id, hash): (Uuid, _) = found.unwrap_or_default();
    let wrong = || Error::new(ErrorKind::Unauthenticated, "wrong_password", "the email or the password is wrong");
    passwords::matches(password, hash).await?.then_some(id).ok_or_else(wrong)
}

/// Records a try that was refused for its password or its code. No transaction may be open.
pub async fn record_refusal<T>(visit: &Visit, email: &str, action: &str, result: Result<T>) -> Result<T> {
    let Some(error) = result.as_ref().err().filter(|error| error.kind == ErrorKind::Unauthenticated) else {
        return result;
    };
    // What was typed is kept only if it is an operator's email, since it may be a password.
    let sql =
        "SELECT audit(NULL, 'operator:' || coalesce((SELECT email FROM operators WHERE email = $1), 'unknown'), $2)";
    let record = sqlx::query(sql).bind(email).bind(json!({ "failed": true, "reason": error.body.code }));
    let actor =
        visit.operator().map_or_else(|_| "anonymous".to_owned(), |operator| format!("operator:{}", operator.email));
    audit::Request::new(tenantry_router_http::request_id(&visit.request.headers), &actor, action)
        .covers(record.execute(visit.app().db()))
        .await?;
    result
}

/// Gives the browser a new session, and records why.
pub async fn enter(visit: &Visit, tx: &mut PgConnection, who: &Operator, stage: Stage, action: &str) -> Result<()> {
    let secret = sessions::begin(visit.app(), &mut *tx, who.id, stage).await?;
    let name = format!("operator:{}", who.email);
    let record = async {
        audit::set_audit_context(tx).await?;
        audit::record(&mut *tx, None, &name, json!({})).await
    };
    audit::Request::new(tenantry_router_http::request_id(&visit.request.headers), &name, action).covers(record).await?;
    visit.set_cookie(SESSION_COOKIE, secret.expose());
    Ok(())
}

pub fn typed(form: &Filled, name: &str) -> Secret {
    form.body[name].as_str().unwrap_or_default().to_owned().into()
}

async fn sign_in(visit: &Visit, form: Filled) -> error::Result<Done> {
    let origin = visit.request.headers.get(header::ORIGIN);
    if !visit.is_local() && origin.is_some_and(|origin| origin.as_bytes().starts_with(b"http:")) {
        return Err(Error::forbidden("needs_tls", "the console keeps no session over plain HTTP")
            .help("put a TLS proxy in front of it, or reach it at localhost through a tunnel")
            .into());
    }
    let (app, email) = (visit.app(), typed(&form, "email").expose().to_lowercase());
    let attempt = attempt(visit, &email).await?;
    let proof = async {
        let id = check_password(visit, &email, &typed(&form, "password")).await?;
        let mut tx = app.db().begin().await?;
        totp::require(app, &mut tx, id, form.body["code"].as_str()).await.map(|()| (id, tx))
    };
    let (id, mut tx) = record_refusal(visit, &email, "console_sign_in", proof.await).await?;
    let operator = Operator::find(&mut *tx, &email).await?;
    if !operator.has_totp {
        sessions::end_all(&mut *tx, id).await?;
        totp::begin(app, &mut tx, id, &email).await?;
    }
    let stage = if operator.has_totp { Stage::Open } else { Stage::Enrolling };
    enter(visit, &mut tx, &operator, stage, "console_sign_in").await?;
    tx.commit().await?;
    attempt.succeed(app).await?;
    Ok(Done::Go { to: visit.here(), notice: String::new() })
}

fn enrolling(visit: &Visit) -> error::Result<&Operator> {
    Ok(visit.session.as_ref().map(|session| &session.operator).ok_or_else(|| Error::internal("nobody is enrolling"))?)
}

pub async fn enrol(visit: &Visit) -> error::Result<Page> {
    let (app, operator) = (visit.app(), enrolling(visit)?);
    let setup = totp::waiting(app, &mut *app.db().acquire().await?, operator.id, &operator.email).await?;
    let form = Form::new("Turn TOTP on", None, "").primary().ask([code_field("The code that it shows").required()]);
    let card = Card::default()
        .with(Block::Picture(setup.qr_code.expose().to_owned(), "QR code for an authenticator"))
        .with(Block::Text(text("Or type this key: ") + code(setup.secret.expose())))
        .with(visit.inline(form.then(Then::Run(|visit, form| Box::pin(confirm(visit, form))))));
    Ok(Page::new("Set up TOTP", "Operators need a second factor. Scan this with an authenticator app.").card(card))
}

async fn confirm(visit: &Visit, form: Filled) -> error::Result<Done> {
    let (app, operator) = (visit.app(), enrolling(visit)?);
    let attempt = attempt(visit, &operator.email).await?;
    let proof = async {
        let mut tx = app.db().begin().await?;
        totp::confirm(app, &mut tx, operator.id, typed(&form, "code").expose()).await.map(|codes| (codes, tx))
    };
    let (codes, mut tx) = record_refusal(visit, &operator.email, "console_confirm_totp", proof.await).await?;
    sessions::end_all(&mut *tx, operator.id).await?;
    enter(visit, &mut tx, operator, Stage::Open, "console_confirm_totp").await?;
    tx.commit().await?;
    attempt.succeed(app).await?;
    let card = Card::default().with(Block::Code(codes.join("\n"))).with(Block::Text(link_button(
        visit.here(),
        "I have saved them",
        Tone::Good,
    )));
    let advice = "Each signs you in once without your authenticator. They are not shown again.";
    Ok(Done::Instead(Page::new("Save your recovery codes", advice).card(card)))
}

pub fn sign_out(visit: &Visit) -> Cell {
    async fn leave(visit: &Visit) -> error::Result<Done> {
        sessions::end(visit.app(), visit.cookie(SESSION_COOKIE).unwrap_or_default()).await?;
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
        match sessions::redeem(visit.app(), visit.query("code")).await? {
            Some(operator) => {
                let mut db = visit.app().db().acquire().await?;
                enter(&visit, &mut db, &operator, Stage::Open, "console_follow_link").await?;
            }
            None if visit.session.is_some() || visit.query("code").is_empty() => {}
            None => {
                return Err(Error::new(ErrorKind::Unauthenticated, "dead_link", "this link is used or too old")
                    .help("`tenantry console` prints a new one")
                    .into());
            }
        }
        Ok::<_, ApiError>(Redirect::to("/").into_response())
    };
    let response = follow.await.unwrap_or_else(|error| frame::refusal(&visit, error.into()));
    visit.finish(response)
}
