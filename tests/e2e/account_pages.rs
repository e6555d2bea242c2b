//! The pages under `/account`, in Chromium. Every page is audited.

use axum::{Router, routing::get};
use jsonwebtoken::get_current_timestamp;
use reqwest::Method;
use serde_json::{Value, json};

use crate::harness::*;

const OWNER: &str = "owner@acme.test";
const TOKEN_COOKIE: &str = "__Host-tenantry-token";
const LOGO: &str =
    r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 9 9"><path d="M0 8 4.5 1 9 8z" fill="#1a7f64"/></svg>"##;

struct Platform {
    world: World,
    inbox: Inbox,
    browser: Chromium,
}

impl Platform {
    /// The owner of `acme` is also a member of `globex`. Browsers keep `Secure` cookies for `localhost` without TLS.
    async fn start() -> Self {
        let (inbox, browser) = tokio::join!(Inbox::start(), Chromium::start());
        let world = inbox.setup().with("TENANTRY_BASE_DOMAIN", "localhost").with_tenants().await;
        world.user(OWNER).await;
        world
            .script(&format!(
                "tenant set acme --name Acme --code ACM --color 1a7f64
                 tenant set globex --name Globex
                 member set acme {OWNER} --rank owner
                 member set globex {OWNER} --role Viewer"
            ))
            .await;
        Self { world, inbox, browser }
    }

    fn url(&self, slug: &str, page: &str) -> String {
        format!("{}/account/{page}", self.world.server.router_url.replace("127.0.0.1", &format!("{slug}.localhost")))
    }

    async fn open(&self, page: &str) {
        self.browser.go(&self.url("acme", page)).await;
    }

    /// On the sign-in page.
    async fn give(&self, email: &str, password: &str) {
        self.browser.sees("Welcome back").await;
        self.browser.fill("email", email).await;
        self.browser.fill("password", password).await;
        self.browser.keys("\n").await;
    }

    async fn sign_in(&self, email: &str) {
        self.open("sign-in").await;
        self.give(email, PASSWORD).await;
        self.browser.sees(&format!("signed in as {email}")).await;
    }

    async fn view_as(&self, flags: &str) {
        self.browser.go(&text(&self.world.json(&format!("view-as acme --reason ticket {flags}")).await["url"])).await;
    }

    async fn member(&self, email: &str) -> Value {
        self.world.json(&format!("member list acme --search {email}")).await[0].clone()
    }

    fn request(&self, method: Method, path: &str) -> reqwest::RequestBuilder {
        self.world
            .http
            .request(method, format!("{}{path}", self.world.server.router_url))
            .header("host", "acme.localhost")
    }
}

#[tokio::test]
async fn a_stranger_registers_is_approved_and_resets_their_password() {
    let platform = Platform::start().await;
    let Platform { world, inbox, browser } = &platform;
    let logo = serve(Router::new().route("/logo.svg", get(([("content-type", "image/svg+xml")], LOGO)))).await;
    world.json(&format!("tenant set acme --logo-url {logo}/logo.svg")).await;

    platform.open("home").await;
    browser.sees("Welcome back").await;
    assert_ne!(browser.script("return document.querySelector('.brand img').naturalWidth").await, 0);
    browser.audit("account-sign-in").await;
    browser.press("Register").await;
    browser.sees("Ask to join").await;
    browser.audit("account-register").await;
    browser.keys(&format!("\tacm\tNew Buyer\tbuyer@acme.test\t{PASSWORD}\n")).await;
    browser.sees("You are registered").await;
    browser.keys("\n").await;
    platform.give("buyer@acme.test", PASSWORD).await;
    browser.sees("You are awaiting approval").await;
    browser.audit("account-sign-in-refused").await;
    world.json("member approve acme buyer@acme.test").await;

    browser.press("Forgot your password?").await;
    browser.sees("Send me a link").await;
    browser.audit("account-forgot").await;
    browser.keys("\tbuyer@acme.test\n").await;
    browser.sees("a link is on its way").await;
    browser.audit("account-forgot-done").await;
    browser.go(&inbox.link("buyer@acme.test").await).await;
    browser.fill("password", "another password").await;
    browser.press("Show").await;
    assert_eq!(browser.script("return document.querySelector('#password').type").await, "text");
    browser.audit("account-reset").await;
    browser.press("Save").await;
    browser.sees("Your password is changed").await;

    // Only a page of this host is gone on to.
    platform.open("sign-in?next=//globex.localhost/account/").await;
    platform.give("buyer@acme.test", "another password").await;
    assert!(!browser.sees("signed in as buyer@acme.test").await.contains("Members"));
    platform.open("members").await;
    browser.sees("only a tenant's owner and admins").await;
    browser.audit("account-problem").await;
}

