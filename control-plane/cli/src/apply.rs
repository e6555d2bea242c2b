//! `apply`: sends a file of roles, types and backup policies, and prints the changes.

use std::path::PathBuf;

use serde_json::Value;
use tenantry_api_types::{
    apply::{AppliedFile, FileToApply, PlannedAction, PlannedChange},
    error::ErrorBody,
    words::{counted, some_of, word},
};
use tenantry_settings::toml_file;

use crate::{
    client::Client,
    input::Confirmation,
    output::{Failure, Output},
};

#[derive(clap::Args)]
pub struct Arguments {
    /// A TOML file of at most 1 MB
    file: PathBuf,
    /// Print the plan, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Within each part that the file has, remove what it leaves out
    #[arg(long)]
    prune: bool,
    #[command(flatten)]
    confirmation: Confirmation,
}

pub async fn run(arguments: Arguments, client: &Client, output: &Output) -> Result<(), Failure> {
    let Arguments { file, dry_run, prune, confirmation } = arguments;
    let name = file.display().to_string();
    let text =
        toml_file::read_text(&file).map_err(|problem| ErrorBody::problems("bad_file", vec![problem.in_file(&name)]))?;
    let mut request = FileToApply { name, text, prune, dry_run: dry_run || prune };
    let mut applied: AppliedFile = client.data(client.post(&["apply"], &request)).await?;
    if prune && !dry_run {
        // Even with nothing to remove, pruning can shorten how long backups are kept.
        let touched = applied.changes.iter().filter(|change| change.action != PlannedAction::Add);
        let touched: Vec<_> = touched.map(heading).collect();
        if !touched.is_empty() {
            confirmation.ask(&some_of(touched.iter().map(String::as_str), touched.len()), "prune")?;
        }
        request.dry_run = false;
        applied = client.data(client.post(&["apply"], &request)).await?;
    }
    output.show(&applied, |AppliedFile { changes, dry_run }| {
        let summary = match (changes.len(), dry_run) {
            (0, _) => "Nothing to change.".to_owned(),
            (total, true) => format!("{} planned; nothing was changed.", counted(total, "change")),
            (total, false) => format!("{} made.", counted(total, "change")),
        };
        changes.iter().map(describe).chain([summary]).collect()
    });
    Ok(())
}

fn heading(change: &PlannedChange) -> String {
    format!("{} {} {}", word(&change.action), change.kind, change.name)
}

/// The change, and under it each field that differs.
fn describe(change: &PlannedChange) -> String {
    let shown = |value: &Value| match value {
        Value::Null => "none".to_owned(),
        Value::Array(items) => format!("[{}]", items.iter().map(word).collect::<Vec<_>>().join(", ")),
        other => word(other),
    };
    let mut text = heading(change) + "\n";
    for (field, after) in change.after.iter().filter_map(Value::as_object).flatten() {
        match change.before.as_ref().map(|before| &before[field]) {
            Some(before) if before != after => text += &format!("  {field}: {} -> {}\n", shown(before), shown(after)),
            None if !after.is_null() => text += &format!("  {field}: {}\n", shown(after)),
            _ => {}
        }
    }
    text
}
