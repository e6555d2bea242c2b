use std::{path::Path, process::Stdio, time::Duration};

use serde_json::Value;
use tokio::process::Command;

/// The binary that `cargo test` has built beside this one, with no settings from outside.
pub fn binary(home: &Path) -> Command {
    let path = std::env::current_exe().unwrap().parent().unwrap().with_file_name("tenantry");
    assert!(path.exists(), "run `cargo test` at the top of the workspace, which builds {}", path.display());
    let mut command = Command::new(path);
    // PostgreSQL's programs may have been downloaded into the real home's cache.
    let cache =
        std::env::var_os("XDG_CACHE_HOME").map_or_else(|| std::env::home_dir().unwrap().join(".cache"), Into::into);
    command.env_clear().env("HOME", home).env("XDG_CACHE_HOME", cache).stdin(Stdio::null()).kill_on_drop(true);
    command.envs(["PATH", "TENANTRY_PG_BIN"].into_iter().filter_map(|name| Some((name, std::env::var_os(name)?))));
    command
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    pub async fn of(command: &mut Command) -> Self {
        let output =
            tokio::time::timeout(Duration::from_secs(300), command.output()).await.expect("the command hangs").unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { code: output.status.code(), stdout, stderr }
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("not one JSON value: {self:#?}"))
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self
    }

    /// Asserts exit code 1, with all of `words` on stderr.
    #[track_caller]
    pub fn refused(self, words: &[&str]) -> Self {
        assert!(
            self.code == Some(1) && words.iter().all(|word| self.stderr.contains(word)),
            "expected {words:?}: {self:#?}"
        );
        self
    }

    /// `migrated` and `failed`.
    #[track_caller]
    pub fn counts(&self) -> (u64, u64) {
        let result = self.json();
        (result["migrated"].as_u64().unwrap(), result["failed"].as_u64().unwrap())
    }
}
