//! `rollout`: shows, follows, pauses, resumes and aborts rollouts.

use serde_json::json;
use tenantry_api_types::{
    fleet::FleetStatus,
    ids::JobId,
    rollouts::{FailureGroup, Rollout, RolloutStatus},
    words::{counted, some_of, time, word},
};

use crate::{
    client::Client,
    output::{Failure, Output, progress, table},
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
    Resume(Which),
    /// Stop a rollout; tenants keep the migrations that they have run
    Abort(Which),
}

#[derive(clap::Args)]
pub struct Which {
    /// Its id [default: the one under way, or else the last]
    id: Option<JobId>,
}

impl Which {
    async fn resolve(self, client: &Client) -> Result<String, Failure> {
        let rollout = match self.id {
            Some(id) => return Ok(id.to_string()),
            None => match client.data::<FleetStatus>(client.get(&["status"])).await?.rollout {
                None => client.list::<Rollout>(&["rollouts"], &(), Some(1)).await?.pop(),
                under_way => under_way,
            },
        };
        rollout
            .map(|rollout| rollout.id.to_string())
            .ok_or_else(|| Failure::new("not_found", "there is no rollout").help("`tenantry migrate DIR` starts one"))
    }
}

pub async fn run(command: Command, client: &Client, output: &Output) -> Result<(), Failure> {
    let (which, action, wait) = match command {
        Command::List { limit } => {
            output.show(&client.list(&["rollouts"], &(), Some(limit)).await?[..], list);
            return Ok(());
        }
        Command::Show(which) => (which, None, false),
        Command::Watch(which) => (which, None, true),
        Command::Pause(which) => (which, Some("pause"), false),
        Command::Resume(which) => (which, Some("resume"), true),
        Command::Abort(which) => (which, Some("abort"), false),
    };
    let id = which.resolve(client).await?;
    let request = action
        .map_or_else(|| client.get(&["rollouts", &id]), |action| client.post(&["rollouts", &id, action], &json!({})));
    let mut rollout = client.data(request).await?;
    if wait {
        rollout = follow(rollout, client).await?;
    }
    output.show(&rollout, |rollout| {
        summary(rollout) + &if wait { String::new() } else { causes(&rollout.failures, rollout.error.as_deref()) }
    });
    if wait { verdict(&rollout) } else { Ok(()) }
}

/// Shows its progress until it ends or pauses.
pub async fn follow(mut rollout: Rollout, client: &Client) -> Result<Rollout, Failure> {
    let bar = progress("", Some(0));
    let patience = if bar.is_hidden() { 10_000 } else { 250 };
    while rollout.status == RolloutStatus::Running {
        bar.set_message(format!("Version {}: {}", word(&rollout.version), word(&rollout.stage)));
        bar.set_length(rollout.total.cast_unsigned());
        bar.set_position((rollout.migrated + rollout.failed).cast_unsigned());
        // A job that is stuck answers at once.
        let asked = tokio::time::Instant::now();
        rollout =
            client.data(client.get(&["rollouts", &rollout.id.to_string()]).query(&[("waitMs", patience)])).await?;
        if rollout.status == RolloutStatus::Running {
            tokio::time::sleep_until(asked + std::time::Duration::from_millis(250)).await;
        }
    }
    Ok(rollout)
}

pub fn summary(rollout: &Rollout) -> String {
    let version = word(&rollout.version);
    let failed = rollout.failed;
    let tenants = match rollout.total {
        total if total == rollout.migrated => counted(total, "tenant"),
        total => format!("{} of {}", rollout.migrated, counted(total, "tenant")),
    };
    let mut text = match rollout.rehearsal {
        true => format!(
            "Rehearsed version {version} on copies: it works for {tenants}, and fails for {failed}. No tenant was changed."
        ),
        false if rollout.error.is_some() && rollout.migrated + failed == 0 => {
            format!("Version {version} reached no tenant.")
        }
        false => format!("Migrated {tenants} to version {version}; {failed} failed."),
    };
    text += &match rollout.status {
        RolloutStatus::Running => {
            format!("\nIt is running, at the step {}. Follow it with `tenantry rollout watch`.", word(&rollout.stage))
        }
        RolloutStatus::Paused => {
            "\nIt is paused. Go on with `tenantry rollout resume`, or stop with `tenantry rollout abort`.".to_owned()
        }
        RolloutStatus::Aborted => "\nIt was aborted.".to_owned(),
        RolloutStatus::Finished | RolloutStatus::Failed => String::new(),
    };
    if rollout.rehearsal && !rollout.slowest.is_empty() {
        let rows = rollout.slowest.iter().map(|timing| [word(&timing.slug), format!("{} ms", timing.milliseconds)]);
        text += &format!("\n\n{}", table(["SLOWEST", "TIME"], rows));
    }
    text
}

/// Each cause on a line of its own, with the tenants below it.
pub fn causes(failures: &[FailureGroup], error: Option<&str>) -> String {
    let mut text = error.map(|error| format!("\n{error}")).unwrap_or_default();
    for FailureGroup { file, line, message, count: total, tenants } in failures {
        let place =
            [file.clone(), line.map(|line| line.to_string())].into_iter().flatten().collect::<Vec<_>>().join(":");
        let slugs = some_of(tenants.iter().map(|tenant| tenant.slug.as_str()), *total as usize);
        text += &format!(
            "\n{place}{}{message}\n  {}: {slugs}",
            if place.is_empty() { "" } else { ": " },
            counted(*total, "tenant")
        );
        for tenant in tenants.iter().filter(|tenant| tenant.detail.is_some()).take(3) {
            text += &format!("\n  in {}: {}", tenant.slug, word(&tenant.detail));
        }
    }
    text
}

/// Fails if the rollout, or any tenant, did.
pub fn verdict(rollout: &Rollout) -> Result<(), Failure> {
    let causes = causes(&rollout.failures, rollout.error.as_deref());
    match rollout.status {
        RolloutStatus::Aborted => Err(Failure::new("aborted", format!("the rollout was aborted{causes}"))),
        _ if causes.is_empty() => Ok(()),
        _ => Err(Failure::new("migration_failed", causes.trim_start()).help(
            "remove the cause and run `tenantry migrate` again; a file that no tenant has applied can be edited",
        )),
    }
}

fn list(rollouts: &[Rollout]) -> String {
    let row = |rollout: &Rollout| {
        let Rollout { id, version, status, migrated, failed, total, .. } = rollout;
        let kind = if rollout.rehearsal { "rehearsal" } else { "rollout" };
        [
            word(id),
            kind.to_owned(),
            word(version),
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
