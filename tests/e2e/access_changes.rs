//! A change of access does what its page or its command says, and nothing more.

use jsonwebtoken::get_current_timestamp;
use reqwest::Method;
use serde_json::{Value, json};

use crate::harness::*;

const OWNER: &str = "owner@acme.test";
const CLERK: &str = "clerk@acme.test";

/// Registers at `acme`, is approved, and turns TOTP on. Returns the recovery codes.
async fn register_with_totp(world: &World, email: &str, phone: Option<&str>) -> Value {
    let post = async |token: &str, path: &str, body: Value| {
        let host = world.json("tenant show acme").await["domains"][0].clone();
        Reply::to(world.routed(Method::POST, &text(&host), token, &format!("/auth/v1/{path}")).json(&body)).await.data()
    };
    post("", "register", json!({ "code": "ACM", "email": email, "name": "New", "password": PASSWORD, "phone": phone }))
        .await;
    world.json(&format!("member approve acme {email}")).await;
    let token = text(&post("", "sign-in", json!({ "email": email, "password": PASSWORD })).await["token"]);
    let secret = text(&post(&token, "totp", json!({ "password": PASSWORD })).await["secret"]);
    let generator =
        totp_rs::Builder::new().with_secret(totp_rs::Secret::try_from_base32(secret).unwrap()).build().unwrap();
    post(&token, "totp/confirm", json!({ "totp": generator.generate(get_current_timestamp()).to_string() })).await
}

fn token_in(mail: &str) -> &str {
    mail.split_once("token=").unwrap().1.lines().next().unwrap()
}

#[tokio::test]
async fn a_registered_persons_totp_outlasts_a_reset_and_an_invitation() {
    let inbox = Inbox::start().await;
    let world = inbox.setup().with_tenants().await;
    world.script("tenant set acme --code ACM\ntenant add-domain acme shop.acme.test").await;
    let reset_mail = async |email: &str| {
        world.post("acme", "reset/request", json!({ "email": email })).await.data();
        inbox.mail(email).await
    };

    let codes = register_with_totp(&world, CLERK, Some("+37120000001")).await;
    let mail = reset_mail(CLERK).await;
    assert!(mail.contains("phone number from the registration is removed") && mail.contains("stays on"), "{mail}");
    world.post("acme", "reset", json!({ "token": token_in(&mail), "password": "a new password" })).await.data();
    assert_eq!(world.try_password("acme", CLERK, "a new password").await.refusal(), (401, "totp_required"));
    world
        .post("acme", "sign-in", json!({ "email": CLERK, "password": "a new password", "totp": codes[0] }))
        .await
        .data();
    // The email is confirmed now, so its mailbox alone can no longer take the second factor away.
    let mail = reset_mail(CLERK).await;
    assert!(!mail.contains("registration"), "{mail}");
    let without = json!({ "token": token_in(&mail), "password": "a third password", "resetTotp": true });
    assert_eq!(world.post("acme", "reset", without).await.refusal(), (403, "totp_stays"));

    for (email, reset_totp, status) in [("buyer@acme.test", false, 401), ("squatted@acme.test", true, 200)] {
        register_with_totp(&world, email, None).await;
        world.json(&format!("member invite globex {email}")).await;
        let mail = inbox.mail(email).await;
        assert!(mail.contains("replaces the password from the registration"), "{mail}");
        let acceptance = json!({ "token": token_in(&mail), "password": "a new password", "resetTotp": reset_totp });
        assert_eq!(world.post("globex", "invitation", acceptance).await.data()["passwordSet"], true);
        assert_eq!(world.try_password("globex", email, "a new password").await.status, status, "{email}");
        let entries = world.json(&format!("audit --user {email} --action accept_invitation")).await;
        assert!(
            entries.as_array().unwrap().iter().any(|entry| entry["details"]["totp_reset"] == reset_totp),
            "{entries}"
        );
    }
}

