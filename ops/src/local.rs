//! A private PostgreSQL server in a folder.

use std::{
    fs::{self, File},
    io,
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::{
            fs::{DirBuilderExt, chown, fchown},
            process::CommandExt,
        },
    },
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::mpsc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use nix::{
    fcntl::OFlag,
    sys::signal::{Signal, kill},
    unistd::{Pid, User, geteuid},
};
use tenantry_tenant_schema::Secret;

use crate::{Binaries, Error, binaries::run};

const START_TIMEOUT: Duration = Duration::from_secs(120);

/// A running server, whose superuser is `postgres`. Dropping it stops the server and waits for that.
pub struct LocalPostgres {
    pid: Pid,
    stop: Signal,
    watcher: Option<JoinHandle<()>>,
}

/// The folder, as the user that runs the server can reach it. PostgreSQL refuses to run as root.
pub(crate) struct Home {
    pub path: PathBuf,
    pub path_for_server: PathBuf,
    user: Option<User>,
    _handle: Option<OwnedFd>,
}

impl Home {
    pub(crate) fn open(path: &Path) -> Result<Self, Error> {
        let unusable = || Error::cannot(format!("use {}", path.display()));
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(unusable())?;
        let path = path.canonicalize().map_err(unusable())?;
        if !geteuid().is_root() {
            return Ok(Self { path_for_server: path.clone(), path, user: None, _handle: None });
        }
        let user = ["postgres", "nobody"].into_iter().find_map(|name| User::from_name(name).ok().flatten());
        let user = user.ok_or_else(|| Error::Failed("PostgreSQL cannot run as root: add a user `postgres`".into()))?;
        chown(&path, Some(user.uid.as_raw()), Some(user.gid.as_raw())).map_err(unusable())?;
        // The folder may lie under one that only root can enter, such as root's home. An inherited handle leads past
        // that without loosening anything.
        let handle = nix::fcntl::open(&path, OFlag::O_DIRECTORY, nix::sys::stat::Mode::empty())
            .map_err(|errno| unusable()(errno.into()))?;
        let by_handle = PathBuf::from(format!("/proc/self/fd/{}", handle.as_raw_fd()));
        let path_for_server = if by_handle.exists() { by_handle } else { path.clone() };
        Ok(Self { path, path_for_server, user: Some(user), _handle: Some(handle) })
    }

    fn owner(&self) -> Option<u32> {
        self.user.as_ref().map(|user| user.uid.as_raw())
    }

    /// Creates a folder in it for the server, and any that are missing above that.
    pub(crate) fn create_folder(&self, path: &Path) -> io::Result<()> {
        let whole = self.path.join(path);
        if whole.is_dir() {
            return Ok(());
        }
        path.parent().map_or(Ok(()), |parent| self.create_folder(parent))?;
        fs::DirBuilder::new().mode(0o700).create(&whole)?;
        chown(whole, self.owner(), None)
    }

    /// Creates or empties a file in it for the server.
    pub(crate) fn create_file(&self, path: &Path) -> io::Result<File> {
        let file = File::create(self.path.join(path))?;
        fchown(&file, self.owner(), None).map(|()| file)
    }

    pub(crate) fn log_path(&self) -> PathBuf {
        self.path.join("postgres.log")
    }

    fn command(&self, program: PathBuf) -> Command {
        let mut command = Command::new(program);
        // Its own group, so that Ctrl-C reaches us first and we stop things in order.
        command.env_clear().env("LC_ALL", "C").current_dir("/").stdin(Stdio::null()).process_group(0);
        command.envs(["PATH", "LD_LIBRARY_PATH"].into_iter().filter_map(|name| Some((name, std::env::var_os(name)?))));
        if let Some(user) = &self.user {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command
    }

    /// Builds the data folder under another name, so that an interruption leaves nothing half made.
    fn initialise(&self, binaries: &Binaries, password: &Secret) -> Result<(), Error> {
        let unwritable = || Error::cannot(format!("write to {}", self.path.display()));
        let password_file = tempfile::NamedTempFile::new_in(&self.path).map_err(unwritable())?;
        fs::write(&password_file, password.expose()).map_err(unwritable())?;
        chown(&password_file, self.owner(), None).map_err(unwritable())?;
        let initdb = |locale: &str| {
            let _ = fs::remove_dir_all(self.path.join("new"));
            run(self
                .command(binaries.program("initdb"))
                .args([
                    "--username=postgres",
                    "--auth=scram-sha-256",
                    "--encoding=UTF8",
                    "--locale",
                    locale,
                    "--pwfile",
                ])
                .arg(self.path_for_server.join(password_file.path().file_name().unwrap_or_default()))
                .arg(self.path_for_server.join("new")))
        };
        initdb("C.UTF-8").or_else(|_| initdb("C"))?;
        fs::rename(self.path.join("new"), self.path.join("data")).map_err(unwritable())
    }
}

impl LocalPostgres {
    /// The major version that made the data in `folder`, if there is any.
    pub fn major_in(folder: &Path) -> Option<u32> {
        fs::read_to_string(folder.join("data/PG_VERSION")).ok()?.trim().parse().ok()
    }

