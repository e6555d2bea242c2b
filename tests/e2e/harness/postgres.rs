use std::{os::unix::fs::MetadataExt, path::PathBuf};

use aws_lc_rs::{digest, hmac};
use base64::{Engine, prelude::BASE64_STANDARD};
use nix::{
    sys::{
        signal::{Signal, kill},
        statvfs::statvfs,
    },
    unistd::Pid,
};
use tenantry_ops::{Binaries, LocalPostgres};
use tenantry_tenant_schema::{Login, Session, explain};
use tokio::{process::Command, sync::OnceCell};
use tokio_postgres::{Client, SimpleQueryMessage, error::SqlState};

use super::{Ran, World, eventually, free_port, template::Template};

const PASSWORD: &str = "superuser-password";
const SETTINGS: &[&str] = &["fsync=off", "shared_buffers=32MB", "wal_init_zero=off"];

#[derive(Clone, Copy, PartialEq)]
pub enum Admin {
    Superuser,
    /// Only `CREATEDB`, `CREATEROLE` and `pg_signal_backend`.
    Plain,
}

/// A PostgreSQL server of the test's own.
pub struct Postgres {
    server: Option<LocalPostgres>,
    pub binaries: Binaries,
    pub port: u16,
    settings: Vec<String>,
    folder: tempfile::TempDir,
}

/// Version 18's, whose psql has named statements and pipelines.
pub fn postgres_program(name: &str) -> PathBuf {
    Binaries::server(Some(18)).unwrap().program(name)
}

/// Tests ask for 15 or 18, as the older and the newer version. `TENANTRY_TEST_POSTGRES=16,17` puts others in their place.
fn chosen_for(major: u32) -> u32 {
    let Ok(choice) = std::env::var("TENANTRY_TEST_POSTGRES") else { return major };
    match choice.split(',').map(|version| version.trim().parse::<u32>()).collect::<Vec<_>>()[..] {
        [Ok(older), Ok(newer)] if older <= newer => {
            if major == 15 {
                older
            } else {
                newer
            }
        }
        _ => panic!("TENANTRY_TEST_POSTGRES is an older and a newer major version, such as 16,17"),
    }
}

/// In memory where there is ample room: a server makes and removes hundreds of files for each database.
fn data_home() -> tempfile::TempDir {
    let has_room =
        statvfs("/dev/shm").is_ok_and(|room| room.blocks_available() as u128 * room.fragment_size() as u128 > 8 << 30);
    if has_room && std::env::var_os("TMPDIR").is_none() {
        tempfile::tempdir_in("/dev/shm")
    } else {
        tempfile::tempdir()
    }
    .unwrap()
}

impl Postgres {
    pub async fn start(major: u32, settings: &[&str]) -> Self {
        let template = Self::template(major).await;
        let mut postgres = Self::without_data(major, settings);
        template.write(&postgres.data_folder());
        postgres.restart(&[]);
        postgres
    }

    fn without_data(major: u32, settings: &[&str]) -> Self {
        let settings = SETTINGS.iter().chain(settings).map(ToString::to_string).collect();
        let binaries = Binaries::server(Some(chosen_for(major))).unwrap();
        Self { server: None, binaries, port: free_port(), settings, folder: data_home() }
    }

