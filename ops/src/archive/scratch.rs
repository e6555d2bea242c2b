//! A scratch server, which replays one database of an archive to a moment.
//!
//! Of the other databases it has only folders, and their large files as holes. The WAL brings the pages of theirs that
//! it changes, or refers to pages that are missing. That is ignored for them, and fails the replay for this one.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader as BlockingReader},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use chrono::{DateTime, Utc};
use nix::sys::{signal::Signal, statvfs::statvfs};
use tenantry_tenant_schema::{Cluster, Ident, Server};
use tokio::{
    io::{AsyncWriteExt, BufReader, sink},
    sync::{Semaphore, SemaphorePermit},
    task::{block_in_place, spawn_blocking},
    time::sleep,
};
use uuid::Uuid;

use super::{
    BaseIndex, Chain, Span,
    supply::{RESTORE_COMMAND, Supply},
    tar::{Entry, pass},
};
use crate::{
    Binaries, Error, LocalPostgres,
    local::Home,
    stream::{CHUNK_BYTES, stream_error},
};

const PREFIX: &str = "tenantry-scratch-";
/// The replay stops before less than this is left of the disk.
const RESERVE_BYTES: u64 = 256 << 20;
/// A socket's whole path may have 103 bytes on every system.
const MAX_PARENT_BYTES: usize = 64;
static SERVERS_AT_ONCE: Semaphore = Semaphore::const_new(2);

/// Nothing of the source's configuration is used, so none of its commands, libraries, workers or subscriptions run.
const SETTINGS: &[&str] = &[
    "listen_addresses=",
    "port=5432",
    "hot_standby=off",
    "recovery_target_action=promote",
    "recovery_target_inclusive=off",
    "recovery_prefetch=off",
    "ignore_invalid_pages=on",
    "restart_after_crash=off",
    "fsync=off",
    "full_page_writes=off",
    "wal_init_zero=off",
    "min_wal_size=128MB",
    "max_wal_size=256MB",
    "checkpoint_completion_target=0",
    "autovacuum=off",
    "max_worker_processes=0",
    "max_logical_replication_workers=0",
    "max_wal_senders=0",
    // Replay keeps the progress of the source's subscriptions in these.
    "max_replication_slots=1000",
    "dynamic_shared_memory_type=mmap",
    "huge_pages=off",
    "log_line_prefix=",
];

/// What to replay.
pub struct Replay<'a> {
    pub chain: &'a Chain,
    pub base: Uuid,
    /// From the base backup's timeline to the moment's.
    pub spans: &'a [Span],
    pub database: &'a Ident,
    /// Commits before this are replayed. The WAL must have one that is not.
    pub moment: DateTime<Utc>,
    /// At most how much WAL lies between the base backup and the moment.
    pub wal_bytes: u64,
    /// The cluster's present admin. The one at the base backup is tried after it.
    pub admin: Option<Ident>,
}

/// A scratch server that has reached its moment. Dropping it stops the server and removes its data.
pub struct Replayed {
    cluster: Cluster,
    _scratch: Scratch,
}

impl Replayed {
    /// It has two connections.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }
}

/// A private folder, which is locked for as long as it is in use.
struct Scratch {
    server: Option<LocalPostgres>,
    home: Home,
    _lock: File,
    _turn: SemaphorePermit<'static>,
}

impl Drop for Scratch {
    fn drop(&mut self) {
        block_in_place(|| {
            self.server = None;
            remove(&self.home.path);
        });
    }
}

fn remove(folder: &Path) {
    if let Err(error) = fs::remove_dir_all(folder) {
        tracing::warn!(%error, folder = %folder.display(), "cannot remove a scratch server's data");
    }
}

