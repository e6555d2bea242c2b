//! Requests that the console's own pages would not make.

use reqwest::{Method, RequestBuilder, header};
use serde_json::json;

use super::*;

struct Client {
    http: reqwest::Client,
    origin: String,
    cookie: String,
}

impl Client {
    fn signed_out(world: &World) -> Self {
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).redirect(reqwest::redirect::Policy::none());
        Self { http: http.build().unwrap(), origin: world.server.admin_url.clone(), cookie: String::new() }
    }

    async fn follow(world: &World, link: &str) -> Self {
        let client = Self::signed_out(world);
        let answer = client.http.get(link).send().await.unwrap();
        let line = answer.headers().get(header::SET_COOKIE).map_or("", |line| line.to_str().unwrap());
        Self { cookie: line.split(';').next().unwrap().to_owned(), ..client }
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}{path}", self.origin)).header(header::COOKIE, &self.cookie)
    }

    async fn status(&self, path: &str) -> u16 {
        self.request(Method::GET, path).send().await.unwrap().status().as_u16()
    }

    /// The id and the last button's label of each form of a page.
    async fn forms(&self, path: &str) -> Vec<(String, String)> {
        let page = self.request(Method::GET, path).send().await.unwrap().text().await.unwrap();
        let form = |rest: &str| {
            let label = rest.split("</form>").next().unwrap().rsplit("</button>").nth(1).unwrap().rsplit('>').next();
            (rest.split('"').next().unwrap().to_owned(), label.unwrap().to_owned())
        };
        page.split(r#"name="form" value=""#).skip(1).map(form).collect()
    }

    async fn form(&self, path: &str, label: &str) -> String {
        self.forms(path).await.into_iter().find(|form| form.1 == label).unwrap().0
    }

    fn post(&self, path: &str, body: String) -> RequestBuilder {
        self.request(Method::POST, path).header(header::CONTENT_TYPE, "application/x-www-form-urlencoded").body(body)
    }

    async fn submit(&self, path: &str, body: String) -> u16 {
        self.post(path, body).header(header::ORIGIN, &self.origin).send().await.unwrap().status().as_u16()
    }
}

const PAGES: &str = "/ /account /approvals /audit /backups /clusters /clusters/main /doctor /import /jobs /onboard /operators \
    /query /reference /roles /rollouts /tenants /tenants/acme /tenants/acme/backups /tenants/acme/features /tenants/acme/members \
    /tenants/acme/migrations /tenants/acme/partners /tenants/acme/settings /tenants/acme/sites /webhooks";

#[tokio::test]
async fn no_page_opens_without_a_session_and_no_form_works_from_another_origin() {
    let world = Setup::default().with_tenants().await;
    let link = text(&world.json("console").await["url"]);
    world.http.head(&link).send().await.unwrap();
    let (admin, late) = (Client::follow(&world, &link).await, Client::follow(&world, &link).await);
    let (before, mut tried) = (world.json("audit").await, 0);
    for path in PAGES.split_whitespace() {
        let refused = late.request(Method::GET, path).send().await.unwrap();
        assert_eq!(refused.status(), if path == "/" { 200 } else { 401 }, "{path}");
        assert!(!refused.text().await.unwrap().contains("globex"), "{path}");
        let page = admin.request(Method::GET, path).send().await.unwrap();
        let policy = page.headers()[header::CONTENT_SECURITY_POLICY].to_str().unwrap();
        assert!(page.status() == 200 && policy.contains("default-src 'none'") && !policy.contains("unsafe"), "{path}");
        for (id, label) in admin.forms(path).await {
            let post = || admin.post(path, format!("form={id}&confirm=acme"));
            let sibling =
                post().header("sec-fetch-site", "same-site").header(header::ORIGIN, "http://acme.example.com");
            for forged in [post(), post().header(header::ORIGIN, "http://127.0.0.1:1"), sibling] {
                assert_eq!(forged.send().await.unwrap().status(), 403, "{path}: {label}");
            }
            assert_eq!(late.submit(path, format!("form={id}&confirm=acme")).await, 401, "{path}: {label}");
            tried += 1;
        }
    }
    assert!(tried > 50, "{tried}");
    assert_eq!(world.json("audit").await, before);
    assert_eq!(admin.status("/v1/tenants").await, 401, "the API takes no cookie");
    assert!(!world.server.log().contains(link.rsplit('=').next().unwrap()));

    let elsewhere = Client::signed_out(&world).http.get(text(&world.json("console").await["url"]));
    let answer = elsewhere.header(header::HOST, "admin.example.com").send().await.unwrap();
    let cookie = answer.headers()[header::SET_COOKIE].to_str().unwrap();
    assert!(cookie.starts_with("__Host-") && cookie.contains("Secure") && cookie.contains("HttpOnly"), "{cookie}");
}