#[tokio::test]
async fn inviting_or_adding_a_member_again_changes_nothing() {
    let inbox = Inbox::start().await;
    let world = inbox.setup().with_tenants().await;
    world.user(OWNER).await;
    world.script(&format!("site set acme east\nrole set Sales orders.*\nmember set acme {OWNER} --rank owner")).await;
    let token = world.sign_in("acme", OWNER).await;
    let invite = async |body| world.call("acme", &token, "POST /auth/v1/members", body).await;
    for status in ["approved", "disabled", "pending", "invited"] {
        let email = format!("{status}@acme.test");
        world
            .script(&format!("user add {email}\nmember set acme {email} --role Sales --site east --status {status}"))
            .await;
        let before = world.json("member list acme").await;
        let as_the_page = json!({ "email": email, "membership": { "rank": "member", "roles": [], "sites": [] } });
        assert_eq!(invite(as_the_page).await.refusal(), (409, "already_member"), "{status}");
        world.run(&format!("member invite acme {email} --role Viewer")).await.refused(&["already a member"]);
        let add = world.admin(Method::PUT, &format!("/v1/tenants/acme/members/{email}?onlyNew=true"));
        assert_eq!(Reply::to(add.json(&json!({ "status": "approved" }))).await.refusal(), (409, "already_member"));
        assert_eq!(world.json("member list acme").await, before, "{status}");
    }
    assert_eq!(invite(json!({ "email": "disabled@acme.test" })).await.refusal(), (409, "already_member"));

    let first = inbox.token("invited@acme.test").await;
    assert_eq!(invite(json!({ "email": "invited@acme.test" })).await.data()["roles"], json!(["Sales"]));
    assert_ne!(inbox.token("invited@acme.test").await, first);
}

#[tokio::test]
async fn a_tenant_that_was_never_approved_is_kept_for_the_grace_period_too() {
    let store = tempfile::tempdir().unwrap();
    let setup = || Setup::default().with_store(store.path()).with("TENANTRY_CATALOG_BACKUP_INTERVAL", "1d");
    let old = setup().start().await;
    for slug in ["waiting", "refused", "expired", "purged", "at-once"] {
        old.json(&format!("tenant create {slug} --pending --isolation schema --owner {OWNER}")).await;
    }
    old.json("tenant reject refused --reason unpaid").await;
    for slug in ["waiting", "refused", "expired", "purged"] {
        let deleted = old.json(&format!("tenant delete {slug} --yes")).await;
        assert_eq!((&deleted["status"], deleted["purgeAt"].is_string()), (&json!("deleted"), true));
    }
    old.run("tenant approve waiting").await.refused(&["is deleted", "undelete"]);
    old.script("tenant purge purged --yes\ntenant purge at-once --yes").await;
    old.postgres.execute("catalog", "UPDATE tenants SET purge_at = now() WHERE slug = 'expired'").await;
    for slug in ["expired", "purged", "at-once"] {
        eventually(slug, async || old.run(&format!("tenant show {slug}")).await.code == Some(1)).await;
    }
    old.json("doctor").await;

    old.back_up_catalog().await;
    let new = setup().empty().await;
    new.json("recover --yes").await;
    assert_eq!(new.json("tenant show waiting").await, old.json("tenant show waiting").await);
    let refused = new.json("tenant undelete refused").await;
    assert_eq!(
        json!([refused["status"], refused["rejection"], refused["purgeAt"]]),
        json!(["rejected", "unpaid", null])
    );
    assert_eq!(new.json("tenant undelete waiting").await["status"], "pending");
    assert_eq!(new.json("member list waiting").await[0]["email"], OWNER);
    assert_eq!(new.json("tenant approve waiting").await["status"], "active");
}

#[tokio::test]
async fn the_account_pages_take_a_default_site_away_and_say_what_a_link_replaces() {
    let (inbox, browser) = tokio::join!(Inbox::start(), Chromium::start());
    let world = inbox.setup().with("TENANTRY_BASE_DOMAIN", "localhost").with_tenants().await;
    let (_, clerk) = (world.user(OWNER).await, world.user(CLERK).await);
    world
        .script(&format!(
            "tenant set acme --code ACM
             tenant add-domain acme shop.acme.test
             site set acme east --name East
             site set acme west --name West
             member set acme {OWNER} --rank owner
             member set acme {CLERK} --role Viewer --site east:manager:default --site west"
        ))
        .await;
    let origin = world.server.router_url.replace("127.0.0.1", "acme.localhost");
    browser.go(&format!("{origin}/account/members/{clerk}")).await;
    browser.fill("email", OWNER).await;
    browser.fill("password", &format!("{PASSWORD}\n")).await;
    browser.click("//*[@id = 'site-east']/*[. = 'No access']").await;
    assert_eq!(browser.script("return document.getElementById('default-site').value").await, "");
    // The page does not know of this, and must not undo it.
    world.json(&format!("member set acme {CLERK} --deny notes.view")).await;
    browser.press("Save changes").await;
    browser.sees("The changes are saved").await;
    browser.audit("access-member").await;
    let sites = json!([{ "site": "west", "level": "standard", "default": false }]);
    let member = &world.json(&format!("member list acme --search {CLERK}")).await[0];
    assert_eq!(json!([member["sites"], member["roles"]]), json!([sites, []]));
    let entries = world.json(&format!("audit --user {CLERK} --action change_member")).await;
    assert_eq!(entries[0]["details"]["sites"], sites);

    browser.go(&format!("{origin}/account/members/invite")).await;
    browser.fill("email", &format!("{CLERK}\n")).await;
    browser.sees("is already a member").await;
    browser.audit("access-invite-refused").await;

    register_with_totp(&world, "buyer@acme.test", Some("+37120000001")).await;
    world.json("member invite globex buyer@acme.test").await;
    browser.go(&inbox.link("buyer@acme.test").await).await;
    browser.sees("replaces the password from the registration").await;
    browser.press("Accept the invitation").await;
    browser.sees("Choose a password to accept").await;
    browser.audit("access-invitation").await;
    browser.go(&format!("{origin}/account/forgot")).await;
    browser.fill("email", "buyer@acme.test\n").await;
    browser.go(&inbox.link("buyer@acme.test").await).await;
    browser.fill("password", "a new password").await;
    browser.click("//input[@name = 'resetTotp']").await;
    browser.audit("access-reset").await;
    browser.press("Save").await;
    browser.sees("Your password is changed").await;
    assert_eq!(world.json("user show buyer@acme.test").await["hasTotp"], false);
}

