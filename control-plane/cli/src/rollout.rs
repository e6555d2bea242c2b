//! `rollout`: shows, follows, pauses, resumes and aborts rollouts.

use serde_json::json;
use tenantry_api_types::{
    fleet::FleetStatus,
    ids::JobId,
    rollouts::Rollout,
    words::{time, word},
};
use tenantry_migrations::DEFAULT_LINE;

use crate::{
    client::Client,
    command::{self, shell_text},
    output::{Failure, Output, table, tell},
    rollout_progress::{causes, follow, summary, verdict, version},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List rollouts and rehearsals, newest first
    List {
        /// At most this many
        #[arg(long, default_value = "20", value_name = "N")]
        limit: usize,
    },
    /// Show a rollout, with its failures grouped by cause
    Show(Which),
    /// Wait for a rollout to end or pause
    Watch(Which),
    /// Pause a rollout once the tenants that are being migrated are done
    Pause(Which),
    /// Resume a paused rollout, and wait for it
    Resume {
        #[command(flatten)]
        which: Which,
        /// For a rollout of `migrate --command`: the same text, to run it here
        #[arg(long, value_name = "SHELL TEXT", value_parser = shell_text)]
        command: Option<String>,
    },
    /// Stop a rollout; tenants keep the migrations that they have run
    Abort(Which),
}

#[derive(clap::Args)]
pub struct Which {
    /// Its id [default: the one under way, or else the last]
    id: Option<JobId>,
    /// Take that of this line of migrations
    #[arg(long, value_name = "NAME", conflicts_with = "id")]
    line: Option<String>,
}

impl Which {
    async fn resolve(self, client: &Client) -> Result<String, Failure> {
        if let Some(id) = self.id {
            return Ok(id.to_string());
        }
        let is_meant = |rollout: &Rollout| {
            self.line
                .as_ref()
                .is_none_or(|line| line.eq_ignore_ascii_case(rollout.line.as_deref().unwrap_or(DEFAULT_LINE)))
        };
        let mut open = client.data::<FleetStatus>(client.get(&["status"])).await?.rollouts;
        open.retain(is_meant);
        if open.len() > 1 {
            return Err(Failure::new("several_rollouts", "the rollouts of several lines are under way")
                .help("say which with --line NAME; `tenantry status` lists them"));
        }
        if open.is_empty() {
            open = client.list(&["rollouts"], &(), Some(if self.line.is_some() { 100 } else { 1 })).await?;
        }
        open.into_iter()
            .find(is_meant)
            .map(|rollout| rollout.id.to_string())
            .ok_or_else(|| Failure::new("not_found", "there is no rollout").help("`tenantry migrate DIR` starts one"))
    }
}

pub async fn run(command: Command, client: &Client, output: &Output) -> Result<(), Failure> {
    let mut text = None;
    let (which, action, wait) = match command {
        Command::List { limit } => {
            output.show(&client.list(&["rollouts"], &(), Some(limit)).await?[..], list);
            return Ok(());
        }
        Command::Show(which) => (which, None, false),
        Command::Watch(which) => (which, None, true),
        Command::Pause(which) => (which, Some("pause"), false),
        Command::Resume { which, command } => {
            text = command;
            (which, Some("resume"), true)
        }
        Command::Abort(which) => (which, Some("abort"), false),
    };
    let id = which.resolve(client).await?;
    let request = action
        .map_or_else(|| client.get(&["rollouts", &id]), |action| client.post(&["rollouts", &id, action], &json!({})));
    let mut rollout: Rollout = client.data(request).await?;
    if let Some(text) = &text {
        (rollout, _) = command::Command::new(text, client).serve(rollout.id).await?;
    } else if wait {
        rollout = follow(rollout, client).await?;
    }
    rollout.warnings.iter().for_each(|warning| tell("warning", warning, None));
    output.show(&rollout, |rollout| {
        summary(rollout) + &if wait { String::new() } else { causes(&rollout.failures, rollout.error.as_deref()) }
    });
    if wait { verdict(&rollout) } else { Ok(()) }
}

fn list(rollouts: &[Rollout]) -> String {
    let row = |rollout: &Rollout| {
        let Rollout { id, status, migrated, failed, total, .. } = rollout;
        let kind = if rollout.rehearsal { "rehearsal" } else { "rollout" };
        [
            word(id),
            kind.to_owned(),
            version(rollout),
            word(status),
            format!("{migrated}/{total}"),
            word(failed),
            time(rollout.created_at),
        ]
    };
    match rollouts {
        [] => "No rollouts. Start one with `tenantry migrate DIR`.".into(),
        _ => table(["ID", "KIND", "VERSION", "STATUS", "MIGRATED", "FAILED", "STARTED"], rollouts.iter().map(row)),
    }
}
