//! How the command line finds its server: from variables, or from the locked file that each running `dev` keeps.

use std::{
    env,
    fs::{self, File},
    io::Write,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::Context;
use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::Secret;

use crate::output::Failure;

pub fn home() -> anyhow::Result<PathBuf> {
    let data = env::var_os("XDG_DATA_HOME").filter(|path| !path.is_empty()).map(PathBuf::from);
    Ok(data
        .or_else(|| Some(env::home_dir()?.join(".local/share")))
        .context("there is no home folder: set HOME")?
        .join("tenantry"))
}

pub fn create_private_folder(path: &Path) -> anyhow::Result<()> {
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path)
        .with_context(|| format!("cannot create {}", path.display()))
}

pub fn write_private(path: &Path, value: &impl Serialize) -> std::io::Result<File> {
    let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    file.write_all(&serde_json::to_vec_pretty(value)?)?;
    file.sync_all().map(|()| file)
}

/// Tells the command line where this `dev` is, until it is dropped. The lock shows that its writer is alive.
pub struct Announcement {
    path: PathBuf,
    _lock: File,
}

/// What an announcement says.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Running {
    #[serde(flatten)]
    pub connection: Connection,
    /// Empty if version 0.1.0 has announced it.
    #[serde(default)]
    pub data_dir: String,
}

impl Running {
    pub fn new(connection: Connection, data_dir: &Path) -> Self {
        Self { connection, data_dir: real_path(data_dir).unwrap_or_default() }
    }

    pub fn uses(&self, data_dir: &Path) -> bool {
        real_path(data_dir).is_some_and(|path| path == self.data_dir)
    }
}

fn real_path(path: &Path) -> Option<String> {
    Some(path.canonicalize().ok()?.to_string_lossy().into_owned())
}

pub fn announce(running: &Running) -> anyhow::Result<Announcement> {
    let folder = home()?.join("running");
    create_private_folder(&folder)?;
    let path = folder.join(format!("{}.json", uuid::Uuid::now_v7()));
    let lock = write_private(&path, running)?;
    lock.lock()?;
    Ok(Announcement { path, _lock: lock })
}

impl Drop for Announcement {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// This user's running `dev` servers, the one started last first.
pub fn running() -> Vec<Running> {
    let entries = home().ok().and_then(|home| fs::read_dir(home.join("running")).ok());
    let mut paths: Vec<_> = entries.into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    paths.sort();
    let read = |path: &PathBuf| {
        let file = File::open(path).ok()?;
        file.try_lock_shared().is_err().then(|| serde_json::from_reader(std::io::BufReader::new(file)).ok())?
    };
    paths.iter().rev().filter_map(read).collect()
}

/// Where a server is, and how to get in.
#[derive(Serialize, Deserialize)]
pub struct Connection {
    pub url: String,
    pub token: Secret,
}

impl Connection {
    pub fn find() -> Result<Self, Failure> {
        let variable =
            |name| env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty());
        let url = variable("TENANTRY_URL");
        let token = variable("TENANTRY_TOKEN");
        if let Some(token) = token {
            return Ok(Self { url: url.unwrap_or_else(|| "http://127.0.0.1:7400".into()), token: token.into() });
        }
        Self::of_dev(
            url.as_deref(),
            env::var_os("TENANTRY_DATA_DIR").filter(|path| !path.is_empty()).as_deref().map(Path::new),
        )
    }

    /// The one running `dev` that matches. It never guesses among several, since the command may grant full access
    /// there.
    fn of_dev(url: Option<&str>, data_dir: Option<&Path>) -> Result<Self, Failure> {
        let mut running = running();
        if running.is_empty() {
            return Err(Failure::new("no_server", "TENANTRY_TOKEN is not set, and no `tenantry dev` is running").help(
                "set TENANTRY_URL to the admin listener and TENANTRY_TOKEN to the server's TENANTRY_ADMIN_TOKEN",
            ));
        }
        let choices: String =
            running.iter().map(|dev| format!("\n  {}  {}", dev.connection.url, dev.data_dir)).collect();
        running.retain(|dev| {
            url.is_none_or(|url| url.trim_end_matches('/') == dev.connection.url)
                && data_dir.is_none_or(|path| dev.uses(path))
        });
        let problem = match <[_; 1]>::try_from(running) {
            Ok([only]) => return Ok(only.connection),
            Err(none) if none.is_empty() => {
                "TENANTRY_TOKEN is not set, and no running `tenantry dev` fits TENANTRY_URL and TENANTRY_DATA_DIR"
            }
            Err(_) => "more than one `tenantry dev` is running",
        };
        Err(Failure::new("no_server", problem)
            .help(format!("set TENANTRY_URL or TENANTRY_DATA_DIR to one of these:{choices}")))
    }
}