#[tokio::test]
async fn the_console_keeps_a_member_and_a_deleted_pending_tenant_and_audits_its_sign_in() {
    let store = tempfile::tempdir().unwrap();
    let (world, browser) = tokio::join!(Setup::default().with_store(store.path()).with_tenants(), Chromium::start());
    let clerk = world.user(CLERK).await;
    let operator = json!({ "email": "ops@staff.test", "powers": ["all"], "password": PASSWORD });
    Reply::to(world.admin(Method::POST, "/v1/operators").json(&operator)).await.data();
    let setup = format!("site set acme east\nmember set acme {CLERK} --status disabled --site east:manager:default");
    world.script(&format!("{setup}\ntenant create waiting --pending")).await;
    let open = async |path: &str| browser.go(&format!("{}{path}", world.server.admin_url)).await;

    for email in ["ops@staff.test", "a-password@typed.here"] {
        open("/").await;
        browser.fill("email", email).await;
        browser.fill("password", "a wrong guess\n").await;
        browser.sees("password is wrong").await;
    }
    let entries = world.json("audit --action console_sign_in").await;
    let failures: Vec<_> = entries
        .as_array()
        .unwrap()
        .iter()
        .map(|entry| json!([entry["actor"], entry["target"], entry["details"]]))
        .collect();
    let failed = json!({ "failed": true, "reason": "wrong_password" });
    assert_eq!(
        failures,
        ["operator:unknown", "operator:ops@staff.test"].map(|target| json!(["anonymous", target, failed]))
    );

    browser.go(&text(&world.json("console").await["url"])).await;
    open("/tenants/acme/members").await;
    browser.press("Add a member").await;
    browser.fill("user", CLERK).await;
    browser.press("Let in a user who exists already").await;
    browser.press("Add a member").await;
    browser.sees("is already a member, and is disabled").await;
    browser.audit("access-console-add").await;
    open(&format!("/tenants/acme/members/{clerk}")).await;
    browser.press("No access").await;
    browser.press("Save").await;
    browser.sees("The member is changed").await;
    browser.audit("access-console-member").await;
    let member = &world.json("member list acme").await[0];
    assert_eq!(json!([member["status"], member["sites"]]), json!(["disabled", []]));

    world.script(&format!("role set Sales orders.*\nmember set acme {CLERK} --role Sales")).await;
    open("/roles").await;
    browser.press("Remove").await;
    browser.sees("refused while any member has it").await;
    browser.screenshot("access-console-role").await;
    browser.fill("confirm", "Sales\n").await;
    browser.sees("has the role Sales").await;
    open("/tenants/acme/partners").await;
    browser.press("Share a feature").await;
    browser.screenshot("access-console-share").await;

    open("/tenants/waiting/settings").await;
    browser.press("Delete").await;
    browser.fill("confirm", "waiting\n").await;
    browser.sees("It is deleted").await;
    for tab in ["/migrations", "/backups", "/members", "/permissions", "/settings", ""] {
        open(&format!("/tenants/waiting{tab}")).await;
        browser.sees("Undelete").await;
    }
    browser.audit("access-console-deleted").await;
    browser.press("Undelete").await;
    browser.sees("It is back").await;
    assert_eq!(world.json("tenant show waiting").await["status"], "pending");
    world.json("query --tenant acme values(1)").await;
    open("/audit").await;
    browser.sees("values(1)").await;
    browser.audit("access-console-audit").await;
}