    /// A new server's data with both admins, made once for each version.
    async fn template(major: u32) -> &'static Template {
        static OLDER: OnceCell<Template> = OnceCell::const_new();
        static NEWER: OnceCell<Template> = OnceCell::const_new();
        let make = async || {
            let mut postgres = Self::without_data(major, &[]);
            postgres.restart(&[]);
            let [plain, superuser] = ["plain-password", PASSWORD].map(quick_verifier);
            let roles = format!(
                "CREATE ROLE plain LOGIN CREATEDB CREATEROLE PASSWORD '{plain}' IN ROLE pg_signal_backend; ALTER ROLE postgres PASSWORD '{superuser}'"
            );
            postgres.execute("postgres", &roles).await;
            postgres.stop();
            Template::read(&postgres.data_folder())
        };
        match major {
            15 => OLDER.get_or_init(make).await,
            18 => NEWER.get_or_init(make).await,
            _ => panic!("tests ask for PostgreSQL 15 or 18"),
        }
    }

    /// Another server, which streams from this one.
    pub async fn standby(&self) -> Self {
        let (binaries, settings, folder) = (self.binaries.clone(), self.settings.clone(), data_home());
        let mut standby = Self { server: None, binaries, port: free_port(), settings, folder };
        let mut copy = Command::new(self.binaries.program("pg_basebackup"));
        copy.args([
            "--write-recovery-conf",
            "--checkpoint=fast",
            "--no-sync",
            "-d",
            &self.url(Admin::Superuser, "postgres"),
        ]);
        Ran::of(copy.args(["--create-slot", "--slot=standby", "-D"]).arg(standby.data_folder())).await.ok();
        let owner = self.data_folder().metadata().unwrap().uid().to_string();
        Ran::of(Command::new("chown").args(["-R", &owner]).arg(standby.data_folder())).await.ok();
        // What pg_basebackup has written may have keywords that the server's libpq does not know.
        standby.settings.push(format!("primary_conninfo={}", self.url(Admin::Superuser, "postgres")));
        standby.restart(&[]);
        standby
    }

    /// Promotes a standby, once it has all that its primary has written.
    pub async fn take_over_from(&self, primary: &Self) {
        let end = primary.value("SELECT pg_current_wal_flush_lsn()").await;
        let has_all = format!("SELECT pg_last_wal_receive_lsn() >= '{end}'");
        eventually("the standby catches up", async || self.value(&has_all).await == "t").await;
        assert_eq!(self.value("SELECT pg_promote()").await, "t");
    }

    pub fn stop(&mut self) {
        self.server = None;
    }

    /// An immediate shutdown: what is only in the server's memory is lost, and its next start is a recovery.
    pub fn crash(&mut self) {
        let status = std::fs::read_to_string(self.data_folder().join("postmaster.pid")).unwrap();
        kill(Pid::from_raw(status.lines().next().unwrap().parse().unwrap()), Signal::SIGQUIT).unwrap();
        while self.server.as_ref().is_some_and(LocalPostgres::is_running) {
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
    }

    pub fn restart(&mut self, more_settings: &[&str]) {
        self.stop();
        let settings: Vec<_> = self.settings.iter().map(String::as_str).chain(more_settings.iter().copied()).collect();
        let folder = self.folder.path().join("server");
        self.server = Some(
            LocalPostgres::start(&self.binaries, &folder, self.port, &PASSWORD.to_owned().into(), &settings).unwrap(),
        );
    }

    pub fn data_folder(&self) -> PathBuf {
        self.folder.path().join("server/data")
    }

    pub fn url(&self, admin: Admin, database: &str) -> String {
        let login =
            if admin == Admin::Plain { "plain:plain-password".to_owned() } else { format!("postgres:{PASSWORD}") };
        format!("postgres://{login}@127.0.0.1:{}/{database}", self.port)
    }

    pub async fn superuser(&self, database: &str) -> Session {
        connect(&self.url(Admin::Superuser, database)).await.unwrap()
    }

    pub async fn execute(&self, database: &str, sql: &str) {
        self.superuser(database).await.batch_execute(sql).await.unwrap();
    }

    pub async fn value(&self, sql: &str) -> String {
        first_value(&*self.superuser("postgres").await, sql).await
    }

    /// Every database, role and tenant schema on the server.
    pub async fn objects(&self) -> Vec<String> {
        let all = "SELECT string_agg(name, ' ') FROM (SELECT datname FROM pg_database UNION SELECT rolname FROM pg_roles) AS o (name)";
        let mut names = self.value(all).await;
        for host in names.clone().split(' ').filter(|name| name.starts_with("tn_host_") && name.len() == 40) {
            let schemas = "SELECT string_agg(' ' || nspname, '') FROM pg_namespace WHERE nspname ~ '^tn_'";
            names += &first_value(&*self.superuser(host).await, schemas).await;
        }
        let mut names: Vec<_> = names.split(' ').map(str::to_owned).collect();
        names.sort();
        names
    }

    /// All that a move's replication has on the server.
    pub async fn replication(&self) -> Vec<String> {
        let shared = "SELECT 'the slot ' || slot_name FROM pg_replication_slots
                      UNION ALL SELECT 'the subscription ' || subname FROM pg_subscription
                      UNION ALL SELECT 'the origin ' || roname FROM pg_replication_origin";
        let local = "SELECT 'the publication ' || pubname FROM pg_publication
                     UNION ALL SELECT 'the replica identity of ' || oid::regclass FROM pg_class WHERE relreplident = 'f'";
        let superuser = self.superuser("postgres").await;
        let mut found = column(&superuser, shared).await;
        for database in
            column(&superuser, "SELECT datname FROM pg_database WHERE datname ~ '^tn_' AND datallowconn").await
        {
            // A drift check in the background may drop its scratch database before or while it is read.
            let Ok(session) = connect(&self.url(Admin::Superuser, &database)).await else { continue };
            match session.query(local, &[]).await {
                Ok(rows) => found.extend(rows.iter().map(|row| row.get(0))),
                Err(error) if error.is_closed() || error.code() == Some(&SqlState::ADMIN_SHUTDOWN) => {}
                Err(error) => panic!("{local}: {}", explain(&error)),
            }
        }
        found
    }
}

