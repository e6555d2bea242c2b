//! Obtains each language with its packages, and makes the command that runs a file of `tests/clients` in it.

use std::{
    env, fs,
    path::{Path, PathBuf},
};

use tokio::{process::Command, sync::OnceCell};

use crate::harness::*;

pub fn source(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("clients").join(name)
}

/// A folder's name that changes with the files that say what is in it.
fn named_after(name: &str, files: &[&str]) -> String {
    let content: Vec<_> = files.iter().flat_map(|file| fs::read(source(file)).unwrap()).collect();
    format!("{name}-{:08x}", crc32c::crc32c(&content))
}

/// A new place for what a compiler makes of `file`.
fn build_folder(file: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("clients").join(file);
    fs::create_dir_all(&folder).unwrap();
    folder
}

pub fn python(file: &str) -> Command {
    let mut command = python_interpreter();
    command.arg(source(file));
    command
}

pub fn python_interpreter() -> Command {
    let (folder, requirements) = (named_after("python", &["requirements.txt"]), source("requirements.txt"));
    let install = format!(
        "python3 -m venv {folder}; {folder}/bin/pip install --quiet --no-compile -r '{}'; touch {folder}/complete",
        requirements.display()
    );
    let mut command = Command::new(provide(&format!("{folder}/complete"), &install).with_file_name("bin/python"));
    command.args(["-X", "utf8"]);
    command
}

/// Runs a copy of the file, because Node.js looks for packages beside it.
pub async fn javascript(file: &str) -> Command {
    node(javascript_folder().await, &[file])
}

/// The folder that has `node_modules`.
pub async fn javascript_folder() -> &'static Path {
    static FOLDER: OnceCell<PathBuf> = OnceCell::const_new();
    let install = async || {
        let inputs = ["package.json", "package-lock.json", "schema.prisma"];
        let lock = fs::read_to_string(source("package-lock.json")).unwrap();
        assert!(!lock.contains("\"resolved\""), "the lock file must work with any registry");
        let name = named_after("javascript", &inputs);
        let folder = provide(&name, &format!("mkdir -p {name}/drivers {name}/stacks"));
        let scripts = ["drivers", "stacks"].into_iter().flat_map(|part| files_in(&source(part)));
        for path in scripts.filter(|path| path.extension() == Some("js".as_ref())).chain(inputs.map(source)) {
            fs::copy(&path, folder.join(path.strip_prefix(source("")).unwrap())).unwrap();
        }
        if !folder.join("complete").exists() {
            Ran::of(&mut npm(&folder, &["ci", "--prefer-offline", "--no-audit", "--ignore-scripts"])).await.ok();
            // Generating a client does not use the schema engine, but Prisma downloads one unless it is named.
            let offline = [("PRISMA_SCHEMA_ENGINE_BINARY", "/bin/false"), ("CHECKPOINT_DISABLE", "1")];
            Ran::of(node(&folder, &["node_modules/.bin/prisma", "generate"]).envs(offline)).await.ok();
            fs::write(folder.join("complete"), "").unwrap();
        }
        folder
    };
    FOLDER.get_or_init(install).await
}

/// Where Debian keeps this machine's libraries, under `root`.
fn libraries(root: &Path) -> PathBuf {
    root.join(format!("usr/lib/{}-linux-gnu", env::consts::ARCH))
}

/// Compiles the file, with warnings as errors.
pub async fn java(file: &str) -> Command {
    let driver = debian_packages("jdbc", "libpostgresql-jdbc-java", "-java$").join("usr/share/java/postgresql.jar");
    let own = Command::new("javac").args(["--release", "17", "--version"]).output().await;
    let unpacked = (!own.is_ok_and(|output| output.status.success()))
        .then(|| debian_packages("jdk", "default-jdk-headless", "^(openjdk|default-j)"));
    let classes = build_folder(file);
    let program = |name: &str| {
        let in_root = |root: &PathBuf| root.join("usr/lib/jvm/default-java/bin").join(name);
        let mut command = Command::new(unpacked.as_ref().map_or_else(|| name.into(), in_root));
        command.envs(unpacked.iter().map(|root| ("LD_LIBRARY_PATH", libraries(root))));
        command.env("CLASSPATH", env::join_paths([&driver, &classes]).unwrap());
        command
    };
    Ran::of(program("javac").args(["-Xlint:all,-path", "-Werror", "-d"]).arg(&classes).arg(source(file))).await.ok();
    let mut command = program("java");
    command.arg(Path::new(file).file_stem().unwrap());
    command
}

/// Compiles the file, once gofmt and go vet have passed it.
pub async fn go(file: &str) -> Command {
    let root = debian_packages("go", "golang-go golang-github-jackc-pgx-v4-dev golang-github-lib-pq-dev", "^golang");
    let program = |name: &str| {
        let mut command = Command::new(root.join("usr/bin").join(name));
        command.env_clear().envs([("GO111MODULE", "off"), ("CGO_ENABLED", "0")]);
        command.env("GOPATH", root.join("usr/share/gocode")).env("GOCACHE", build_folder("go-cache"));
        command
    };
    let binary = build_folder(file).join("program");
    assert_eq!(Ran::of(program("gofmt").arg("-l").arg(source(file))).await.ok().stdout, "", "run gofmt");
    Ran::of(program("go").arg("vet").arg(source(file))).await.ok();
    Ran::of(program("go").args(["build", "-o"]).arg(&binary).arg(source(file))).await.ok();
    Command::new(binary)
}

pub async fn ruby(file: &str) -> Command {
    let mut command = ruby_interpreter(file).await;
    command.arg(source(file));
    command
}

/// The interpreter for a file or a folder, once RuboCop has passed that.
pub async fn ruby_interpreter(file: &str) -> Command {
    let packages = "ruby ruby-activerecord ruby-railties ruby-pg ruby-webrick rubocop";
    let root = debian_packages("rails", packages, "ruby|^rake$|^racc$");
    let version = fs::read_dir(libraries(&root).join("ruby")).unwrap().flatten().map(|entry| entry.file_name());
    let version = version.filter(|name| name != "vendor_ruby").max().unwrap().into_string().unwrap();
    let (portable, native) = (root.join("usr/lib/ruby"), libraries(&root).join("ruby"));
    // One of RuboCop's libraries looks here for its data, unless it is installed system-wide.
    provide("rails/usr/lib/ruby/data", "ln -s ../../share/ruby-unicode-display-width rails/usr/lib/ruby/data");
    let code = [
        portable.join("vendor_ruby"),
        native.join("vendor_ruby").join(&version),
        portable.join(&version),
        native.join(&version),
    ];
    let gems = [
        root.join("usr/share/rubygems-integration/all"),
        root.join("usr/share/rubygems-integration").join(&version),
        libraries(&root).join("rubygems-integration").join(&version),
        portable.join("gems").join(&version),
    ];
    let interpreter = || {
        let mut command = Command::new(root.join("usr/bin/ruby"));
        command.env_clear().env("LANG", "C.UTF-8").env("LD_LIBRARY_PATH", libraries(&root));
        command.env("RUBYLIB", env::join_paths(&code).unwrap()).env("GEM_PATH", env::join_paths(&gems).unwrap());
        command.env("HOME", build_folder(file)).current_dir(build_folder(file));
        command
    };
    Ran::of(interpreter().arg(root.join("usr/bin/rubocop")).arg(source(file))).await.ok();
    interpreter()
}
