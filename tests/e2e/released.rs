//! What earlier versions have stored must open in this one, and the APIs change only on purpose.
//! `tests/fixtures/released/make.py` stores a version's set.

mod jobs;

use std::{fs, net::TcpListener, path::Path};

use nix::sys::signal::Signal;
use reqwest::Method;
use serde_json::{Value, json};
use tenantry_ops::{Binaries, LocalPostgres};
use tokio::{process::Command, sync::Mutex};

use crate::{dev::Dev, harness::*};

/// A set's catalog remembers its cluster's port, so one test at a time can open it.
static PORT: Mutex<()> = Mutex::const_new(());

/// A copy of a version's set, which the test may change.
struct Stored {
    folder: tempfile::TempDir,
    facts: Value,
    state: Value,
}

impl Stored {
    fn all() -> Vec<Self> {
        let sets = fs::read_dir(fixture("released")).unwrap().map(|entry| entry.unwrap().path());
        let sets: Vec<_> = sets.filter(|path| path.join("facts.json").exists()).map(|path| Self::copy(&path)).collect();
        assert!(!sets.is_empty());
        sets
    }

    fn copy(set: &Path) -> Self {
        let folder = tempfile::tempdir().unwrap();
        for file in files_in(set) {
            let copy = folder.path().join(file.strip_prefix(set).unwrap());
            fs::create_dir_all(copy.parent().unwrap()).unwrap();
            fs::copy(file, copy).unwrap();
        }
        let read = |name| serde_json::from_slice(&fs::read(set.join(name)).unwrap()).unwrap();
        Self { folder, facts: read("facts.json"), state: read("state.json") }
    }

    /// Turns the dump back into the files of `dev`'s PostgreSQL. Returns the id of its template.
    async fn load_server(&self, more_flags: &[&str]) -> String {
        let binaries = Binaries::server(self.facts["postgres"].as_u64().map(|major| major as u32)).unwrap();
        let (port, password) = (self.state["port"].as_u64().unwrap() as u16, text(&self.state["password"]));
        eventually("the set's port is free", async || TcpListener::bind(("127.0.0.1", port)).is_ok()).await;
        let (data, secret) = (self.folder.path().join("postgres"), password.clone().into());
        let _server = LocalPostgres::start(&binaries, &data, port, &secret, &["fsync=off"]).unwrap();
        Ran::of(Command::new("gunzip").arg("server.sql.gz").current_dir(&self.folder)).await.ok();
        let flags = format!("-Xq -v ON_ERROR_STOP=1 -h 127.0.0.1 -p {port} -U postgres -f server.sql");
        let mut psql = Command::new(binaries.program("psql"));
        psql.args(flags.split(' ')).args(more_flags);
        Ran::of(psql.env("PGPASSWORD", &password).current_dir(&self.folder)).await.ok();
        // A scheduled backup would be one more than the set's facts list.
        let catalog = connect(&format!("postgres://postgres:{password}@127.0.0.1:{port}/tenantry")).await.unwrap();
        catalog.batch_execute("UPDATE tenants SET backup_due_at = now() + interval '1 day'").await.unwrap();
        first_value(&catalog, "SELECT id FROM placements WHERE purpose = 'template'").await
    }
}

/// A server that has opened a set.
struct Opened<'a> {
    set: &'a Stored,
    admin_url: String,
    admin_token: String,
    router_url: String,
}

impl Opened<'_> {
    async fn json(&self, arguments: &str) -> Value {
        let mut command = binary(self.set.folder.path());
        command.env("TENANTRY_URL", &self.admin_url).env("TENANTRY_TOKEN", &self.admin_token);
        Ran::of(command.current_dir(&self.set.folder).arg("--json").args(arguments.split(' '))).await.ok().json()
    }

    async fn routed(&self, method: Method, path: &str, token: &Value, body: Value) -> Reply {
        let request = http().request(method, format!("{}{path}", self.router_url)).header("host", "shop.acme.test");
        Reply::to(request.bearer_auth(token.as_str().unwrap_or_default()).json(&body)).await
    }

    async fn sql(&self, slug: &str, sql: &str) -> String {
        let url = text(&self.json(&format!("tenant url {slug} --owner")).await["url"]);
        first_value(&connect(&url).await.unwrap(), sql).await
    }

    async fn assert_data(&self) {
        for (slug, values) in self.set.facts["values"].as_object().unwrap() {
            for (sql, value) in values.as_object().unwrap() {
                assert_eq!(self.sql(slug, sql).await, text(value), "{slug}: {sql}");
            }
        }
    }

    async fn assert_whole(&self) {
        for (question, answer) in self.set.facts["answers"].as_object().unwrap() {
            assert_within(answer, &self.json(question).await, question);
        }
        self.assert_data().await;
        let (keys, key) = (self.json("signing-key list").await, &self.set.facts["signingKey"]);
        assert!(keys.as_array().unwrap().iter().any(|known| known["id"] == key["id"]), "{keys}");
        let tokens = &self.set.facts["tokens"];
        let routes =
            [("operator", "/v1/users"), ("router", "/v1/router/platform"), ("service", "/v1/service/tenants/acme/url")];
        for (kind, path) in routes {
            let request = http().get(format!("{}{path}", self.admin_url)).bearer_auth(text(&tokens[kind]));
            assert_eq!(Reply::to(request).await.status, 200, "{kind}");
        }
        let credentials = json!({ "email": "owner@acme.test", "password": PASSWORD });
        let session = self.routed(Method::POST, "/auth/v1/sign-in", &Value::Null, credentials).await.data();
        for token in [&tokens["api"], &session["token"]] {
            let projects = self.routed(Method::GET, "/rest/v1/projects", token, Value::Null).await;
            assert_eq!(projects.body[0]["name"], "Acme's first project", "{projects:?}");
        }
    }

    /// The same files must count as applied, so that a new one is all that runs.
    async fn assert_history_goes_on(&self) {
        assert_eq!(self.json("migrate migrations").await["migrated"], 0);
        fs::write(self.set.folder.path().join("migrations/V999__later.sql"), "CREATE TABLE later AS TABLE labels")
            .unwrap();
        assert_eq!(self.json("migrate migrations").await["migrated"], 2);
        self.json("tenant create newcomer").await;
        for slug in ["acme", "globex", "newcomer"] {
            assert_eq!(self.sql(slug, "TABLE later").await, "größe");
        }
        assert_eq!(self.json("drift").await, json!([]));
    }
}