#[tokio::test]
async fn powers_bound_the_console_and_sessions_end() {
    let mut world = Setup::default().with("TENANTRY_ATTEMPTS_PER_ACCOUNT", "3").with_tenants().await;
    let admin = Client::follow(&world, &text(&world.json("console").await["url"])).await;
    let operator = json!({ "email": "ops@platform.test", "powers": ["all"], "password": PASSWORD });
    let token = text(&Reply::to(world.admin(Method::POST, "/v1/operators").json(&operator)).await.data()["token"]);
    world.json("operator set ops@platform.test --power read-only").await;
    let mut reader = Client::signed_out(&world);
    let bearer = [(header::AUTHORIZATION, format!("Bearer {token}").parse().unwrap())].into_iter().collect();
    reader.http = reqwest::Client::builder().no_proxy().tls_certs_only([]).default_headers(bearer).build().unwrap();
    for path in PAGES.split_whitespace() {
        let forms = reader.forms(path).await;
        assert!(
            forms.iter().all(|(_, label)| label == "Sign out" || label == "Change the password"),
            "{path}: {forms:?}"
        );
    }
    assert_eq!((reader.status("/tenants/acme").await, reader.status("/query").await), (200, 403));
    let (settings, delete) = ("/tenants/acme/settings", admin.form("/tenants/acme/settings", "Delete").await);
    assert_eq!(reader.submit(settings, format!("form={delete}&confirm=acme")).await, 409);
    assert_eq!(admin.submit(settings, format!("form={delete}")).await, 422);
    assert_eq!(admin.submit(settings, "a=b&".repeat(6000)).await, 413);
    world.script("tenant rename acme former\ntenant create acme").await;
    assert_eq!(admin.submit(settings, format!("form={delete}&confirm=acme")).await, 409, "it was for another tenant");
    assert_eq!(world.json("tenant list").await.as_array().unwrap().len(), 3);

    let stranger = Client::signed_out(&world);
    let sign_in = stranger.form("/", "Sign in").await;
    let with = |password: &str| format!("form={sign_in}&email=ops@platform.test&password={password}");
    let answer = stranger.post("/", with(PASSWORD)).header(header::ORIGIN, &stranger.origin).send().await.unwrap();
    let cookie = answer.headers()[header::SET_COOKIE].to_str().unwrap().split(';').next().unwrap().to_owned();
    let enrolling = Client { cookie, ..Client::signed_out(&world) };
    let labels: Vec<_> = enrolling.forms("/tenants").await.into_iter().map(|form| form.1).collect();
    assert_eq!(labels, ["Turn TOTP on", "Sign out"]);
    for (password, status) in [("wrong", 401), ("wrong", 401), ("wrong", 401), (PASSWORD, 429)] {
        assert_eq!(stranger.submit("/", with(password)).await, status);
    }

    world.server.start().await;
    assert_eq!(admin.status("/tenants").await, 200);
    world.server.variables.push(("TENANTRY_ADMIN_TOKEN".into(), "another-token-of-32-characters-or-more".into()));
    world.server.start().await;
    assert_eq!(admin.status("/tenants").await, 401);
}