/// Removes the scratch folders under `parent` whose process has died. Their servers stopped with it.
pub fn sweep_scratch(parent: &Path) {
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        let folder = entry.path();
        let is_ours = entry.file_name().to_string_lossy().starts_with(PREFIX)
            && entry.file_type().is_ok_and(|kind| kind.is_dir())
            // An empty one may be about to be locked.
            && fs::read_dir(&folder).is_ok_and(|mut entries| entries.next().is_some());
        if is_ours && let Some(_lock) = File::open(&folder).ok().filter(|lock| lock.try_lock().is_ok()) {
            remove(&folder);
        }
    }
}

/// The server that can replay the WAL of this major version.
pub fn check_programs(major: u32) -> Result<Binaries, Error> {
    Binaries::oldest_with("pg_basebackup", major)?;
    Binaries::installed_server(major)
}

/// Whether a replay that unpacks this much could start under `parent`.
pub fn check_scratch(parent: &Path, bytes: u64) -> Result<(), Error> {
    let parent = usable_folder(parent)?;
    tempfile::tempfile_in(&parent).map_err(unusable(&parent))?;
    require_room(&parent, bytes)
}

fn unusable(parent: &Path) -> impl FnOnce(std::io::Error) -> Error + use<> {
    Error::cannot(format!("use {} (TENANTRY_SCRATCH_DIR)", parent.display()))
}

fn usable_folder(parent: &Path) -> Result<PathBuf, Error> {
    let parent = fs::create_dir_all(parent).and_then(|()| parent.canonicalize()).map_err(unusable(parent))?;
    if parent.as_os_str().len() > MAX_PARENT_BYTES {
        return Err(Error::Failed(format!(
            "{} is too long a path for a socket: name one of at most {MAX_PARENT_BYTES} bytes in TENANTRY_SCRATCH_DIR",
            parent.display()
        )));
    }
    Ok(parent)
}

fn require_room(folder: &Path, needed: u64) -> Result<(), Error> {
    let room = statvfs(folder).map_err(|errno| Error::cannot(format!("use {}", folder.display()))(errno.into()))?;
    let free = u128::from(room.blocks_available()) * u128::from(room.fragment_size());
    let needed = u128::from(needed + RESERVE_BYTES);
    if free >= needed {
        return Ok(());
    }
    Err(Error::Failed(format!(
        "the replay needs {} MB in {}, which has {} MB free: make room, or name another folder in TENANTRY_SCRATCH_DIR",
        needed >> 20,
        folder.display(),
        free >> 20
    )))
}

