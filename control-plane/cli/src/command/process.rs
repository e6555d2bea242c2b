//! One run of a migration command, in a shell.

use std::{cell::Cell, collections::BTreeMap, process::Stdio, time::Duration};

use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};
use tenantry_api_types::rollouts::{MAX_OUTPUT_BYTES, RunResult};
use tenantry_tenant_schema::Secret;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::exec::without_secrets;

/// libpq's variables that would lead elsewhere, or override the login's settings.
const OVERRIDES: [&str; 7] =
    ["PGHOSTADDR", "PGSERVICE", "PGOPTIONS", "PGSSLMODE", "PGSSLROOTCERT", "PGCHANNELBINDING", "PGTARGETSESSIONATTRS"];

/// Counts a run, and kills the shell with all that it has started if the run is dropped before it ends.
struct Running<'a> {
    group: Option<Pid>,
    count: &'a Cell<usize>,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.count.set(self.count.get() - 1);
        self.group.iter().for_each(|group| _ = killpg(*group, Signal::SIGKILL));
    }
}

pub(super) async fn run(text: &str, variables: &BTreeMap<String, Secret>, count: &Cell<usize>) -> RunResult {
    let mut command = without_secrets("/bin/sh");
    OVERRIDES.iter().for_each(|name| _ = command.env_remove(name));
    command.arg("-c").arg(text).envs(variables.iter().map(|(name, value)| (name, value.expose())));
    let mut child = match command.process_group(0).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn() {
        Ok(child) => child,
        Err(error) => return RunResult { error: Some("it was not started".into()), output: error.to_string() },
    };
    count.set(count.get() + 1);
    let mut running = Running { group: child.id().map(|id| Pid::from_raw(id.cast_signed())), count };
    let (mut stdout, mut stderr) = (Vec::new(), Vec::new());
    let status = {
        let (first, second) = (child.stdout.take().expect("piped"), child.stderr.take().expect("piped"));
        let mut reading =
            std::pin::pin!(async { tokio::join!(keep_ends(first, &mut stdout), keep_ends(second, &mut stderr)) });
        tokio::select! {
            _ = &mut reading => child.wait().await,
            // A server that the command has left running, such as a preloader, keeps the pipes open.
            status = child.wait() => (status, tokio::time::timeout(Duration::from_millis(200), reading).await).0,
        }
    };
    running.group = None;
    let error = match status {
        Ok(status) if status.success() => return RunResult { error: None, output: String::new() },
        Ok(status) => status.to_string(),
        Err(error) => error.to_string(),
    };
    let password = variables.get("PGPASSWORD").map_or("\0", Secret::expose);
    let text = |bytes: Vec<u8>| shorten(&String::from_utf8_lossy(&bytes).replace(password, "…").replace('\0', ""));
    RunResult { error: Some(error), output: [stdout, stderr].map(text).join("\n") }
}

/// Reads to the end, and keeps the first and the last bytes.
async fn keep_ends(mut stream: impl AsyncRead + Unpin, kept: &mut Vec<u8>) {
    while stream.read_buf(kept).await.is_ok_and(|count| count > 0) {
        if kept.len() > 8 * MAX_OUTPUT_BYTES {
            kept.drain(MAX_OUTPUT_BYTES..kept.len() - MAX_OUTPUT_BYTES);
        }
    }
}

/// Some tools print the cause first and some last, so the middle goes.
fn shorten(text: &str) -> String {
    let (text, room) = (text.trim(), MAX_OUTPUT_BYTES / 2 - 10);
    if text.len() <= room {
        return text.to_owned();
    }
    let (head, tail) = (text.floor_char_boundary(room / 3), text.ceil_char_boundary(text.len() - room * 2 / 3));
    format!("{}\n[…]\n{}", &text[..head], &text[tail..])
}