/// A later version may say more, but nothing else.
#[track_caller]
fn assert_within(old: &Value, new: &Value, place: &str) {
    match (old, new) {
        (Value::Object(old), Value::Object(_)) => {
            old.iter().for_each(|(key, old)| assert_within(old, &new[key], &format!("{place}: {key}")));
        }
        (Value::Array(old), Value::Array(new)) if old.len() == new.len() => {
            old.iter().zip(new).for_each(|(old, new)| assert_within(old, new, place));
        }
        _ => assert_eq!(old, new, "{place}"),
    }
}

#[tokio::test]
async fn dev_opens_the_folder_of_every_released_version_and_restores_its_backups() {
    let _port = PORT.lock().await;
    for set in &Stored::all() {
        let template = set.load_server(&[]).await;
        let (folder, [admin, router]) = (set.folder.path(), [(); 2].map(|()| format!("127.0.0.1:{}", free_port())));
        let dev =
            Dev::listening(folder, [&admin, &router], &["--data-dir", folder.to_str().unwrap(), "--spares", "0"]).await;
        let [admin_url, router_url] = [admin, router].map(|address| format!("http://{address}"));
        let opened = Opened { set, admin_url, router_url, admin_token: text(&set.state["adminToken"]) };
        opened.assert_whole().await;
        let (port, password) = (&set.state["port"], text(&set.state["password"]));
        let superuser = connect(&format!("postgres://postgres:{password}@127.0.0.1:{port}/postgres")).await.unwrap();
        eventually("its roles have the usual rounds", async || {
            first_value(&superuser, crate::scram::ROUNDS).await == "4096"
        })
        .await;
        let databases = format!("SELECT count(*) FROM pg_database WHERE datname = 'tn_{}'", template.replace('-', ""));
        eventually("its template, which lacks any revokes, is dropped", async || {
            first_value(&superuser, &databases).await == "0"
        })
        .await;
        opened.assert_whole().await;
        for slug in ["acme", "globex"] {
            opened.sql(slug, "DELETE FROM tasks").await;
            let restored = opened.json(&format!("backup restore {slug} --yes")).await;
            assert!(text(&restored["warnings"][0]).contains("0.1.0 made this backup"), "{restored}");
        }
        opened.assert_data().await;
        opened.assert_history_goes_on().await;
        assert_eq!(dev.stop(Signal::SIGTERM).await, Some(0));
    }
}

#[tokio::test]
async fn the_store_of_every_released_version_brings_its_fleet_back() {
    for set in &Stored::all() {
        let setup = Setup::on(18, Admin::Plain).with("TENANTRY_MASTER_KEY", &text(&set.state["masterKey"]));
        let world = setup.with_store(&set.folder.path().join("backups")).empty().await;
        let url = world.postgres.url(Admin::Plain, "postgres");
        world.script(&format!("cluster remove main --yes\ncluster add local {url}\nrecover --yes")).await;
        let (admin_url, router_url) = (world.server.admin_url.clone(), world.server.router_url.clone());
        let opened = Opened { set, admin_url, router_url, admin_token: ADMIN_TOKEN.into() };
        opened.assert_whole().await;
        opened.assert_history_goes_on().await;
    }
}

#[tokio::test]
async fn both_apis_are_described_as_in_their_snapshots() {
    let world = Setup::default().empty().await;
    let admin = Reply::to(world.admin(Method::GET, "/v1/openapi.json")).await;
    let sign_in = world.call("", "", "GET /auth/v1/openapi.json", Value::Null).await;
    for (name, served) in [("admin", admin), ("sign-in", sign_in)] {
        assert_eq!(served.status, 200);
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("openapi/{name}.json"));
        let served = format!("{:#}\n", served.body);
        if std::env::var_os("TENANTRY_BLESS").is_some_and(|value| value == "1") {
            fs::write(&path, &served).unwrap();
        }
        let stored = fs::read_to_string(&path).unwrap();
        let same = stored.lines().zip(served.lines()).take_while(|(old, new)| old == new).count();
        assert!(
            stored.lines().eq(served.lines()),
            "tests/openapi/{name}.json differs from what is served, first in line {}. If that is meant, run \
             `TENANTRY_BLESS=1 cargo test snapshots`, and check in the diff that no client breaks",
            same + 1
        );
    }
}