impl Replay<'_> {
    /// Checks the programs and the disk, and then replays in a new folder under `parent`.
    pub async fn run(&self, parent: &Path) -> Result<Replayed, Error> {
        let index = BaseIndex::read(self.chain, self.base).await?;
        let major = index.major;
        let binaries = spawn_blocking(move || Binaries::installed_server(major)).await??;
        let turn = SERVERS_AT_ONCE.acquire().await.expect("the semaphore is never closed");
        let mut scratch = block_in_place(|| self.prepare(parent, &index, turn))?;
        for (number, part) in index.parts.iter().enumerate().filter(|(_, part)| self.needs(&index, &part.folder)) {
            let key = self.chain.part_key(self.base, number);
            let sealed = self.chain.store.read(&key).await?.ok_or_else(|| self.chain.missing(&key))?;
            unpack(self.chain.keys.open(&key, sealed, Some(part.stored.clone())), &scratch.home).await?;
        }
        scratch.server = Some(block_in_place(|| self.start(&scratch.home, &index, &binaries))?);
        self.feed(&scratch, parent).await?;
        let (cluster, database) = self.connect(&scratch.home.path, &index).await?;
        let is_about_it = |line: &String| {
            line.starts_with("WARNING:  page ")
                && [format!("relation base/{database}/"), "relation global/".into()].iter().any(|it| line.contains(it))
        };
        match block_in_place(|| log_of(&scratch.home).find(is_about_it)) {
            Some(line) => Err(Error::Failed(format!("the archive's WAL does not fit its base backup: {line}"))),
            None => Ok(Replayed { cluster, _scratch: scratch }),
        }
    }

    fn needs(&self, index: &BaseIndex, folder: &str) -> bool {
        match index.databases.get(self.database.as_str()) {
            _ if !folder.starts_with("base/") => folder.is_empty(),
            Some(own) => own == folder,
            // One that tenantry has created since is all in the WAL, unless its creation had begun.
            None if self.database.as_str().starts_with("tn_") => !index.databases.values().any(|known| known == folder),
            // An adopted one may have been renamed, or copied file by file from any other.
            None => true,
        }
    }

    fn prepare(&self, parent: &Path, index: &BaseIndex, turn: SemaphorePermit<'static>) -> Result<Scratch, Error> {
        let unusable = || unusable(parent);
        let parent = usable_folder(parent)?;
        sweep_scratch(&parent);
        let bytes = |all: bool| -> u64 {
            index.parts.iter().filter(|part| all || self.needs(index, &part.folder)).map(|part| part.bytes).sum()
        };
        // The pages that the WAL writes, and the segments that the server keeps until a checkpoint.
        let written = self.wal_bytes.min(2 * bytes(true)) + self.wal_bytes.min(2 << 30);
        require_room(&parent, bytes(false) + written)?;
        let mut folder = tempfile::Builder::new();
        let folder = folder.prefix(PREFIX).permissions(fs::Permissions::from_mode(0o700)).tempdir_in(&parent);
        let folder = folder.map_err(unusable())?.keep();
        let lock = File::open(&folder).and_then(|lock| lock.lock().map(|()| lock)).map_err(unusable())?;
        let scratch = Scratch { server: None, home: Home::open(&folder)?, _lock: lock, _turn: turn };
        ["data", "wal"].iter().try_for_each(|name| scratch.home.create_folder(Path::new(name))).map_err(unusable())?;
        Ok(scratch)
    }

    fn start(&self, home: &Home, index: &BaseIndex, binaries: &Binaries) -> Result<LocalPostgres, Error> {
        let data = Path::new("data");
        let complete = || {
            for part in index.parts.iter().filter(|part| !self.needs(index, &part.folder)) {
                home.create_folder(&data.join(&part.folder))?;
            }
            for (path, size) in &index.large_files {
                if !self.needs(index, path.rsplit_once('/').map_or("", |(folder, _)| folder)) {
                    home.create_file(&data.join(path))?.set_len(*size)?;
                }
            }
            for name in ["postgresql.conf", "postgresql.auto.conf", "pg_ident.conf", "recovery.signal"] {
                home.create_file(&data.join(name))?;
            }
            // Only the server's own user can reach the socket.
            std::io::Write::write_all(&mut home.create_file(&data.join("pg_hba.conf"))?, b"local all all trust\n")?;
            let _ = fs::remove_file(home.path.join("data/standby.signal"));
            // Replay of a new tablespace then fails, instead of writing to that path on this machine.
            fs::set_permissions(home.path.join("data/pg_tblspc"), fs::Permissions::from_mode(0o500))
        };
        complete().map_err(Error::cannot(format!("write to {}", home.path.display())))?;
        let timeline = self.spans.last().map_or(index.timeline, |span| span.timeline);
        let own = [
            format!("unix_socket_directories=\"{}\"", home.path_for_server.display()),
            format!("restore_command={RESTORE_COMMAND}"),
            format!("recovery_target_time={}", self.moment.format("%F %T%.6f+00")),
            format!("recovery_target_timeline={timeline}"),
        ];
        let origins = (index.major >= 18).then(|| "max_active_replication_origins=1000".to_owned());
        let copied = index.settings.iter().map(|(name, value)| format!("{name}={value}"));
        let settings = SETTINGS.iter().map(ToString::to_string).chain(own).chain(origins).chain(copied);
        LocalPostgres::spawn(binaries, home, &settings.collect::<Vec<_>>(), Signal::SIGQUIT)
    }

    /// Answers the server's requests for WAL, until it is ready.
    async fn feed(&self, Scratch { server, home, .. }: &Scratch, parent: &Path) -> Result<(), Error> {
        let (server, mut supply) = (server.as_ref().expect("it has been started"), Supply::new(self.chain, self.spans));
        let (wal, unwritable) = (home.path.join("wal"), || Error::cannot(format!("write to {}", home.path.display())));
        while !server.is_ready(home) {
            if !server.is_running() {
                let is_cause = |line: &String| ["FATAL:", "PANIC:", "DETAIL:"].iter().any(|it| line.starts_with(it));
                let causes: Vec<_> = block_in_place(|| log_of(home).filter(is_cause).take(4).collect());
                return Err(Error::Failed(format!("the archive could not be replayed: {}", causes.join(" "))));
            }
            let names = fs::read_dir(&wal).into_iter().flatten().flatten().map(|entry| entry.file_name());
            let wanted = names.filter_map(|name| Some(name.to_str()?.strip_suffix(".wanted")?.to_owned())).last();
            let Some(name) = wanted else {
                sleep(Duration::from_millis(2)).await;
                continue;
            };
            require_room(parent, 0)?;
            let bytes = supply.get(&name).await?;
            let answer = wal.join(if bytes.is_some() { name.clone() } else { format!("{name}.none") });
            // The request turns into the answer, and so keeps its owner.
            let request = wal.join(format!("{name}.wanted"));
            tokio::fs::write(&request, bytes.unwrap_or_default()).await.map_err(unwritable())?;
            fs::rename(request, answer).map_err(unwritable())?;
        }
        Ok(())
    }

    /// As the cluster's admin, so that reading the tenant has no more power here than there. Also returns the
    /// database's id.
    async fn connect(&self, socket: &Path, index: &BaseIndex) -> Result<(Cluster, u32), Error> {
        let mut settings = [("host".to_owned(), socket.display().to_string())].into();
        let server = Server::take_from(&mut settings)?;
        let attempt = async |admin: &Ident| {
            let login = server.login(self.database.clone(), admin.clone(), String::new().into());
            let cluster = Cluster::new(login, "tenantry restore".into(), 2, Arc::new(()));
            let sql = "SELECT oid FROM pg_database WHERE datname = current_database()";
            let database = cluster.admin().await?.query_typed_one(sql, &[]).await?.get(0);
            Ok::<_, Error>((cluster, database))
        };
        let connected = match attempt(self.admin.as_ref().unwrap_or(&index.admin)).await {
            Err(_) => attempt(&index.admin).await,
            connected => connected,
        };
        connected.map_err(|error| Error::Failed(format!("the replayed database cannot be opened: {error}")))
    }
}

fn log_of(home: &Home) -> impl Iterator<Item = String> {
    let log = File::open(home.log_path()).into_iter().flat_map(|log| BlockingReader::new(log).split(b'\n'));
    log.map_while(Result::ok).map(|line| String::from_utf8_lossy(&line).into_owned())
}

async fn unpack(tar: crate::Reader, home: &Home) -> Result<(), Error> {
    let mut tar = BufReader::with_capacity(CHUNK_BYTES, tar);
    while let Some(entry) = Entry::next(&mut tar).await? {
        let path = PathBuf::from("data").join(&entry.path);
        let unwritable = || Error::cannot(format!("write {}", home.path.join(&path).display()));
        let failed = |error: std::io::Error| error.downcast().unwrap_or_else(unwritable());
        if entry.header.entry_type().is_file() {
            let mut file = tokio::fs::File::from_std(home.create_file(&path).map_err(unwritable())?);
            pass(&mut tar, &mut file, entry.size).await.map_err(failed)?;
            file.flush().await.map_err(unwritable())?;
            pass(&mut tar, &mut sink(), entry.padding()).await.map_err(stream_error)?;
        } else {
            home.create_folder(&path).map_err(unwritable())?;
        }
    }
    Ok(())
}
