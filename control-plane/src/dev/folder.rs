//! What `dev` keeps on disk: `state.json`, `postgres/` and `backups/` in its data folder, and a note that it is running.

use std::{
    env,
    fs::{self, File},
    io::Write,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::Secret;

use crate::{api::token_hash, catalog::MasterKey, cli::client::Connection};

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct State {
    format: u32,
    pub master_key: Secret,
    pub admin_token: Secret,
    /// Of the private PostgreSQL and its superuser.
    pub port: u16,
    pub password: Secret,
    /// The demo tenants are made once. If they are deleted, they stay so.
    pub has_demo_tenants: bool,
}

/// A data folder, which no other `dev` can use meanwhile.
pub struct Folder {
    pub path: PathBuf,
    _lock: File,
}

fn home() -> anyhow::Result<PathBuf> {
    let data = env::var_os("XDG_DATA_HOME").filter(|path| !path.is_empty()).map(PathBuf::from);
    Ok(data
        .or_else(|| Some(env::home_dir()?.join(".local/share")))
        .context("there is no home folder: set HOME")?
        .join("tenantry"))
}

fn create_private_folder(path: &Path) -> anyhow::Result<()> {
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path)
        .with_context(|| format!("cannot create {}", path.display()))
}

fn write_private(path: &Path, value: &impl Serialize) -> std::io::Result<File> {
    let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    file.write_all(&serde_json::to_vec_pretty(value)?)?;
    file.sync_all().map(|()| file)
}

impl Folder {
    /// Each migration folder has data of its own by default, because one catalog follows one line of migrations.
    pub fn open(path: Option<PathBuf>, migrations: Option<&Path>) -> anyhow::Result<Self> {
        let path = match (path, migrations) {
            (Some(path), _) => std::path::absolute(path)?,
            (None, None) => home()?.join("demo"),
            (None, Some(dir)) => {
                home()?.join(format!("dev-{}", hex::encode(&token_hash(&dir.canonicalize()?.to_string_lossy())[..6])))
            }
        };
        create_private_folder(&path)?;
        let lock = File::open(&path)?;
        if lock.try_lock().is_err() {
            bail!("another `tenantry dev` is using {}: stop it, or give --data-dir", path.display());
        }
        Ok(Self { path, _lock: lock })
    }

    pub fn postgres(&self) -> PathBuf {
        self.path.join("postgres")
    }

    pub fn state(&self) -> anyhow::Result<State> {
        let path = self.path.join("state.json");
        if !path.exists() {
            ensure!(
                !self.postgres().exists(),
                "{} holds a `postgres` but no state.json: give another --data-dir",
                self.path.display()
            );
            let (master_key, admin_token, password) = (MasterKey::generate(), Secret::generate(), Secret::generate());
            return Ok(State { format: FORMAT, master_key, admin_token, port: 0, password, has_demo_tenants: false });
        }
        let state: State =
            serde_json::from_slice(&fs::read(&path)?).with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(state.format <= FORMAT, "a newer tenantry has written {}: run that version", path.display());
        Ok(state)
    }

    pub fn save(&self, state: &State) -> anyhow::Result<()> {
        let (draft, path) = (self.path.join("state.json.new"), self.path.join("state.json"));
        write_private(&draft, state)
            .and_then(|_| fs::rename(draft, &path))
            .with_context(|| format!("cannot write {}", path.display()))
    }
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
    pub fn new(connection: Connection, folder: &Folder) -> Self {
        Self { connection, data_dir: real_path(&folder.path).unwrap_or_default() }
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
