//! Programs that tests need besides PostgreSQL. What is missing is put under `target`, which needs no root.

use std::{
    path::{Path, PathBuf},
    process::Command,
    sync::Mutex,
};

static INSTALLING: Mutex<()> = Mutex::new(());

/// Runs `script` in the tools' folder, unless `result` is there already.
fn provide(result: &str, script: &str) -> PathBuf {
    let (folder, _only_one) = (Path::new(env!("CARGO_TARGET_TMPDIR")).join("tools"), INSTALLING.lock());
    std::fs::create_dir_all(&folder).unwrap();
    if !folder.join(result).exists() {
        let output = Command::new("sh").args(["-ec", script]).current_dir(&folder).output().unwrap();
        assert!(output.status.success(), "cannot obtain {result}: {}", String::from_utf8_lossy(&output.stderr));
    }
    folder.join(result)
}

/// The program on the path, or else the one in Debian's package of the same name.
pub fn debian_program(name: &str) -> PathBuf {
    let installed = std::env::split_paths(&std::env::var_os("PATH").unwrap())
        .map(|folder| folder.join(name))
        .find(|path| path.is_file());
    let script = format!(
        r#"mkdir -p lists/partial cache; set -- -qq -o Dir::State::Lists="$PWD/lists" -o Dir::Cache="$PWD/cache" -o APT::Sandbox::User="$(id -un)"
           apt-get "$@" update; apt-get "$@" download {name}; dpkg-deb --extract {name}_*.deb debian; rm -r {name}_*.deb lists cache"#
    );
    installed.unwrap_or_else(|| provide(&format!("debian/usr/bin/{name}"), &script))
}

pub(super) fn moto() -> PathBuf {
    provide(
        "moto/bin/moto_server",
        "python3 -m venv moto; moto/bin/pip install --quiet 'moto[s3]==5.2.7' flask flask-cors",
    )
}