#[tokio::test]
async fn a_person_sets_up_totp_and_changes_their_password() {
    let platform = Platform::start().await;
    let browser = &platform.browser;
    platform.open("security").await;
    platform.give(OWNER, PASSWORD).await;
    browser.sees("Current password").await;
    browser.audit("account-security").await;
    browser.press("Set up").await;
    browser.sees("Step 1 of 3").await;
    browser.audit("account-totp-begin").await;
    browser.fill("password", PASSWORD).await;
    browser.keys("\n").await;
    let shown = async |id: &str| {
        let read = format!("return document.getElementById('{id}').innerText");
        eventually(id, async || browser.script(&read).await != "").await;
        text(&browser.script(&read).await)
    };
    let secret = totp_rs::Secret::try_from_base32(shown("secret").await.replace(' ', "")).unwrap();
    browser.keys("\twrong\n").await;
    browser.sees("The code is wrong").await;
    assert_ne!(browser.script("return document.querySelector('#qr-code').naturalWidth").await, 0);
    browser.audit("account-totp-scan").await;
    let generator = totp_rs::Builder::new().with_secret(secret).build().unwrap();
    browser.fill("totp", &generator.generate(get_current_timestamp()).to_string()).await;
    browser.press("Turn on").await;
    let codes = shown("codes").await;
    let codes: Vec<_> = codes.lines().collect();
    assert_eq!(codes.len(), 10);
    browser.audit("account-totp-recovery").await;
    browser.press("I have saved them").await;

    browser.sees("Current password").await;
    for (name, value) in [("password", PASSWORD), ("newPassword", "another password"), ("totp", codes[0])] {
        browser.fill(name, value).await;
    }
    browser.press("Change password").await;
    browser.sees("Your password is changed").await;
    browser.press("Sign out").await;
    platform.give(OWNER, "another password").await;
    browser.sees("Also give the code").await;
    browser.audit("account-sign-in-totp").await;
    browser.keys(&format!("{}\n", codes[1])).await;
    browser.press("Security").await;
    browser.press("Turn off").await;
    browser.sees("Turn it off").await;
    browser.audit("account-totp-off").await;
    browser.fill("password", "another password").await;
    browser.fill("totp", codes[2]).await;
    browser.keys("\n").await;
    browser.sees("Two-step verification is off").await;
    assert_eq!(platform.world.json(&format!("user show {OWNER}")).await["hasTotp"], false);
}

#[tokio::test]
async fn a_session_renews_itself_ends_another_and_switches_tenant() {
    let platform = Platform::start().await;
    let browser = &platform.browser;
    let phone =
        platform.request(Method::POST, "/auth/v1/sign-in").json(&json!({ "email": OWNER, "password": PASSWORD }));
    let phone = phone.header("user-agent", "Mozilla/5.0 (iPhone; like Mac OS X) Mobile Safari/604.1");
    let phone = text(&Reply::to(phone).await.data()["token"]);
    platform.sign_in(OWNER).await;
    platform.sign_in(OWNER).await;
    browser.audit("account-home").await;

    // A form is sent again after the renewal, and a page is the one that was asked for.
    browser.fill("name", "Another Name").await;
    browser.set_cookie(TOKEN_COOKIE, "expired").await;
    browser.press("Save").await;
    browser.sees("Your name is saved").await;
    assert_eq!(platform.member(OWNER).await["name"], "Another Name");
    browser.set_cookie(TOKEN_COOKIE, "expired").await;
    browser.press("Sessions").await;
    assert_eq!(browser.sees("Safari on iPhone").await.matches("Chrome on").count(), 1);
    browser.audit("account-sessions").await;
    browser.press("End: Safari on iPhone").await;
    assert!(!browser.sees("The session has ended").await.contains("iPhone"));
    assert_eq!(Reply::to(platform.request(Method::GET, "/auth/v1/me").bearer_auth(phone)).await.status, 401);

    browser.press("Overview").await;
    browser.press("Switch to Globex").await;
    browser.sees("Switch to Acme").await;
    assert_eq!(browser.script("return location.href").await, platform.url("globex", "home"));
    // A refresh token whose session has ended leads to the sign-in, and that back to the page.
    platform.world.json(&format!("user sign-out {OWNER}")).await;
    browser.press("Sessions").await;
    platform.give(OWNER, PASSWORD).await;
    browser.sees("This device").await;
}