/// One round of SCRAM: sqlx takes long over the usual 4,096 in a debug build.
fn quick_verifier(password: &str) -> String {
    let sign = |key: &[u8], text: &[u8]| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text);
    let salted = sign(password.as_bytes(), b"salt\0\0\0\x01");
    let stored_key = digest::digest(&digest::SHA256, sign(salted.as_ref(), b"Client Key").as_ref());
    let server_key = sign(salted.as_ref(), b"Server Key");
    let [salt, stored_key, server_key] =
        [b"salt", stored_key.as_ref(), server_key.as_ref()].map(|part| BASE64_STANDARD.encode(part));
    format!("SCRAM-SHA-256$1:{salt}${stored_key}:{server_key}")
}

impl World {
    /// Runs `cluster add` for a server that is a cluster already, as release 0.1.0 allowed and its catalogs may have it.
    pub async fn add_twin(&self, arguments: &str) -> Ran {
        let rewrite = async |id: &str| {
            let sql =
                format!("UPDATE clusters SET capabilities = jsonb_set(capabilities, '{{systemId}}', to_jsonb({id}))");
            self.postgres.execute("catalog", &sql).await;
        };
        rewrite("'x' || (capabilities->>'systemId')").await;
        let ran = self.run(&format!("cluster add {arguments}")).await;
        rewrite("ltrim(capabilities->>'systemId', 'x')").await;
        ran
    }
}

pub async fn connect(url: &str) -> Result<Session, String> {
    Login::parse(url).unwrap().connect(&[], ()).await.map_err(|error| error.to_string())
}

/// As text. No row, or a null, is the empty text.
pub async fn first_value(client: &Client, sql: &str) -> String {
    column(client, sql).await.into_iter().next().unwrap_or_default()
}

/// The first value of each row, as text and without nulls.
pub async fn column(client: &Client, sql: &str) -> Vec<String> {
    let messages = client.simple_query(sql).await.unwrap_or_else(|error| panic!("{sql}: {}", explain(&error)));
    let value = |message: &SimpleQueryMessage| {
        if let SimpleQueryMessage::Row(row) = message { row.try_get(0).ok()?.map(str::to_owned) } else { None }
    };
    messages.iter().filter_map(value).collect()
}

/// PostgreSQL's reason for refusing the statement.
pub async fn refusal(client: &Client, sql: &str) -> String {
    explain(&client.batch_execute(sql).await.expect_err(sql))
}
