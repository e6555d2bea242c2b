//! The applications of `tests/clients/migrating`, each copied into a test's own folder.

use std::{
    ffi::OsStr,
    fs,
    path::{Path, PathBuf},
    process::Stdio,
};

use tokio::{
    net::TcpStream,
    process::{Child, Command},
};

use super::languages::{javascript_folder, python_interpreter, ruby_interpreter, source};
use crate::harness::*;

/// An application that migrates with its own tool.
///
/// Its first step makes `people (id, name, status)`, and `plans (id, code, created_at)` with `free` and `pro`. Its second
/// splits `name` into `first_name` and `last_name`, and fails with `cannot split NAME` for one without a space.
pub struct Framework {
    /// Shell text that migrates the database at `DATABASE_URL`, when it is run in the application's folder.
    pub command: String,
    folder: PathBuf,
    later: PathBuf,
}

impl Framework {
    pub async fn django(folder: &Path) -> Self {
        Self::copy("django", folder, python_interpreter().args(["manage.py", "migrate"]))
    }

    pub async fn alembic(folder: &Path) -> Self {
        Self::copy("alembic", folder, python_interpreter().args(["-m", "alembic", "upgrade", "head"]))
    }

    pub async fn rails(folder: &Path) -> Self {
        let mut ruby = ruby_interpreter("migrating/rails").await;
        Self::copy("rails", folder, ruby.env("RAILS_ENV", "production").args(["bin/rails", "db:migrate"]))
    }

    pub async fn knex(folder: &Path) -> Self {
        let packages = javascript_folder().await;
        let node = Ran::of(&mut node(packages, &["--print", "process.execPath"])).await.ok().stdout;
        let knex =
            Self::copy("knex", folder, Command::new(node.trim()).args(["node_modules/.bin/knex", "migrate:latest"]));
        std::os::unix::fs::symlink(packages.join("node_modules"), folder.join("node_modules")).unwrap();
        knex
    }

    pub fn add_second_step(&self) {
        copy_files(&self.later, &self.folder);
    }

    fn copy(name: &str, folder: &Path, migrate: &Command) -> Self {
        let application = source("migrating").join(name);
        copy_files(&application, folder);
        Self { command: shell_text(migrate), folder: folder.into(), later: application.join("later") }
    }
}

/// Leaves out the folder `later`.
fn copy_files(from: &Path, to: &Path) {
    for file in files_in(from).iter().filter(|file| !file.starts_with(from.join("later"))) {
        let copy = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, copy).unwrap();
    }
}

/// With the command's variables, other than `HOME`.
fn shell_text(command: &Command) -> String {
    let command = command.as_std();
    let quoted = |word: &OsStr| format!("'{}'", word.to_str().unwrap().replace('\'', r"'\''"));
    let variables = command.get_envs().filter(|(name, _)| *name != "HOME");
    let variables = variables.filter_map(|(name, value)| Some(format!("{}={}", name.display(), quoted(value?))));
    let words = [command.get_program()].into_iter().chain(command.get_args()).map(quoted);
    variables.chain(words).collect::<Vec<_>>().join(" ")
}

/// A django-tenants project, which also has the settings for after its change to tenantry.
pub struct DjangoTenants {
    /// As [`Framework::command`], with [`Self::AFTER`].
    pub command: String,
    folder: PathBuf,
}

impl DjangoTenants {
    pub const BEFORE: &str = "settings";
    pub const AFTER: &str = "settings_tenantry";

    pub fn new(folder: &Path) -> Self {
        let mut migrate = python_interpreter();
        migrate.env("DJANGO_SETTINGS_MODULE", Self::AFTER).args(["manage.py", "migrate"]);
        let Framework { command, folder, .. } = Framework::copy("django_tenants", folder, &migrate);
        Self { command, folder }
    }

    /// Fills an empty database with the schemas `shop_1` and on. Each has the hosts `shop-1.example.com` and
    /// `shop-1.example`, the user `owner1`, and the notes `first of shop 1` and `second of shop 1` in `notes_note`.
    pub async fn build_fleet(&self, url: &str, size: usize) {
        Ran::of(self.python(Self::BEFORE, url).args(["build_fleet.py", &size.to_string()])).await.ok();
    }

    pub async fn serve(&self, settings: &str, url: &str) -> Site {
        let port = free_port();
        let mut command = self.python(settings, url);
        command.args(["manage.py", "runserver", "--noreload", &port.to_string()]).stdout(Stdio::null());
        let log = self.folder.join(format!("{port}.log"));
        let mut server = command.stderr(fs::File::create(&log).unwrap()).spawn().unwrap();
        eventually("the application listens", async || {
            assert!(server.try_wait().unwrap().is_none(), "{}", fs::read_to_string(&log).unwrap());
            TcpStream::connect(("127.0.0.1", port)).await.is_ok()
        })
        .await;
        Site { port, _server: server }
    }

    fn python(&self, settings: &str, url: &str) -> Command {
        let mut command = python_interpreter();
        command.envs([("DJANGO_SETTINGS_MODULE", settings), ("DATABASE_URL", url)]);
        command.current_dir(&self.folder).stdin(Stdio::null()).kill_on_drop(true);
        command
    }
}

/// A running [`DjangoTenants`], which stops when it is dropped.
pub struct Site {
    port: u16,
    _server: Child,
}

impl Site {
    /// Each has `body` and `author__username`.
    pub async fn notes(&self, host: &str) -> Reply {
        Reply::to(http().get(format!("http://127.0.0.1:{}/notes", self.port)).header("host", host)).await
    }
}
