//! `cluster archive`: turns a cluster's archive on or off, and shows its window.

use std::time::Duration;

use reqwest::Method;
use tenantry_api_types::{
    archives::{Archive, ArchiveChange, Trial, TrialRequest, Window},
    words::{counted, size, time},
};
use tenantry_settings::duration;

use crate::{
    backup_status::proof,
    client::{Answer, Client},
    output::{Failure, Output, fields, progress, tell},
};

#[derive(clap::Args)]
pub struct Flags {
    /// The cluster
    name: String,
    /// How far back a restore can go, such as 7d
    #[arg(long, value_name = "TIME", value_parser = duration)]
    keep: Option<Duration>,
    /// How often to take a base backup [default: 1d, or --keep if that is less]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    base_every: Option<Duration>,
    /// The most WAL that the cluster keeps while the archive is behind [default: its max_slot_wal_keep_size, or 4GB]
    #[arg(long, value_name = "SIZE", value_parser = tenantry_settings::size)]
    slot_limit: Option<u64>,
    /// Stop archiving; what the archive holds stays until it expires
    #[arg(long, conflicts_with_all = ["keep", "base_every", "slot_limit"])]
    off: bool,
}

fn describe(archive: &Archive) -> String {
    let period = |seconds: i64| humantime::format_duration(Duration::from_secs(seconds.cast_unsigned())).to_string();
    let bytes = |bytes: i64| size(bytes.cast_unsigned());
    let state = match (&archive.trouble, &archive.streamed_by) {
        _ if !archive.archiving => "off".to_owned(),
        (Some(trouble), _) => format!("failing: {trouble}"),
        (None, Some(server)) => format!("on, streamed by {server}"),
        (None, None) => "on, and no server streams it".to_owned(),
    };
    let every = archive.base_interval_seconds.map(|seconds| format!(", one every {}", period(seconds)));
    let slot = archive.slot_bytes.zip(archive.slot_limit_bytes).map(|(kept, limit)| {
        format!("keeps {} of at most {}", bytes(kept), bytes(limit))
            + if archive.slot_is_temporary { ", while a server is connected" } else { "" }
    });
    let trial = match &archive.trial_error {
        Some(error) => format!("FAILED at {}: {error}", time(archive.tried_at)),
        None => proof(archive.tried_at, archive.trial_milliseconds),
    };
    fields([
        ("Cluster", archive.name.clone()),
        ("Archive", state),
        ("Keeps", period(archive.keep_seconds)),
        ("Window", if archive.windows.is_empty() { "empty".into() } else { Window::describe(&archive.windows) }),
        ("Last gap", archive.gap_cause.clone().unwrap_or_default()),
        (
            "Base backups",
            format!("{} in {}", counted(archive.base_backups, "backup"), bytes(archive.base_bytes))
                + &every.unwrap_or_default(),
        ),
        ("Last base backup", time(archive.last_base_at)),
        ("Slot", slot.unwrap_or_default()),
        ("Slot given up", time(archive.slot_given_up_at)),
        ("Last trial", trial),
    ])
}

pub async fn run(flags: Flags, client: &Client, output: &Output) -> Result<(), Failure> {
    let path = ["clusters", &flags.name, "archive"];
    let change = ArchiveChange {
        keep_seconds: flags.keep.map(|time| time.as_secs()),
        base_interval_seconds: flags.base_every.map(|time| time.as_secs()),
        slot_limit_bytes: flags.slot_limit,
    };
    let request = match flags.off {
        true => client.delete(&path),
        false if change == ArchiveChange::default() => client.get(&path),
        false => client.request(Method::PUT, &path).json(&change),
    };
    let spinner = progress(format!("Waiting for the archive of {}", flags.name), None);
    let archive = match client.complete::<Archive>(request).await? {
        Answer::Direct(archive) => archive,
        Answer::AfterJob(job) => Archive { warnings: job.warnings, ..client.data(client.get(&path)).await? },
    };
    drop(spinner);
    archive.warnings.iter().for_each(|warning| tell("warning", warning, None));
    output.show(&archive, describe);
    Ok(())
}

/// `backup verify --at`.
pub async fn verify(slug: &str, at: String, client: &Client, output: &Output) -> Result<(), Failure> {
    let spinner = progress("Verifying", None);
    let trial: Trial =
        client.job_output(client.post(&["tenants", slug, "verify-moment"], &TrialRequest { at })).await?;
    drop(spinner);
    output.show(&trial, |Trial { slug, cluster, at, milliseconds }| {
        let seconds = *milliseconds as f64 / 1000.0;
        format!("{slug} restores to {} from the archive of {cluster}, in {seconds:.1} s.", time(*at))
    });
    Ok(())
}
