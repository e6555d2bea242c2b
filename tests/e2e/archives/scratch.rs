//! Work that is cut off half way leaves nothing behind: no scratch server, and no part of a base backup.

use std::{
    collections::BTreeSet,
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use nix::sys::signal::Signal;
use reqwest::Method;

use super::{
    Archived,
    apart::SLOT_LIMIT,
    ledger::{Ledger, written},
};
use crate::harness::{Postgres, Ran, S3, eventually, files_in};

/// Waits for a scratch server that wants WAL, checks that it is private, and returns its folder and its process.
async fn waiting_server(scratch: &Path) -> (PathBuf, String) {
    let mut found = None;
    eventually("a scratch server asks for WAL", async || {
        let mut folders = fs::read_dir(scratch).into_iter().flatten().flatten().map(|entry| entry.path());
        found = folders
            .find(|folder| files_in(&folder.join("wal")).iter().any(|it| it.extension() == Some("wanted".as_ref())));
        found.is_some()
    })
    .await;
    let folder = found.unwrap();
    assert_eq!(folder.metadata().unwrap().permissions().mode() & 0o777, 0o700);
    assert!(folder.join(".s.PGSQL.5432").exists());
    let log = fs::read_to_string(folder.join("postgres.log")).unwrap();
    let sockets: Vec<_> = log.lines().filter(|line| line.contains("listening on")).collect();
    assert!(matches!(sockets[..], [only] if only.contains("Unix socket")), "{log}");
    let status = fs::read_to_string(folder.join("data/postmaster.pid")).unwrap();
    (folder, status.lines().next().unwrap().to_owned())
}

fn is_running(process: &str) -> bool {
    fs::read_to_string(format!("/proc/{process}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

#[tokio::test]
async fn a_replay_or_a_base_backup_that_is_cut_off_leaves_nothing() {
    let s3 = S3::start().await;
    let (mut archived, _catalog) = Archived::apart(Postgres::start(18, &[SLOT_LIMIT]).await, &[], Some(&s3)).await;
    let mut ledger = Ledger::start(&archived, "globex", "").await;
    let (moment, scratch) = (ledger.moment().await, archived.scratch());
    ledger.stop();
    let in_background = |archived: &Archived, arguments: &str| {
        let mut command = archived.command();
        command.args(arguments.split(' '));
        tokio::spawn(async move { Ran::of(&mut command).await })
    };
    let restore = format!("backup restore globex --at {} --as copy --yes", written(moment));

    s3.stalled.send_replace(Some((Method::GET, "/wal/")));
    let cancelled = in_background(&archived, &restore);
    let (folder, process) = waiting_server(&scratch).await;
    archived.json(&format!("job cancel {}", archived.job_at("restore-tenant", "copy").await)).await;
    cancelled.await.unwrap().refused(&["cancelled"]);
    assert!(!folder.exists() && !is_running(&process));

    let _killed = in_background(&archived, &restore);
    let (folder, process) = waiting_server(&scratch).await;
    archived.server.signal(Signal::SIGKILL);
    eventually("the scratch server stops", async || !is_running(&process)).await;
    archived.world.server.start().await;
    eventually("its folder goes", async || !folder.exists()).await;

    // The job is taken up again.
    let (_, process) = waiting_server(&scratch).await;
    s3.stalled.send_replace(None);
    archived.settle().await;
    ledger.assert_held_by(&archived, "copy", moment).await;
    assert!(fs::read_dir(&scratch).unwrap().count() == 0 && !is_running(&process));

    let bases = |name: &str| -> BTreeSet<_> {
        let files = files_in(&s3.folder.path().join("backups/fleet/archives")).into_iter();
        files.filter(|path| path.ends_with(name)).map(|path| path.parent().unwrap().to_owned()).collect()
    };
    s3.stalled.send_replace(Some((Method::PUT, "/000002.tar")));
    let _killed = in_background(&archived, "cluster archive main --base-every 5s");
    eventually("a base backup is under way", async || bases("000001.tar.zst.age").len() == 2).await;
    archived.server.signal(Signal::SIGKILL);
    let half = bases("000001.tar.zst.age").difference(&bases("index.json.zst.age")).next().unwrap().clone();
    s3.stalled.send_replace(None);
    archived.world.server.start().await;
    eventually("another takes its place", async || archived.archive().await["baseBackups"].as_u64() >= Some(2)).await;
    assert_eq!(files_in(&half), [] as [PathBuf; 0]);
}
