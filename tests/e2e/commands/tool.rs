//! A small migration tool on psql, which a test can watch and hold up.

use std::{fs, path::PathBuf, process::Stdio};

use tokio::process::{Child, Command};

use crate::harness::*;

/// Runs each file of `$1` that its history lacks, in a transaction. While `hold-SLUG` exists, it waits before the commit.
/// Every empty tenant goes by `trial`.
const SCRIPT: &str = r#"
set -e
case $TENANT_SLUG in trial-*) slug=trial ;; *) slug=$TENANT_SLUG ;; esac
echo "$slug" >> "$1.log"
echo $$ > "pid-$slug"
psql() { "$PSQL" -XAtq -v ON_ERROR_STOP=1 "$@"; }
psql -c "CREATE TABLE IF NOT EXISTS $1_migrations (name text PRIMARY KEY, at timestamptz DEFAULT now())"
for file in $(ls "$1"); do
    [ -z "$(psql "$DATABASE_URL" -c "SELECT 1 FROM $1_migrations WHERE name = '$file'")" ] || continue
    psql -1 -f "$1/$file" -c "INSERT INTO $1_migrations VALUES ('$file')" \
        -c "\! while [ -e hold-$slug ]; do touch held-$slug; sleep 0.05; done"
done
"#;

pub struct Tool {
    home: PathBuf,
    name: &'static str,
    pub command: String,
}

impl Tool {
    pub fn new(world: &World, name: &'static str) -> Self {
        let home = world.home.path().to_owned();
        fs::write(home.join("tool.sh"), SCRIPT).unwrap();
        fs::create_dir_all(home.join(name)).unwrap();
        let command = format!("PSQL='{}' sh tool.sh {name}", world.postgres.binaries.program("psql").display());
        Self { home, name, command }
    }

    pub fn write(&self, file: &str, sql: &str) {
        fs::write(self.home.join(self.name).join(file), sql).unwrap();
    }

    pub fn remove(&self, file: &str) {
        fs::remove_file(self.home.join(self.name).join(file)).unwrap();
    }

    fn line(&self, world: &World, start: &str, flags: &str) -> Command {
        let mut command = world.command();
        command.args(start.split(' ')).args(["--json", "--command", &self.command]).args(flags.split_whitespace());
        command
    }

    pub async fn migrate(&self, world: &World, flags: &str) -> Ran {
        Ran::of(&mut self.line(world, "migrate", flags)).await
    }

    pub async fn resume(&self, world: &World, flags: &str) -> Ran {
        Ran::of(&mut self.line(world, "rollout resume", flags)).await
    }

    pub fn spawn(&self, world: &World, flags: &str) -> Child {
        self.line(world, "migrate", flags).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    /// The slugs that it has run for since the last call, sorted.
    pub fn runs(&self) -> String {
        let log = self.home.join(format!("{}.log", self.name));
        let text = fs::read_to_string(&log).unwrap_or_default();
        fs::write(log, "").unwrap();
        let mut slugs: Vec<_> = text.lines().collect();
        slugs.sort_unstable();
        slugs.join(" ")
    }

    pub fn hold(&self, slug: &str) {
        let _ = fs::remove_file(self.home.join(format!("held-{slug}")));
        fs::write(self.home.join(format!("hold-{slug}")), "").unwrap();
    }

    /// Waits until it is held in that tenant's transaction, and returns its process's id.
    pub async fn held(&self, slug: &str) -> i32 {
        eventually("the tool is held", async || self.home.join(format!("held-{slug}")).exists()).await;
        fs::read_to_string(self.home.join(format!("pid-{slug}"))).unwrap().trim().parse().unwrap()
    }

    pub fn release(&self, slug: &str) {
        fs::remove_file(self.home.join(format!("hold-{slug}"))).unwrap();
    }
}
