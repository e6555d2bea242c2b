//! `examples/timber`, started as its guide says.

use std::{
    env,
    path::{Path, PathBuf},
    process::Stdio,
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::{Value, json};
use tenantry_tenant_schema::Session;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

use crate::harness::*;

fn example(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/timber").join(file)
}

struct Demo {
    timber: Option<Child>,
    dev: Child,
    home: tempfile::TempDir,
    variables: Vec<(&'static str, String)>,
    port: u16,
    admin_port: u16,
    password: String,
    http: reqwest::Client,
}

impl Demo {
    async fn start() -> Self {
        let ([admin, router, port], home) = ([(); 3].map(|()| free_port()), tempfile::tempdir().unwrap());
        let flags = format!(
            "dev --admin-listen 127.0.0.1:{admin} --router-listen 127.0.0.1:{router} --public-url http://localhost:{port} \
             --spares 0 --log warn --migrations"
        );
        let mut command = binary(home.path());
        let programs = Path::new(command.as_std().get_program()).parent().unwrap().to_owned();
        let mut dev = command.args(flags.split(' ')).arg(example("migrations")).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(dev.stdout.take().unwrap()).lines();
        while !lines.next_line().await.unwrap().expect("dev has exited").starts_with("Ctrl-C") {}
        let variables = vec![
            ("PATH", format!("{}:{}", programs.display(), env::var("PATH").unwrap())),
            ("TENANTRY_ROUTER_URL", format!("http://127.0.0.1:{router}")),
        ];
        let http = http();
        let mut demo =
            Self { timber: None, dev, home, variables, port, admin_port: admin, password: String::new(), http };
        let seeded = Ran::of(&mut demo.command(example("seed"))).await.ok().stdout;
        demo.password = seeded.split(' ').nth(5).unwrap().to_owned();
        let token = demo.tenantry("router-token create timber").await;
        demo.variables.push(("TENANTRY_ROUTER_TOKEN", token));

        demo.serve().await;
        demo
    }

    fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command.env_clear().env("HOME", self.home.path()).envs(self.variables.clone()).kill_on_drop(true);
        command
    }

    async fn tenantry(&self, arguments: &str) -> String {
        Ran::of(self.command("tenantry").args(arguments.split(' '))).await.ok().stdout.trim().to_owned()
    }

    async fn serve(&mut self) {
        let flags = format!("--listen 127.0.0.1:{} --admin-url http://127.0.0.1:{}", self.port, self.admin_port);
        self.timber = Some(self.command("timber").args(flags.split(' ')).spawn().unwrap());
        eventually("timber listens", async || std::net::TcpStream::connect(("127.0.0.1", self.port)).is_ok()).await;
    }

    fn url(&self, slug: &str, path: &str) -> String {
        format!("http://{slug}.localhost:{}{path}", self.port)
    }

    async fn sign_in(&self, browser: &Chromium, slug: &str, email: &str) {
        browser.go(&self.url(slug, "/")).await;
        browser.fill("email", email).await;
        browser.fill("password", &self.password).await;
        browser.press("Sign in").await;
        browser.sees("Sign out").await;
    }

    async fn owner(&self, slug: &'static str) -> Owner {
        let token = self.tenantry(&format!("token issue --tenant {slug} --user owner@{slug}.example")).await;
        let url = self.tenantry(&format!("tenant url {slug} --owner")).await;
        let db = connect(&url).await.unwrap();
        Owner { slug, token, url, db, http: self.http.clone(), port: self.port }
    }
}

/// Lets PostgreSQL stop before its folder is removed.
impl Drop for Demo {
    fn drop(&mut self) {
        drop(self.timber.take());
        let _ = self.dev.id().map(|id| kill(Pid::from_raw(id as i32), Signal::SIGTERM));
        while matches!(self.dev.try_wait(), Ok(None)) {
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    }
}

/// A company's owner, and a look into its database.
struct Owner {
    slug: &'static str,
    token: String,
    url: String,
    db: Session,
    http: reqwest::Client,
    port: u16,
}

impl Owner {
    fn request(&self, path: &str, body: Value) -> reqwest::RequestBuilder {
        let request = self.http.post(format!("http://127.0.0.1:{}{path}", self.port)).bearer_auth(&self.token);
        request.header("host", format!("{}.localhost", self.slug)).json(&body)
    }

    async fn post(&self, path: &str, body: Value) -> Reply {
        Reply::to(self.request(path, body)).await
    }

    async fn value(&self, sql: &str) -> String {
        first_value(&self.db, sql).await
    }

    /// Takes a step, and waits until the other company has heard of it.
    async fn step(&self, path: &str, status: &str) {
        let reply = self.post(path, json!({ "status": status, "reason": "Too wet" })).await;
        assert_eq!(reply.status, 200, "{reply:?}");
        self.outbox_empties().await;
    }

    async fn outbox_empties(&self) {
        eventually("the outbox empties", async || self.value("SELECT count(*) FROM outbox").await == "0").await;
    }

    /// Makes writes to a table wait, for as long as the session is kept.
    async fn block(&self, table: &str) -> Session {
        let session = connect(&self.url).await.unwrap();
        session.batch_execute(&format!("BEGIN; LOCK {table} IN SHARE MODE")).await.unwrap();
        session
    }

    async fn is_blocking(&self, table: &str) {
        let sql = format!("SELECT count(*) FROM pg_locks WHERE relation = '{table}'::regclass AND NOT granted");
        eventually("a write waits", async || self.value(&sql).await != "0").await;
    }
}

#[tokio::test]
async fn two_companies_complete_a_shipment_and_the_receivers_open_page_follows() {
    let (demo, acme, globex) = tokio::join!(Demo::start(), Chromium::start(), Chromium::start());
    acme.go(&demo.url("acme", "/")).await;
    acme.fill("email", "owner@acme.example").await;
    acme.fill("password", "not the password").await;
    acme.press("Sign in").await;
    assert!(acme.sees("the password is wrong").await.contains("Sign in to Acme Sawmill"));
    acme.screenshot("timber-sign-in").await;
    demo.sign_in(&acme, "acme", "owner@acme.example").await;
    assert!(!acme.sees("3 packages, 6.300 m³").await.contains("Birch"), "that is at the yard");
    demo.sign_in(&globex, "globex", "owner@globex.example").await;

    acme.press("Shipments").await;
    acme.press("Ship to Globex Joinery").await;
    acme.click("//tr[contains(., 'Oak')]//input").await;
    acme.press("Make draft").await;
    acme.press("Send").await;
    let reload_until = async |browser: &Chromium, slug, text: &str| {
        let is_there = async || {
            browser.go(&demo.url(slug, "/shipments")).await;
            browser.sees("Shipments").await.contains(text)
        };
        eventually(text, is_there).await;
    };
    acme.sees("pending").await;
    reload_until(&globex, "globex", "ACM-GLX-001").await;
    globex.screenshot("timber-incoming").await;
    globex.press("Accept").await;
    globex.sees("accepted").await;
    globex.press("Inventory").await;
    assert!(globex.sees("Inventory live").await.contains("0 packages"), "stock moves only on completion");
    globex.script("window.isSamePage = true").await;
    reload_until(&acme, "acme", "accepted").await;
    acme.press("Complete").await;
    assert!(globex.sees("1 package, 2.000 m³").await.contains("Board, Oak, Kiln dried, A"));
    assert_eq!(globex.script("return window.isSamePage").await, true);
    assert_eq!(globex.script("return document.querySelector('#site')").await, Value::Null, "it has one site");

    // Goods from a company with no users, and then a production.
    let add = async |sizes: [&str; 4], button| {
        for (name, value) in ["thickness", "width", "length", "pieces"].into_iter().zip(sizes) {
            acme.fill(name, value).await;
        }
        acme.press(button).await;
    };
    acme.sees("completed").await;
    acme.press("Enter goods from Forest Estate").await;
    acme.press("Spruce").await;
    add(["40-50", "100", "2000", "-"], "Add line").await;
    acme.sees("enter the volume").await;
    acme.screenshot("timber-shipments").await;
    acme.fill("volume", "1.25").await;
    acme.press("Add line").await;
    acme.sees("40-50 × 100 × 2000").await;
    acme.press("Complete").await;
    acme.sees("Forest Estate · Mill completed").await;
    // The refresh token replaces a token that no longer works, and the page is the one that was asked for.
    acme.set_cookie("__Host-tenantry-token", "expired").await;
    acme.press("Production").await;
    acme.press("New production").await;
    acme.click("//tr[contains(., 'Pine')]//input").await;
    acme.press("Make draft").await;
    add(["45", "100", "6000", "50"], "Add output").await;
    acme.sees("45 × 100 × 6000").await;
    acme.screenshot("timber-production").await;
    acme.press("Validate").await;
    acme.sees("outcome 75.0 %, waste 25.0 %").await;
    acme.press("Inventory").await;
    assert!(acme.sees("3 packages, 5.100 m³").await.contains("FOR-ACM-001"));
    acme.press("All sites").await;
    acme.sees("4 packages, 6.000 m³").await;
    acme.screenshot("timber-inventory").await;
    let overview = Ran::of(&mut demo.command(example("overview"))).await.ok().stdout;
    assert_eq!(
        overview.lines().last().unwrap().split_whitespace().collect::<Vec<_>>(),
        ["TOTAL", "8.000", "1.350", "0"]
    );

    // Globex's owner is also a Viewer at Acme's yard.
    globex.press("Acme Sawmill").await;
    globex.sees("1 package, 0.900 m³").await;
    globex.press("Shipments").await;
    assert!(!globex.sees("ACM-GLX-001").await.contains("Ship to"));

    demo.sign_in(&globex, "haulage", "owner@haulage.example").await;
    globex.press("Shared by acme").await;
    let shared = globex.sees("Shipments of Acme Sawmill").await;
    assert!(shared.contains("ACM-GLX-001") && !shared.contains("Ash"), "{shared}");
    globex.screenshot("timber-shared").await;
    let stock = demo.http.get(format!("http://127.0.0.1:{}/inventory", demo.port)).header("host", "acme.localhost");
    assert_eq!(Reply::to(stock.bearer_auth(demo.owner("haulage").await.token)).await.status, 403);
    demo.tenantry("member set haulage production@acme.example").await;
    globex.press("Sign out").await;
    globex.sees("Sign in to Haulage").await;
    demo.sign_in(&globex, "haulage", "production@acme.example").await;
    globex.sees("Nothing to show").await;
    globex.screenshot("timber-front").await;

    // This member may not choose all sites, so the choice that the browser remembers is dropped.
    let link = demo.tenantry("--json view-as acme --user production@acme.example --reason support").await;
    acme.go(serde_json::from_str::<Value>(&link).unwrap()["url"].as_str().unwrap()).await;
    assert!(acme.sees("is viewing as production@acme.example, read-only").await.contains("3 packages"));
    acme.screenshot("timber-view-as").await;
    acme.go(&demo.url("acme", "/shipments")).await;
    acme.sees("needs the permission shipments.view").await;
    acme.screenshot("timber-refused").await;
}

#[tokio::test]
async fn killing_the_example_during_a_completion_neither_loses_nor_doubles_a_package() {
    let mut demo = Demo::start().await;
    let (acme, globex) = (demo.owner("acme").await, demo.owner("globex").await);
    let id_of = async |slug: &str| {
        serde_json::from_str::<Value>(&demo.tenantry(&format!("--json tenant show {slug}")).await).unwrap()["id"].take()
    };
    let (client, stranger) = (id_of("globex").await, id_of("haulage").await);
    let draft = async |partner: &Value, packages: &[i64]| {
        acme.post("/shipments/new", json!({ "partner": partner, "direction": "outgoing", "packages": packages })).await
    };
    let steps_of = |draft: Reply| format!("/shipments/{}/status", draft.body.as_str().unwrap());
    assert_eq!(draft(&stranger, &[1]).await.status, 422);
    assert_eq!(draft(&client, &[1, 4]).await.status, 422, "the second is at another site");
    assert_eq!(acme.post("/rest/v1/outbox", json!({})).await.status, 404);

    let rejected = steps_of(draft(&client, &[1, 2]).await);
    assert_eq!(draft(&client, &[2]).await.status, 422, "it is reserved");
    acme.step(&rejected, "pending").await;
    for (who, status) in [(&acme, "accepted"), (&acme, "completed"), (&globex, "completed"), (&globex, "rejected")] {
        assert_eq!(who.post(&rejected, json!({ "status": status })).await.status, 422, "{} {status}", who.slug);
    }
    globex.step(&rejected, "rejected").await;
    assert_eq!(acme.value("SELECT code || ' ' || reason FROM shipments").await, "ACM-GLX-001 Too wet");

    let production = acme.post("/production/new", json!({ "process": "Planing", "packages": [1] })).await.body;
    let production =
        async |step| acme.post(&format!("/production/{}/{step}", production.as_str().unwrap()), json!({})).await;
    assert_eq!(
        [production("validate").await.status, production("discard").await.status],
        [422, 200],
        "it has no output"
    );
    let discarded = steps_of(draft(&client, &[1, 2]).await).replace("status", "discard");
    assert_eq!(acme.post(&discarded, json!({})).await.status, 200);

    let shipment = steps_of(draft(&client, &[1, 2]).await);
    acme.step(&shipment, "pending").await;
    globex.step(&shipment, "accepted").await;
    let stock = async || {
        let sql = "SELECT count(*) || ' ' || coalesce(sum(volume), 0)::float8 FROM packages WHERE status <> 'consumed'";
        [acme.value(sql).await, globex.value(sql).await]
    };
    let complete = || tokio::spawn(acme.request(&shipment, json!({ "status": "completed" })).send());
    let crash = async |demo: &mut Demo| demo.timber.take().unwrap().kill().await.unwrap();

    // Inside the sender's transaction, after the packages are consumed.
    let block = acme.block("outbox").await;
    let request = complete();
    acme.is_blocking("outbox").await;
    crash(&mut demo).await;
    drop(block);
    assert!(request.await.unwrap().is_err());
    demo.serve().await;
    assert_eq!(stock().await, ["4 7.2", "0 0"]);

    // After the sender's commit, inside the receiver's transaction.
    let block = globex.block("packages").await;
    assert_eq!(complete().await.unwrap().unwrap().status(), 200);
    globex.is_blocking("packages").await;
    crash(&mut demo).await;
    drop(block);

    // After the receiver's commit, before the message is deleted. PostgreSQL would finish a dead client's statement.
    let block = acme.block("outbox").await;
    demo.serve().await;
    acme.is_blocking("outbox").await;
    crash(&mut demo).await;
    let end = "SELECT bool_and(pg_terminate_backend(pid, 30000)) FROM pg_locks WHERE NOT granted";
    assert_eq!(first_value(&connect(&demo.tenantry("tenant url acme").await).await.unwrap(), end).await, "t");
    drop(block);
    assert_eq!(acme.value("SELECT count(*) FROM outbox").await, "1");
    assert_eq!(stock().await, ["2 3.4", "2 3.8"]);

    demo.serve().await;
    acme.outbox_empties().await;
    assert_eq!(complete().await.unwrap().unwrap().status(), 422);
    assert_eq!(stock().await, ["2 3.4", "2 3.8"]);
    assert_eq!(globex.value("SELECT DISTINCT origin FROM packages").await, "ACM-GLX-003");
}