#[tokio::test]
async fn an_owner_finds_approves_invites_changes_and_removes_members() {
    let platform = Platform::start().await;
    let Platform { world, inbox, browser } = &platform;
    let staff: String =
        (10..40).map(|number| format!("staff{number}@acme.test,Desk {number},acme,approved,Viewer\n")).collect();
    let people = format!("email,name,tenant,status,roles\nbuyer@acme.test,New Buyer,acme,pending,\n{staff}");
    std::fs::write(world.home.path().join("people.csv"), people).unwrap();
    world.user("clerk@globex.test").await;
    world
        .script(
            "user import people.csv
             feature set acme notes.* orders.*
             role set Sales orders.* notes.view
             role set Payroll payroll.*
             site set acme east --name East
             site set acme west --name West
             member set acme staff39@acme.test --role Payroll --deny orders.delete",
        )
        .await;
    platform.sign_in(OWNER).await;
    browser.press("Members").await;
    assert!(!browser.sees("1 person is waiting").await.contains("staff33"));
    browser.audit("account-members").await;
    browser.press("Approve: buyer@acme.test").await;
    assert!(!browser.sees("buyer@acme.test is approved").await.contains("waiting"));
    browser.press("Next page").await;
    assert!(!browser.sees("staff33").await.contains("staff32"));
    browser.fill("search", "DESK 39\n").await;
    eventually("the search ends", async || !browser.sees("staff39").await.contains("staff38")).await;

    // What they hold and the form has no say in stays.
    browser.click("//a[contains(., 'Desk 39')]").await;
    for choice in ["//input[@value = 'admin']", "//input[@value = 'Sales']", "//*[@id = 'site-west']/*[. = 'Manager']"]
    {
        browser.click(choice).await;
    }
    browser.click("//*[@id = 'default-site']/*[. = 'West']").await;
    browser.press("Save changes").await;
    browser.sees("The changes are saved").await;
    browser.audit("account-member").await;
    let member = platform.member("staff39").await;
    assert_eq!(
        json!([member["rank"], member["roles"], member["denials"], member["sites"]]),
        json!(["admin", ["Payroll", "Sales"], ["orders.delete"], [{ "site": "west", "level": "manager", "default": true }]])
    );
    browser.press("Remove").await;
    browser.audit("account-member-remove").await;
    browser.keys("\n").await;
    browser.press("Disable: staff39@acme.test").await;
    browser.sees("is disabled").await;
    browser.press("Remove").await;
    browser.keys("\t\n").await;
    browser.sees("staff39@acme.test is removed").await;
    assert_eq!(platform.member("staff39").await, Value::Null);

    browser.press("Invite").await;
    assert!(!browser.sees("seven days").await.contains("Payroll"));
    browser.fill("email", "clerk@globex.test").await;
    browser.click("//input[@value = 'Sales']").await;
    browser.audit("account-invite").await;
    browser.press("Send invitation").await;
    assert!(browser.sees("The invitation is on its way").await.contains("Member · Sales"));
    // A search does not tell the name behind an invited email.
    browser.fill("search", "Own Name\n").await;
    browser.sees("Nobody matches").await;
    browser.audit("account-members-empty").await;
    browser.go(&inbox.link("clerk@globex.test").await).await;
    browser.press("Accept the invitation").await;
    browser.sees("You are a member now").await;

    platform.open(&format!("members/{}", text(&platform.member("clerk").await["userId"]))).await;
    browser.press("Make owner").await;
    browser.press("Hand over").await;
    assert!(!browser.sees("is the owner now").await.contains("Save changes"));
    assert_eq!(platform.member(OWNER).await["rank"], "admin");
}

