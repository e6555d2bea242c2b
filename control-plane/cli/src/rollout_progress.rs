//! Follows a rollout, and words how far it has come.

use indicatif::ProgressBar;
use tenantry_api_types::{
    rollouts::{FailureGroup, Rollout, RolloutStatus},
    words::{counted, some_of, word},
};

use crate::{
    client::Client,
    output::{Failure, progress, table},
};

/// The unfinished rollout for which a submission was refused, if that was the reason.
pub(crate) async fn in_the_way(refusal: &Failure, client: &Client) -> Result<Option<Rollout>, Failure> {
    match refusal.0.details.get("rolloutId").and_then(|id| id.as_str()) {
        Some(id) => client.data(client.get(&["rollouts", id])).await,
        None => Ok(None),
    }
}

/// Waits for `other` to end. Fails if it will not do so by itself.
pub(crate) async fn wait_behind(other: Rollout, refusal: Failure, client: &Client) -> Result<(), Failure> {
    let other = follow(other, client).await?;
    let (code, state, next) = match other.status {
        RolloutStatus::Paused => ("rollout_paused", "is paused", resume_words(&other)),
        RolloutStatus::Waiting => {
            ("rollout_waiting", "is waiting for its command", "the same `tenantry migrate --command`")
        }
        _ if other.finished_at.is_none() => return Err(refusal),
        _ => return Ok(()),
    };
    Err(Failure::new(code, format!("the rollout to version {} {state}", version(&other)))
        .help(format!("finish it with {next}, or drop it with `tenantry rollout abort`")))
}

fn resume_words(rollout: &Rollout) -> &'static str {
    if rollout.command { "`tenantry rollout resume --command …`" } else { "`tenantry rollout resume`" }
}

/// Whether it has ended with nothing to do.
pub(crate) fn is_idle(rollout: &Rollout) -> bool {
    rollout.status == RolloutStatus::Finished && !rollout.new_release && rollout.total == 0
}

/// With its line. A command's is not known before its trial.
pub(crate) fn version(rollout: &Rollout) -> String {
    let line = rollout.line.as_ref().map(|line| format!(" of {line}")).unwrap_or_default();
    rollout.version.as_deref().unwrap_or(if rollout.command { "(not known)" } else { "none" }).to_owned() + &line
}

pub(crate) fn left_behind(pinned: i64) -> String {
    if pinned == 0 { String::new() } else { format!("\nLeft behind: {}.", counted(pinned, "pinned tenant")) }
}

pub(crate) fn show_progress(bar: &ProgressBar, rollout: &Rollout) {
    let version =
        rollout.version.as_ref().map_or_else(|| "The command".into(), |_| format!("Version {}", version(rollout)));
    bar.set_message(format!("{version}: {}", word(&rollout.stage)));
    bar.set_length(rollout.total.cast_unsigned());
    bar.set_position((rollout.migrated + rollout.failed).cast_unsigned());
}

/// Shows its progress until it ends, pauses or waits for its command.
pub async fn follow(mut rollout: Rollout, client: &Client) -> Result<Rollout, Failure> {
    let bar = progress("", Some(0));
    let patience = if bar.is_hidden() { 10_000 } else { 250 };
    while rollout.status == RolloutStatus::Running {
        show_progress(&bar, &rollout);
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
    let version = version(rollout);
    let failed = rollout.failed;
    let tenants = match rollout.total {
        total if total == rollout.migrated => counted(total, "tenant"),
        total => format!("{} of {}", rollout.migrated, counted(total, "tenant")),
    };
    let mut text = match rollout.rehearsal {
        _ if rollout.command && rollout.version.is_none() && rollout.total == 0 => {
            "The command reached no tenant.".into()
        }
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
            format!("\nIt is paused. Go on with {}, or stop with `tenantry rollout abort`.", resume_words(rollout))
        }
        RolloutStatus::Waiting => {
            "\nIt is waiting for its command. Run the same `tenantry migrate --command` to go on, or stop with `tenantry rollout abort`.".to_owned()
        }
        RolloutStatus::Aborted => "\nIt was aborted.".to_owned(),
        RolloutStatus::Finished | RolloutStatus::Failed => String::new(),
    };
    text += &left_behind(rollout.pinned);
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
            // A command's output has lines of its own.
            let detail = word(&tenant.detail);
            let start = if detail.contains('\n') { "\n    " } else { " " };
            text += &format!("\n  in {}:{start}{}", tenant.slug, detail.replace('\n', "\n    "));
        }
    }
    text
}

/// Fails if the rollout, or any tenant, did.
pub fn verdict(rollout: &Rollout) -> Result<(), Failure> {
    let causes = causes(&rollout.failures, rollout.error.as_deref());
    match rollout.status {
        RolloutStatus::Aborted => Err(Failure::new("aborted", format!("the rollout was aborted{causes}"))),
        RolloutStatus::Waiting => {
            Err(Failure::new("rollout_waiting", format!("the rollout is waiting for its command{causes}")))
        }
        _ if causes.is_empty() => Ok(()),
        _ if rollout.command && rollout.failures.is_empty() => {
            Err(Failure::new("migration_failed", causes.trim_start()))
        }
        _ if rollout.command => Err(Failure::new("migration_failed", causes.trim_start())
            .help("remove the cause and run the same command again; it picks up the tenants that are behind")),
        _ => Err(Failure::new("migration_failed", causes.trim_start()).help(
            "remove the cause and run `tenantry migrate` again; a file that no tenant has applied can be edited",
        )),
    }
}
