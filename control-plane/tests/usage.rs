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

/// The pages are also the snapshot of every command's help.
#[test]
fn the_generated_pages_of_the_manual_are_up_to_date() {
    for name in ["cli", "settings"] {
        let page = std::fs::read_to_string(format!("{}/../docs/{name}.md", env!("CARGO_MANIFEST_DIR"))).unwrap();
        let (code, generated) = run(&["reference", name]);
        assert!(
            code == Some(0) && page == generated,
            "docs/{name}.md is out of date: run `cargo run -- reference {name} > docs/{name}.md`"
        );
    }
}

/// The README's commands name no binary, and the workspace has the example's too.
#[test]
fn cargo_run_means_tenantry() {
    let metadata = ["metadata", "--no-deps", "--offline", "--format-version=1"];
    let output = Command::new(env!("CARGO")).args(metadata).output().unwrap();
    let workspace: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let packages = workspace["packages"].as_array().unwrap();
    let defaults: Vec<_> = packages.iter().filter_map(|package| package["default_run"].as_str()).collect();
    assert_eq!(defaults, ["tenantry"]);
}
