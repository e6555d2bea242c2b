//! This also makes `cargo test` build the binary for the end-to-end tests.

use std::process::Command;

#[test]
fn without_a_router_token_it_says_what_is_missing() {
    let output = Command::new(env!("CARGO_BIN_EXE_timber")).env_clear().output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8(output.stderr).unwrap().contains("--router-token"));
}