    /// Waits a while for a server whose parent was killed, and which is therefore stopping.
    pub fn wait_for_exit(folder: &Path) {
        let pid = || fs::read_to_string(folder.join("data/postmaster.pid")).ok()?.lines().next()?.parse().ok();
        let deadline = Instant::now() + Duration::from_secs(15);
        while pid().is_some_and(|pid| kill(Pid::from_raw(pid), None).is_ok()) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(50));
        }
    }

    /// Starts the server on loopback, first creating its data with `password` if there is none. This blocks until it is
    /// ready.
    pub fn start(
        binaries: &Binaries,
        folder: &Path,
        port: u16,
        password: &Secret,
        settings: &[&str],
    ) -> Result<Self, Error> {
        let home = Home::open(folder)?;
        if Self::major_in(folder).is_none() {
            home.initialise(binaries, password)?;
        }
        let own = ["listen_addresses=127.0.0.1".into(), "unix_socket_directories=".into(), format!("port={port}")];
        let settings: Vec<String> = own.into_iter().chain(settings.iter().map(ToString::to_string)).collect();
        // A fast shutdown: end sessions, write a checkpoint, exit.
        let server = Self::spawn(binaries, &home, &settings, Signal::SIGINT)?;
        let deadline = Instant::now() + START_TIMEOUT;
        while server.is_running() && Instant::now() < deadline {
            if server.is_ready(&home) {
                return Ok(server);
            }
            thread::sleep(Duration::from_millis(10));
        }
        let log_path = home.log_path();
        let log = fs::read_to_string(&log_path).unwrap_or_default();
        let causes: Vec<_> = log.lines().filter(|line| !line.contains("LOG:") || line.contains("could not")).collect();
        Err(Error::Failed(format!("PostgreSQL did not start; {} says:\n{}", log_path.display(), causes.join("\n"))))
    }

    /// Starts a server on the folder `data`. It gets the signal `stop` when it is dropped, or when this process dies.
    pub(crate) fn spawn(binaries: &Binaries, home: &Home, settings: &[String], stop: Signal) -> Result<Self, Error> {
        let mut command = home.command(binaries.program("postgres"));
        command.arg("-D").arg(home.path_for_server.join("data"));
        command.args(settings.iter().flat_map(|setting| ["-c", setting]));
        let log = File::create(home.log_path()).map_err(Error::cannot("write PostgreSQL's log"))?;
        command.stdout(Stdio::null()).stderr(log);
        stop_with_parent(&mut command, stop);

        // The signal at the parent's death follows the thread that spawned, so that thread stays for as long.
        let (report, spawned) = mpsc::channel();
        let watcher = thread::spawn(move || match command.spawn() {
            Ok(mut child) => drop((report.send(Ok(child.id())), child.wait())),
            Err(error) => drop(report.send(Err(error))),
        });
        let pid = spawned.recv().expect("the watcher reports").map_err(Error::cannot("run postgres"))?;
        Ok(Self { pid: Pid::from_raw(pid as i32), stop, watcher: Some(watcher) })
    }

    pub(crate) fn is_ready(&self, home: &Home) -> bool {
        let status = fs::read_to_string(home.path.join("data/postmaster.pid")).unwrap_or_default();
        status.lines().next() == Some(&self.pid.to_string()) && status.lines().any(|line| line.trim() == "ready")
    }

    pub fn is_running(&self) -> bool {
        self.watcher.as_ref().is_some_and(|watcher| !watcher.is_finished())
    }
}

impl Drop for LocalPostgres {
    fn drop(&mut self) {
        if self.is_running() {
            let _ = kill(self.pid, self.stop);
        }
        let _ = self.watcher.take().map(JoinHandle::join);
    }
}

/// Makes the server stop even if this process is killed.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn stop_with_parent(command: &mut Command, signal: Signal) {
    // SAFETY: the hook runs between fork and exec, and makes one system call that neither allocates nor locks.
    unsafe { command.pre_exec(move || Ok(nix::sys::prctl::set_pdeathsig(signal)?)) };
}

#[cfg(not(target_os = "linux"))]
fn stop_with_parent(_: &mut Command, _: Signal) {}
