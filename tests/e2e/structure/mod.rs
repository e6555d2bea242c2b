//! Reads the source, and holds it to the layers and rules of `docs/architecture.md`.

mod catalog;
mod imports;
mod layers;
mod source;
mod sql;
mod statements;
mod writers;

/// Reports all problems at once.
#[track_caller]
fn assert_none(problems: &[String]) {
    assert!(problems.is_empty(), "\n{}\n", problems.join("\n"));
}
