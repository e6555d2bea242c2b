//! `backup` and `recover`.

use reqwest::Method;
use serde_json::json;
use tenantry_api_types::{
    backups::{Backup, Destination, PolicyChange, PolicyView, Recovery},
    ids::BackupId,
    jobs::Job,
    missing_rows::RowRestore,
    tenants::Tenant,
    words::{counted, time, word},
};
use tenantry_tenant_schema::{Isolation, Secret};

use crate::{
    archive,
    backup_status::{proof, status},
    client::Client,
    flags::flags,
    input::{Confirmation, read_if_dash},
    missing_rows::{self, RowFlags},
    output::{Failure, Output, fields, progress, table, tell},
    tenant_output::show_when_done,
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Back a tenant up now
    Create { slug: String },
    /// List a tenant's finished backups, newest first
    List { slug: String },
    /// Restore a backup or a moment into scratch storage, and check it
    Verify {
        #[command(flatten)]
        which: Which,
        /// Replay the cluster's archive to this moment, such as 2026-03-01T14:04:00Z or `10m ago`
        #[arg(long, value_name = "TIME", conflicts_with = "backup")]
        at: Option<String>,
    },
    /// Restore a backup or a moment, in place or as a new tenant
    Restore {
        #[command(flatten)]
        which: Which,
        /// Go back to this moment, such as 2026-03-01T14:04:00Z or `10m ago`, through the cluster's archive
        #[arg(long, value_name = "TIME", conflicts_with = "backup")]
        at: Option<String>,
        /// Read the tenant from a provider's point-in-time copy of its cluster; `-` reads the URL from standard input
        #[arg(long, value_name = "URL", conflicts_with = "backup")]
        from_server: Option<Secret>,
        /// Make a new tenant, and leave this one as it is
        #[arg(long = "as", value_name = "NEW_SLUG")]
        new_slug: Option<String>,
        #[command(flatten)]
        destination: RestoreFlags,
        #[command(flatten)]
        rows: RowFlags,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// Show or change when backups are taken, and how many are kept
    Schedule {
        /// For this tenant alone, instead of the fleet
        #[arg(long, value_name = "SLUG")]
        tenant: Option<String>,
        #[command(flatten)]
        change: PolicyChangeFlags,
    },
    /// Show when each tenant was last backed up and proved restorable, and its window; fail if a backup or an archive is not in order
    Status,
}

#[derive(clap::Args)]
pub struct Which {
    slug: String,
    /// Its id [default: the newest]
    #[arg(long, value_name = "ID")]
    backup: Option<BackupId>,
}

flags! {
    pub struct PolicyChangeFlags for PolicyChange {
        /// Five fields, or six with seconds first; or `off`
        cron: Option<String>,
        /// The schedule's time zone, such as Europe/Riga
        #[arg(long, alias = "timezone", value_name = "ZONE")]
        time_zone: Option<String>,
        /// Keep every backup of the last N hours
        #[arg(long, value_name = "N")]
        keep_hours: Option<u32>,
        /// Keep the last backup of each of the last N days that have one
        #[arg(long, value_name = "N")]
        keep_daily: Option<u32>,
        /// The same for weeks
        #[arg(long, value_name = "N")]
        keep_weekly: Option<u32>,
        /// The same for months
        #[arg(long, value_name = "N")]
        keep_monthly: Option<u32>,
        /// Drop the tenant's own policy, or for the fleet go back to the default, before any other change
        #[arg(long)]
        reset: bool,
    }
}

flags! {
    pub struct RestoreFlags for Destination {
        /// Where to put it [default: where the tenant is]
        #[arg(long, value_name = "NAME")]
        cluster: Option<String>,
        /// `database` or `schema` [default: as the tenant is]
        #[arg(long, value_name = "MODE")]
        isolation: Option<Isolation>,
        /// Leave the copy at its own version, for data that a later migration fails on
        #[arg(long)]
        no_migrate: bool,
        ..Destination::default()
    }
}

pub async fn run(command: Command, client: &Client, output: &Output) -> Result<(), Failure> {
    let (request, doing) = match command {
        Command::Create { slug } => (client.post(&["tenants", &slug, "backups"], &json!({})), "Backing up"),
        Command::Verify { which, at: Some(at) } => return archive::verify(&which.slug, at, client, output).await,
        Command::Verify { which: Which { slug, backup }, at: None } => {
            (client.post(&["tenants", &slug, "verify"], &json!({ "backup": backup })), "Verifying")
        }
        Command::List { slug } => {
            output.show(&client.data::<Vec<Backup>>(client.get(&["tenants", &slug, "backups"])).await?[..], list);
            return Ok(());
        }
        Command::Restore {
            which: Which { slug, backup },
            at,
            mut from_server,
            new_slug,
            destination,
            rows,
            confirmation,
        } => {
            from_server.as_mut().map(read_if_dash).transpose()?;
            if rows.missing_rows {
                let wish = RowRestore { backup, at, from_server, tables: rows.tables, dry_run: rows.dry_run };
                return missing_rows::run(&slug, wish, &confirmation, client, output).await;
            }
            let in_place = new_slug.is_none();
            if in_place {
                let source = match (&from_server, &at) {
                    (Some(_), _) => "that server",
                    (None, Some(at)) => at,
                    (None, None) => "its backup",
                };
                confirmation.ask(&format!("give {slug} the data of {source}, in place of any that it has"), &slug)?;
            }
            let request = client.post(
                &["tenants", &slug, "restore"],
                &Destination { backup, at, from_server, new_slug, ..destination.into() },
            );
            show_when_done(request, client, output).await?;
            return if in_place { tell_of_replaced(&slug, client).await } else { Ok(()) };
        }
        Command::Schedule { tenant, change } => return schedule(tenant, &change.into(), client, output).await,
        Command::Status => return status(client, output).await,
    };
    let spinner = progress(doing, None);
    let backup: Backup = client.job_output(request).await?;
    drop(spinner);
    if let Some(missing) = backup.missing_files.filter(|missing| *missing > 0) {
        let message = format!("the backup lacks {}, for which the store had no content", counted(missing, "file"));
        tell("warning", message, Some("`tenantry job show` has the names, for the job that made it"));
    }
    output.show(&backup, |backup| list(std::slice::from_ref(backup)));
    Ok(())
}

/// Names the backup of what a restore in place has replaced, or says why there is none yet.
async fn tell_of_replaced(tenant: &str, client: &Client) -> Result<(), Failure> {
    let Tenant { slug, .. } = client.data(client.get(&["tenants", tenant])).await?;
    let restore = last_job("restore-tenant", &slug, client).await?.map(|job| job.created_at);
    // A purged tenant had no storage to replace, so such a job would be that of an earlier restore.
    let retiring = last_job("retire-storage", &slug, client).await?.filter(|job| Some(job.created_at) >= restore);
    let Some(Job { id, .. }) = retiring else { return Ok(()) };
    let spinner = progress("Restored. Backing up what was replaced", None);
    let job = client.wait_for_job(id).await?;
    drop(spinner);
    if let Some(backup) = job.output.as_ref().and_then(|backup| backup["id"].as_str()) {
        let help = format!("to undo the restore, run `tenantry backup restore {slug} --backup {backup}`");
        tell("note", format_args!("what was replaced is in the backup {backup}"), Some(&help));
    }
    if let Some(cause) = job.error.or(job.trouble) {
        let help = format!("remove the cause, and run `tenantry job retry {id}`");
        let state = if job.output.is_some() { "cannot be dropped" } else { "is not backed up" };
        tell("warning", format_args!("the replaced storage is kept, because it {state} yet: {cause}"), Some(&help));
    }
    Ok(())
}

async fn last_job(kind: &str, slug: &str, client: &Client) -> Result<Option<Job>, Failure> {
    Ok(client.list(&["jobs"], &[("kind", kind), ("tenant", slug)], Some(1)).await?.pop())
}

fn list(backups: &[Backup]) -> String {
    let row = |backup: &Backup| {
        let bytes = |count: i64| indicatif::DecimalBytes(count.cast_unsigned()).to_string();
        let files = backup.file_bytes.map(|count| format!(" + {} of files", bytes(count)));
        let size = bytes(backup.size.unwrap_or(0)) + &files.unwrap_or_default();
        let verified = if backup.verify_error.is_some() {
            "FAILED".to_owned()
        } else {
            proof(backup.verified_at, backup.verify_milliseconds)
        };
        [word(&backup.id), time(backup.created_at), word(&backup.reason), word(&backup.version), size, verified]
    };
    match backups {
        [] => "No backups. Make one with `tenantry backup create SLUG`.".into(),
        _ => table(["ID", "TAKEN", "REASON", "VERSION", "SIZE", "VERIFIED"], backups.iter().map(row)),
    }
}

async fn schedule(
    tenant: Option<String>,
    change: &PolicyChange,
    client: &Client,
    output: &Output,
) -> Result<(), Failure> {
    let request = match *change == PolicyChange::default() {
        true => client.get(&["backup-policy"]),
        false => client.request(Method::PATCH, &["backup-policy"]).json(change),
    };
    let view: PolicyView = client.data(request.query(&[("tenant", tenant)])).await?;
    if !view.has_store {
        tell("warning", "there is no backup store, so nothing is backed up", Some("set TENANTRY_BACKUP_URL"));
    }
    output.show(&view, |PolicyView { policy, next_at, .. }| {
        let kept = format!(
            "all for {} hours, then {} daily, {} weekly and {} monthly",
            policy.keep_hours, policy.keep_daily, policy.keep_weekly, policy.keep_monthly
        );
        let schedule =
            policy.cron.as_ref().map_or_else(|| "off".to_owned(), |cron| format!("{cron} ({})", policy.time_zone));
        fields([("schedule", schedule), ("next", time(*next_at)), ("kept", kept)])
    });
    Ok(())
}

pub async fn recover(confirmation: &Confirmation, client: &Client, output: &Output) -> Result<(), Failure> {
    confirmation
        .ask("take the backup store over from the catalog that owns it, and rebuild its tenants here", "recover")?;
    let spinner = progress("Recovering", None);
    let recovery: Recovery = client.job_output(client.post(&["recovery"], &json!({}))).await?;
    drop(spinner);
    recovery.warnings.iter().for_each(|warning| tell("warning", warning, None));
    output.show(&recovery, |recovery| format!("Recovered {}.", counted(recovery.recovered.len(), "tenant")));
    match recovery.failed.len() {
        0 => Ok(()),
        failed => Err(Failure::new("not_recovered", format!("{} did not come back:\n{}", counted(failed, "tenant"), recovery.failed.join("\n")))
            .help("remove the cause and run `tenantry recover` again, or `tenantry backup restore SLUG --backup ID` with an older backup")),
    }
}
