//! What the binary does with no server. This also makes `cargo test` build it for the end-to-end tests.

use std::process::Command;

fn run(arguments: &[&str]) -> (Option<i32>, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tenantry"));
    let output = command.args(arguments).env_clear().env("HOME", env!("CARGO_TARGET_TMPDIR")).output().unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn wrong_usage_exits_with_2_and_a_missing_server_with_1() {
    assert_eq!(run(&["tenant", "create"]).0, Some(2));
    assert_eq!(run(&["tenant", "create", "a", "--isolation", "table"]).0, Some(2));
    let (code, text) = run(&["tenant", "list"]);
    assert!(code == Some(1) && text.contains("TENANTRY_URL"), "{text}");
}

/// Generating them also runs clap's own checks of every command.
#[test]
fn completions_cover_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        let (code, script) = run(&["completions", shell]);
        assert!(code == Some(0) && script.contains("rotate-password"), "{shell}: {script}");
    }
}
