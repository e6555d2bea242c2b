//! The guides of `docs/stacks.md`, as applications behind the router's front door.

use std::{fs, process::Stdio};

use futures_util::future::join_all;
use reqwest::Method;
use serde_json::{Value, json};
use tokio::{
    net::TcpStream,
    process::{Child, Command},
};

use super::{
    fleet::{Fleet, TENANTS, USER, Way},
    languages::{go, javascript, python, ruby, source},
};
use crate::harness::*;

#[test]
fn the_guides_quote_the_applications_that_run() {
    let page = fs::read_to_string(source("../../docs/stacks.md")).unwrap();
    let blocks = page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap());
    let files = files_in(&source("stacks"));
    let mut quoted = Vec::new();
    for (_, code) in blocks.filter(|(language, _)| *language != "sh") {
        let has_it = |path: &&_| fs::read_to_string(path).is_ok_and(|text| text.contains(code));
        quoted.push(files.iter().find(has_it).unwrap_or_else(|| panic!("no file in tests/clients/stacks has\n{code}")));
    }
    assert_eq!(files.iter().find(|file| !quoted.contains(file)), None, "the page does not quote it");
}

struct Application<'a> {
    world: &'a World,
    child: Child,
}

impl<'a> Application<'a> {
    async fn start(fleet: &'a Fleet, port: u16, mut command: Command) -> Self {
        let log = fs::File::create(fleet.world.home.path().join("application.log")).unwrap();
        command.env("DATABASE_URL", fleet.url(Way::Fleet, "").await).env("PORT", port.to_string());
        let mut child = command.stdout(Stdio::null()).stderr(log).kill_on_drop(true).spawn().unwrap();
        eventually("the application listens", async || {
            assert!(child.try_wait().unwrap().is_none(), "{}", log_of(&fleet.world));
            TcpStream::connect(("127.0.0.1", port)).await.is_ok()
        })
        .await;
        Self { world: &fleet.world, child }
    }

    async fn notes(&self, method: Method, caller: &Caller, body: &str) -> Value {
        let request = self.world.routed(method, &caller.host, &caller.token, "/notes");
        let reply = Reply::to(request.header("content-type", "text/plain").body(body.to_owned())).await;
        assert!(reply.status < 300, "{reply:?}\n{}", log_of(self.world));
        reply.body
    }

    /// All callers write and read at once, and each must read exactly what it has written.
    async fn keeps_apart(mut self, callers: &[Caller]) {
        let visit = async |(number, caller): (usize, &Caller)| {
            let mut written = Vec::new();
            for turn in 0..8 {
                written.push(format!("note {turn} of caller {number}"));
                self.notes(Method::POST, caller, &written[turn]).await;
                assert_eq!(self.notes(Method::GET, caller, "").await, json!(written));
            }
        };
        join_all(callers.iter().enumerate().map(visit)).await;
        self.child.kill().await.unwrap();
    }
}

fn log_of(world: &World) -> String {
    fs::read_to_string(world.home.path().join("application.log")).unwrap()
}

struct Caller {
    host: String,
    token: String,
}

impl Caller {
    async fn new(world: &World, slug: &str, email: &str) -> Self {
        Self { host: format!("{slug}.example.com"), token: world.member_token(slug, email).await }
    }
}

/// Also returns the port that the front door passes requests to, and what keeps it from other tests.
async fn fleet_with_front_door(setup: Setup) -> (Fleet, u16, impl Sized) {
    let port = free_port();
    let reserved = reserve_port(port);
    (Fleet::start(setup.with("TENANTRY_UPSTREAM", &format!("http://127.0.0.1:{port}"))).await, port, reserved)
}

#[tokio::test]
async fn each_guides_application_serves_every_tenant_from_one_pool() {
    let commands = [
        python("stacks/flask_app.py"),
        python("stacks/django_app.py"),
        javascript("stacks/prisma_app.js").await,
        ruby("stacks/rails_app.rb").await,
        go("stacks/go_app.go").await,
    ];
    let (fleet, port, _reserved) = fleet_with_front_door(Setup::default()).await;
    let world = &fleet.world;
    let callers = join_all(TENANTS.map(|slug| Caller::new(world, slug, USER))).await;
    for command in commands {
        println!("{:?}", command.as_std().get_args().last().unwrap_or(command.as_std().get_program()));
        Application::start(&fleet, port, command).await.keeps_apart(&callers).await;
        for slug in TENANTS {
            assert_eq!(
                world.sql(slug, "WITH gone AS (DELETE FROM notes RETURNING 1) SELECT count(*) FROM gone").await,
                "8"
            );
        }
    }
}

#[tokio::test]
async fn a_persons_token_reaches_their_own_tenant_and_their_own_rows_in_a_shared_one() {
    let command = javascript("stacks/postgres_js_app.js").await;
    let (fleet, port, _reserved) =
        fleet_with_front_door(Setup::default().with("TENANTRY_PERSONAL_TENANTS", "true")).await;
    let world = &fleet.world;
    fleet.migrate(&fs::read_to_string(source("stacks/private_notes.sql")).unwrap()).await;
    world.user("bob@example.com").await;
    world.settle().await;
    let signed_in = world.try_password("", "bob@example.com", PASSWORD).await.data();
    let own = text(&signed_in["tenant"]["slug"]);
    assert_eq!(world.json(&format!("tenant show {own}")).await["kind"], "person");

    let mut callers = vec![Caller::new(world, &own, "bob@example.com").await];
    for slug in TENANTS {
        world.json(&format!("member set {slug} bob@example.com")).await;
        callers.extend(join_all([USER, "bob@example.com"].map(|email| Caller::new(world, slug, email))).await);
    }
    Application::start(&fleet, port, command).await.keeps_apart(&callers).await;
    for (slug, count) in [(own.as_str(), "8"), (TENANTS[0], "16"), (TENANTS[1], "16")] {
        assert_eq!(world.sql(&format!("{slug} --owner"), "SELECT count(*) FROM private_notes").await, count);
    }
}
