//! The pages for someone who is not signed in, each of which is one form.

use std::sync::Arc;

use askama::Template;
use axum::{Extension, Router, extract::State, response::Response, routing::get};
use serde::Deserialize;
use tenantry_identity::accounts::unconfirmed::Unconfirmed;

use super::frame::{Frame, Framed, render};
use crate::{api::Query, app::App, error::Result};

struct Field {
    name: &'static str,
    label: &'static str,
    kind: &'static str,
    autocomplete: &'static str,
    /// It is hidden until the route refuses with this code.
    shown_on: Option<&'static str>,
}

impl Field {
    const fn new(name: &'static str, label: &'static str, kind: &'static str, autocomplete: &'static str) -> Self {
        Self { name, label, kind, autocomplete, shown_on: None }
    }

    const fn shown_on(self, code: &'static str) -> Self {
        Self { shown_on: Some(code), ..self }
    }
}

struct Form {
    path: &'static str,
    title: &'static str,
    lead: &'static str,
    /// Under `/auth/v1`.
    route: &'static str,
    /// What the script adds to the fields.
    shape: &'static str,
    fields: &'static [Field],
    button: &'static str,
    /// What it says afterwards. With nothing to say, it goes where the answer leads.
    done: &'static str,
}

const EMAIL: Field = Field::new("email", "Email", "email", "username");
const NAME: Field = Field::new("name", "Your name", "text", "name");
const NEW_PASSWORD: Field = Field::new("password", "New password", "password", "new-password");

static FORMS: [Form; 5] = [
    Form {
        path: "sign-in",
        title: "Sign in",
        lead: "Welcome back. Enter your email and password.",
        route: "sign-in",
        shape: "session",
        fields: &[
            EMAIL,
            Field::new("password", "Password", "password", "current-password"),
            Field::new("totp", "Authenticator or recovery code", "text", "one-time-code").shown_on("totp_required"),
        ],
        button: "Sign in",
        done: "",
    },
    Form {
        path: "register",
        title: "Register",
        lead: "Ask to join with the code that you were given. An admin then lets you in.",
        route: "register",
        shape: "plain",
        fields: &[Field::new("code", "Your organization's code", "text", "off"), NAME, EMAIL, NEW_PASSWORD],
        button: "Ask to join",
        done: "You are registered, and awaiting approval.",
    },
    Form {
        path: "forgot",
        title: "Reset your password",
        lead: "We will mail you a link to choose a new one.",
        route: "reset/request",
        shape: "plain",
        fields: &[EMAIL],
        button: "Send me a link",
        done: "If this email has an account, a link is on its way. It works for an hour.",
    },
    Form {
        path: "reset",
        title: "Choose a new password",
        lead: "This signs you out on every device.",
        route: "reset",
        shape: "link",
        fields: &[NEW_PASSWORD],
        button: "Save",
        done: "Your password is changed. Sign in with it.",
    },
    Form {
        path: "invitation",
        title: "You are invited",
        lead: "Accept to become a member. If you do not want to join, close this page.",
        route: "invitation",
        shape: "link",
        fields: &[NAME.shown_on("password_required"), NEW_PASSWORD.shown_on("password_required")],
        button: "Accept the invitation",
        done: "You are a member now. Sign in to go on.",
    },
];

pub(super) fn routes() -> Router<Arc<App>> {
    FORMS.iter().fold(Router::new(), |routes, form| {
        routes.route(&format!("/account/{}", form.path), get(move |app, frame, link| show(app, frame, link, form)))
    })
}

#[derive(Deserialize)]
struct Link {
    token: Option<String>,
}

async fn show(
    State(app): State<Arc<App>>,
    Extension(frame): Framed,
    Query(link): Query<Link>,
    form: &'static Form,
) -> Result<Response> {
    #[derive(Template)]
    #[template(path = "account/form.html")]
    struct Page<'a> {
        frame: &'a Frame,
        title: &'a str,
        form: &'a Form,
        links: Vec<(&'a str, &'a str)>,
        unconfirmed: Option<Unconfirmed>,
    }
    // A link's page is named after its ticket's purpose.
    let unconfirmed = match link.token.filter(|_| form.shape == "link") {
        Some(token) => Unconfirmed::behind_link(&app.catalog, form.path, &token).await?,
        None => None,
    };
    let links = match form.path {
        "sign-in" => [
            app.identity.channels.has_mail().then_some(("forgot", "Forgot your password?")),
            frame.brand.takes_registrations.then_some(("register", "Register")),
        ],
        _ => [Some(("sign-in", "Sign in")), None],
    };
    render(&Page { frame: &frame, title: form.title, form, links: links.into_iter().flatten().collect(), unconfirmed })
}
