//! `backup status`: each tenant's last backup and window, and each cluster's archive.

use tenantry_api_types::{
    archives::{Archive, Window},
    backups::BackupStatus,
    words::{some_of, time, word},
};

use crate::{
    client::Client,
    output::{Failure, Output, table},
};

pub fn proof(verified_at: Option<chrono::DateTime<chrono::Utc>>, milliseconds: Option<i64>) -> String {
    verified_at
        .map(|at| format!("{}, in {:.1} s", time(at), milliseconds.unwrap_or(0) as f64 / 1000.0))
        .unwrap_or_default()
}

fn tenant_table(tenants: &[BackupStatus]) -> String {
    let row = |tenant: &BackupStatus| {
        let state = match (&tenant.verify_error, tenant.overdue) {
            (Some(error), _) => format!("FAILED: {error}"),
            (None, true) => "OVERDUE".to_owned(),
            (None, false) => if tenant.last_backup_at.is_some() { "ok" } else { "not due yet" }.to_owned(),
        };
        [word(&tenant.slug), time(tenant.last_backup_at), proof(tenant.verified_at, tenant.verify_milliseconds), state]
    };
    if tenants.iter().all(|tenant| tenant.windows.is_empty()) {
        return table(["SLUG", "LAST BACKUP", "LAST PROVED", "STATE"], tenants.iter().map(row));
    }
    let with_window = |tenant: &BackupStatus| {
        let [slug, last, proved, state] = row(tenant);
        [slug, last, proved, Window::describe(&tenant.windows), state]
    };
    table(["SLUG", "LAST BACKUP", "LAST PROVED", "WINDOW", "STATE"], tenants.iter().map(with_window))
}

fn archive_table(archives: &[Archive]) -> String {
    let row = |archive: &Archive| {
        let state = match (archive.fault(), archive.problems.first()) {
            (Some(fault), _) => format!("FAILED: {fault}"),
            (None, Some(warning)) => format!("warning: {}", warning.message),
            (None, None) => if archive.archiving { "ok" } else { "off" }.to_owned(),
        };
        let proved = proof(archive.tried_at.filter(|_| archive.trial_error.is_none()), archive.trial_milliseconds);
        [word(&archive.name), time(archive.last_base_at), proved, Window::describe(&archive.windows), state]
    };
    table(["ARCHIVE", "LAST BASE BACKUP", "LAST PROVED", "WINDOW", "STATE"], archives.iter().map(row))
}

pub async fn status(client: &Client, output: &Output) -> Result<(), Failure> {
    let tenants: Vec<BackupStatus> = client.data(client.get(&["backup-status"])).await?;
    let archives: Vec<Archive> = client.data(client.get(&["archives"])).await?;
    output.show(&tenants, |tenants| match &archives[..] {
        [] => tenant_table(tenants),
        archives => format!("{}\n\n{}", tenant_table(tenants), archive_table(archives)),
    });
    let fault =
        |archive: &Archive| Some(format!("the archive of {} is not in order: {}", archive.name, archive.fault()?));
    let mut faults: Vec<_> = archives.iter().filter_map(fault).collect();
    let bad: Vec<_> = tenants.iter().filter(|tenant| tenant.is_troubled()).map(|tenant| tenant.slug.as_str()).collect();
    match bad.len() {
        0 if faults.is_empty() => Ok(()),
        0 => Err(Failure::new("archive_failing", faults.join("\n")).help("`tenantry doctor` says what to do")),
        total => {
            faults.insert(0, format!("overdue, or the last backup does not restore: {}", some_of(bad, total)));
            Err(Failure::new("overdue", faults.join("\n")).help("`tenantry job list --status failed` has the causes"))
        }
    }
}