#[tokio::test]
async fn view_as_has_a_banner_on_every_page_and_an_end() {
    let platform = Platform::start().await;
    let browser = &platform.browser;
    platform.view_as("").await;
    assert!(browser.sees("Viewing as the whole of Acme").await.contains("ACM"));
    browser.audit("account-view-as-tenant").await;
    browser.press("End view-as").await;
    assert!(!browser.sees("View-as has ended").await.contains("Viewing as"));

    platform.view_as(&format!("--user {OWNER}")).await;
    let own = format!("members/{}", text(&platform.member(OWNER).await["userId"]));
    for page in ["home", "sign-in", "register", "security", "sessions", "members/invite", &own, "members"] {
        platform.open(page).await;
        let shown = browser.sees(&format!("Viewing as {OWNER}")).await;
        for hidden in ["Globex", "Save", "Change password", "This device", "Send invitation"] {
            assert!(!shown.contains(hidden), "{page}: {shown}");
        }
    }
    browser.audit("account-view-as").await;
    browser.keys("\t\n").await;
    browser.sees("View-as has ended").await;
    assert_eq!(platform.world.json(&format!("user sessions {OWNER}")).await, json!([]));
}

#[tokio::test]
async fn any_name_stays_text_and_any_colour_keeps_its_contrast() {
    let platform = Platform::start().await;
    let Platform { world, inbox, browser } = &platform;
    let long = "W".repeat(200);
    let brands = [("<script>", "fff"), ("=1+1", "000"), ("\"><b>&amp;", "757575"), (&long, "767676"), ("Acme", "ff0")];
    for (index, (name, color)) in brands.into_iter().enumerate() {
        let email = format!("guest{index}@acme.test");
        world.json(&format!("tenant set acme --name {name} --color {color}")).await;
        world.json(&format!("member set acme {email} --rank admin --status invited")).await;
        let mail = inbox.mail(&email).await;
        assert!(mail.contains("Content-Type: text/plain") && mail.contains(&format!("to join {name}.")), "{mail}");
        browser.go(mail.lines().find(|line| line.starts_with("http")).unwrap()).await;
        browser.press("Accept the invitation").await;
        assert!(browser.sees("Choose a password").await.contains(name));
        browser.audit(&format!("account-invitation-{color}")).await;
        browser.keys(&format!("{name}\t{PASSWORD}\n")).await;
        browser.sees("You are a member now").await;
        platform.sign_in(&email).await;
        browser.press("Members").await;
        assert!(browser.sees("(you)").await.contains(&format!("{name} (you)")));
        assert_eq!(browser.script("return document.title").await, format!("Members · {name}"));
        browser.audit(&format!("account-members-{color}")).await;
    }
}

#[tokio::test]
async fn no_form_can_be_sent_from_another_tenants_page() {
    let platform = Platform::start().await;
    let credentials = json!({ "email": OWNER, "password": PASSWORD, "cookie": true });
    let sign_in = || platform.request(Method::POST, "/auth/v1/sign-in").json(&credentials);
    assert_eq!(Reply::to(sign_in().header("origin", "http://globex.localhost")).await.refusal(), (403, "cross_origin"));
    let headers = Reply::to(sign_in().header("origin", "http://acme.localhost")).await.headers;
    let cookies = headers.get_all("set-cookie").iter().map(|line| line.to_str().unwrap().split(';').next().unwrap());
    let cookies = cookies.collect::<Vec<_>>().join("; ");
    let member = platform.world.user("clerk@acme.test").await;
    platform.world.script(&format!("member set acme clerk@acme.test\ntoken issue --tenant acme --user {OWNER}")).await;

    let mut routes = std::collections::BTreeSet::new();
    for page in ["home", "security", "totp", "sessions", "members/invite", &format!("members/{member}")] {
        let page = platform.request(Method::GET, &format!("/account/{page}")).header("cookie", &cookies);
        for form in page.send().await.unwrap().text().await.unwrap().split(r#"method="post""#).skip(1) {
            let attribute = |name| Some(form.split_once('>')?.0.split_once(name)?.1.split('"').nth(1)?.to_owned());
            routes.insert((attribute("data-method").unwrap_or("POST".into()), attribute("action").unwrap()));
        }
    }
    assert_eq!(routes.len(), 10, "{routes:?}");
    for (method, path) in routes {
        let request = platform.request(method.parse().unwrap(), &path).header("cookie", &cookies);
        let request = request.header("origin", "http://globex.localhost").header("sec-fetch-site", "same-site");
        assert_eq!(Reply::to(request).await.refusal(), (403, "cross_origin"), "{method} {path}");
    }
}
