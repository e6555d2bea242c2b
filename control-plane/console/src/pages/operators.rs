//! Operators and their powers.

use tenantry_api_types::{choice::Choice, operators::Power, words::word};

use super::parts::*;
use crate::cell::{status, tags, text};

fn powers(held: Vec<&str>) -> Field {
    let options =
        <Power as Choice>::ALL.iter().map(|(power, meaning)| (word(power), format!("{}: {meaning}", word(power))));
    Field::new("powers", "Powers", Kind::Several(options.collect())).chosen(held)
}

pub async fn list(visit: &Visit) -> Result<Page> {
    let row = |operator: &Value| {
        let email = operator.text("email");
        let id = &[operator.text("id")];
        let edit = Form::new("Change", call("PATCH /v1/operators/{operator}", id), "The operator is changed.")
            .about(format!("Change {email}"), "They are signed out.")
            .then(Then::Reveal("token"))
            .ask([
                powers(operator.texts("powers")),
                Field::secret("password", "New password").hint("Empty keeps the old one."),
                Field::check("resetTotp", "Reset their TOTP", false).hint("They set it up again when they sign in."),
                Field::check("newToken", "Replace their API token", false),
            ]);
        let remove = Form::new("Remove", call("DELETE /v1/operators/{operator}", id), "The operator is removed.")
            .about(format!("Remove {email}"), "Their sessions and their token stop working.")
            .confirm(email);
        let totp = status(if operator.is("hasTotp") { "on" } else { "not yet" });
        [text(email), tags(operator.texts("powers")), totp, visit.button(edit) + visit.button(remove)]
    };
    let add = Form::new("Add an operator", call("POST /v1/operators", &[]), "The operator is added")
        .about("Add an operator", "They set up TOTP at their first sign-in.")
        .primary()
        .then(Then::Reveal("token"))
        .ask([
            Field::email("email", "Email").required(),
            Field::secret("password", "Password").hint("Without one they can use only the API and the command line."),
            powers(Vec::new()),
        ]);
    let operators = visit.all(call("GET /v1/operators", &[])).await?;
    let table = Block::table(["Operator", "Powers", "TOTP", ""], operators.iter().map(row))
        .or("There is only the admin token", "Add an operator for each person, so that the audit log names them.");
    Ok(Page::new("Operators", "Those who run the platform. They are members of no tenant.")
        .action(visit.button(add))
        .card(Card::default().with(table)))
}
