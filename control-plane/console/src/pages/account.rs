//! The operator's own account.

use tenantry_api_types::words::word;
use tenantry_identity::accounts::operators::Operator;

use super::parts::*;
use crate::{
    cell::{tags, text},
    toolkit::sign_in::{password_field, typed},
};

pub async fn own(visit: &Visit) -> Result<Page> {
    let operator = visit.operator()?;
    let facts =
        Block::facts([("Signed in as", text(&operator.email)), ("Powers", tags(operator.powers.iter().map(word)))]);
    let page = Page::new("Your account", "").card(Card::default().with(facts));
    if operator.id == Operator::admin().id {
        let advice = "It has no password and names nobody. Add yourself under Operators, and sign in as that.";
        return Ok(page.card(lack("You are using the admin token", advice)));
    }
    let form = Form::new("Change the password", None, "")
        .then(Then::Run(|visit, form| Box::pin(change_password(visit, form))))
        .ask([password_field("Present password"), Field::secret("new", "New password").required()]);
    Ok(page
        .card(Card::new("Password", "Changing it ends your other sessions in the console.").with(visit.inline(form))))
}

async fn change_password(visit: &Visit, form: Filled) -> Result<Done> {
    let secret =
        visit.sign_in().change_password(visit.operator()?, &typed(&form, "password"), typed(&form, "new")).await?;
    visit.set_session(&secret);
    Ok(Done::Go { to: visit.here(), notice: "Your password is changed.".to_owned() })
}
