use serde_json::json;

use super::*;

const OPERATOR: &str = "ops@platform.test";

async fn sign_in_by_keyboard(console: &Console, code: &str) {
    console.sees("to the operators' console").await;
    // The first stop is the logo.
    console.keys(&format!("\t\t{OPERATOR}\t{PASSWORD}\t{code}\n")).await;
}

#[tokio::test]
async fn an_operator_signs_in_with_a_password_and_totp_by_keyboard_alone() {
    let world = Setup::default().start().await;
    let console = Console::start(&world).await;
    console.press("Operators").await;
    console.act("Add an operator", &[("email", OPERATOR), ("password", PASSWORD), ("", "all")], "tno_").await;
    console.audit("console-secret").await;
    console.press("Sign out").await;
    console.sees("You are signed out").await;
    console.audit("console-sign-in").await;

    console.open("/tenants").await;
    sign_in_by_keyboard(&console, "").await;
    console.sees("Set up TOTP").await;
    console.audit("console-totp").await;
    console.open("/tenants").await;
    let key = text(&console.script("return document.querySelector('.text code').textContent").await);
    let generator =
        totp_rs::Builder::new().with_secret(totp_rs::Secret::try_from_base32(key).unwrap()).build().unwrap();
    console.keys("\t\t12345\n").await;
    console.sees("The code is wrong").await;
    console.keys(&format!("\t\t{}\n", generator.generate(jsonwebtoken::get_current_timestamp()))).await;
    console.sees("Save your recovery codes").await;
    let codes = text(&console.script("return document.querySelector('pre').textContent").await);
    console.press("I have saved them").await;
    console.sees("There are no tenants yet").await;

    console.press("Sign out").await;
    console.sees("You are signed out").await;
    sign_in_by_keyboard(&console, "").await;
    console.sees("Also give the code").await;
    console.open("/clusters").await;
    sign_in_by_keyboard(&console, codes.lines().next().unwrap()).await;
    console.sees("Cluster load").await;

    // Past the menu, to the first button, into its dialog and out again.
    console.keys("\t\n\t\n").await;
    let focus =
        async || console.script("return document.activeElement.name || document.activeElement.textContent").await;
    eventually("the dialog takes the focus", async || focus().await == "name").await;
    console.keys("\x1b").await;
    eventually("the button has it back", async || focus().await == "Add a cluster").await;

    console.press(OPERATOR).await;
    console.send_form("Change the password", &[("password", PASSWORD), ("new", "another long one")]).await;
    console.sees("Your password is changed").await;
    let entries = world.json(&format!("audit --actor operator:{OPERATOR}")).await;
    let actions: Vec<_> = entries.as_array().unwrap().iter().map(|entry| text(&entry["action"])).collect();
    assert_eq!(actions, ["console_change_password", "console_sign_in", "console_confirm_totp", "console_sign_in"]);
    world.json(&format!("operator set {OPERATOR} --power read-only")).await;
    console.open("/").await;
    console.sees("to the operators' console").await;
}

#[tokio::test]
async fn an_operator_onboards_approves_watches_a_rollout_restores_and_views_as() {
    let (inbox, store) = (Inbox::start().await, tempfile::tempdir().unwrap());
    let world = setup(&inbox, &store).start().await;
    let console = Console::start(&world).await;

    console.press("Onboard a tenant").await;
    console
        .send_form("Onboard", &[("slug", "no good"), ("name", "Acme"), ("code", "ACM"), ("owner", "owner@acme.test")])
        .await;
    console.sees("no good").await;
    console.send_form("Onboard", &[("slug", "acme")]).await;
    console.sees("The tenant is onboarded").await;
    assert_eq!(world.json("tenant show acme").await["name"], "Acme", "the refusal has lost what was typed");
    inbox.link("owner@acme.test").await;

    register(&world, "ACM", "new@acme.test").await;
    console.open("/").await;
    console.sees("1 user waiting for approval").await;
    console.press("Review").await;
    console.press("Approve").await;
    console.sees("new@acme.test is approved").await;
    world.member_token("acme", "new@acme.test").await;

    world.create_fleet(4, 4).await;
    world.sql("t002", "INSERT INTO notes DEFAULT VALUES").await;
    world.write("V2__required.sql", "ALTER TABLE notes ALTER body SET NOT NULL");
    world.failpoints("rollout/*=hold");
    let watch = async {
        console.open("/rollouts").await;
        console.press("Rollout of version 2").await;
        let cells = async || {
            console.script("return [...document.querySelectorAll('.grid i')].map(cell => cell.className).join()").await
        };
        eventually("all wait", async || cells().await == "plain,plain,plain,plain,plain").await;
        console.press("Pause").await;
        console.sees("It pauses").await;
        world.failpoints("");
        console.press("Resume").await;
        console.sees("The rollout goes on").await;
        console.script("window.unreloaded = true").await;
        eventually("the grid follows", async || cells().await == "good,good,good,bad,good").await;
        assert!(console.sees("V2__required.sql:1").await.contains("1 tenant: t002"));
        assert_eq!(console.script("return window.unreloaded").await, json!(true));
    };
    tokio::join!(world.migrate(""), watch);

    world.sql("acme", "INSERT INTO notes (body) VALUES ('kept')").await;
    console.open("/tenants/acme/backups").await;
    console.press("Back up now").await;
    console.sees("It is backed up").await;
    world.sql("acme", "UPDATE notes SET body = 'spoilt'").await;
    console.act("Restore", &[("confirm", "acne")], "type acme to confirm").await;
    assert_eq!(world.sql("acme", "SELECT body FROM notes").await, "spoilt");
    console.send_form("Restore", &[("confirm", "acme")]).await;
    console.sees("The backup is restored").await;
    assert_eq!(world.sql("acme", "SELECT body FROM notes").await, "kept");
    world.settle().await;

    console.open("/tenants/acme").await;
    console.act("View as", &[("user", "new@acme.test"), ("reason", "a support case")], "View-as has begun").await;
    console.press("Open the tenant").await;
    console.sees("new@acme.test").await;
    let tenant_page = text(&console.script("return location.origin").await);
    let may_enter = async || console.script("return fetch('/auth/v1/check').then(answer => answer.status)").await;
    assert_eq!(may_enter().await, 200);
    console.open("/").await;
    console.sees("You are viewing as new@acme.test in acme").await;
    console.audit("console-view-as").await;
    console.press("End view-as").await;
    assert!(!console.sees("View-as has ended").await.contains("You are viewing"));
    console.go(&format!("{tenant_page}/readyz")).await;
    assert_eq!(may_enter().await, 401);
}
