//! Programs that tests need besides PostgreSQL. What is missing is put under `target`, which needs no root.

use std::{
    path::{Path, PathBuf},
    process::Command,
    sync::Mutex,
};

static INSTALLING: Mutex<()> = Mutex::new(());

/// Runs `script` in the tools' folder, unless `result` is there already.
pub fn provide(result: &str, script: &str) -> PathBuf {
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
    // The package and the libraries that this machine lacks for it are unpacked, behind a script that finds those.
    let script = format!(
        r#"mkdir -p lists/partial cache bin; set -- -qq -o Dir::State::Lists="$PWD/lists" -o Dir::Cache="$PWD/cache" -o APT::Sandbox::User="$(id -un)"
           apt-get "$@" update
           libraries=$(apt-get "$@" install --simulate --no-install-recommends {name} | awk '$1 == "Inst" && $2 ~ /^lib/ {{ print $2 }}')
           apt-get "$@" download {name} $libraries
           for package in *.deb; do dpkg-deb --extract "$package" debian; done; rm -r *.deb lists cache
           cat > script <<END
#!/bin/sh
export LD_LIBRARY_PATH="$PWD/debian/usr/lib/$(uname -m)-linux-gnu"
exec "$(find "$PWD/debian/usr" -path '*bin/{name}')" "\$@"
END
           chmod +x script; mv script bin/{name}"#
    );
    installed.unwrap_or_else(|| provide(&format!("bin/{name}"), &script))
}

/// Unpacks Debian's `packages` into the folder `name`, as if it were the root. Of what they depend on, it takes the
/// packages that match `family` whether or not the machine has them, and the libraries that the machine lacks.
pub fn debian_packages(name: &str, packages: &str, family: &str) -> PathBuf {
    let script = format!(
        r#"tools=$PWD; rm -rf {name}.part; mkdir -p {name}.part apt/lists/partial; cd {name}.part
           set -- -qq -o Dir::State::Lists="$tools/apt/lists" -o Dir::Cache="$tools/apt" -o APT::Sandbox::User="$(id -un)"
           apt-get "$@" update
           needed() {{ apt-get "$@" install --simulate --no-install-recommends {packages} | awk '$1 == "Inst" {{ print $2 }}'; }}
           touch nothing
           apt-get "$@" download {packages} $(needed "$@" -o Dir::State::status="$PWD/nothing" | grep -Ee '{family}') $(needed "$@" | grep ^lib)
           for package in *.deb; do dpkg-deb --extract "$package" root; done
           find root -lname '/*' | while read -r link; do
               target=$(readlink "$link"); if [ -e "root$target" ]; then ln -sfn "$tools/{name}$target" "$link"; fi
           done
           cd ..; mv {name}.part/root {name}; rm -r {name}.part"#
    );
    provide(name, &script)
}

pub(super) fn moto() -> PathBuf {
    provide(
        "moto/bin/moto_server",
        "python3 -m venv moto; moto/bin/pip install --quiet --no-compile 'moto[s3]==5.2.7' flask flask-cors",
    )
}
