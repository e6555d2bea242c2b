//! What is wrong with an archive. `backup status`, `doctor` and the console all say this.

use tenantry_api_types::{
    archives::{Archive, ArchiveProblem, Window},
    words::time,
};

/// Well above a takeover of the stream, and a slow write to the store.
const MAX_LAG_SECONDS: i64 = 60;

/// Faults first. An archive that is turned off has none.
pub(super) fn of(archive: &Archive) -> Vec<ArchiveProblem> {
    let Some(lag) = archive.lag_seconds.filter(|_| archive.archiving) else { return Vec::new() };
    let name = &archive.name;
    let mut found = Vec::new();
    let mut note = |is_fault, message, fix: &str| found.push(ArchiveProblem { is_fault, message, fix: fix.to_owned() });

    if let Some(trouble) = &archive.trouble {
        note(true, format!("its WAL is not being stored: {trouble}"), "remove the cause; it then catches up by itself");
    } else if lag > MAX_LAG_SECONDS && archive.streamed_by.is_none() {
        note(true, format!("no server streams it, and it is {lag} s behind"), "start a server that reaches its store");
    } else if lag > MAX_LAG_SECONDS {
        note(
            true,
            format!("it is {lag} s behind"),
            "the cluster writes faster than the store takes it: check the network and the store",
        );
    }
    let base_fix = "`tenantry job list --kind base-backup` has the attempts; one is made each minute";
    if let Some(error) = &archive.base_error {
        note(true, format!("its base backup fails: {error}"), base_fix);
    } else if archive.base_is_overdue {
        note(true, "its base backup is overdue".to_owned(), base_fix);
    }
    if let Some(error) = &archive.trial_error {
        let slug = archive.tried_tenant.as_deref().unwrap_or("SLUG");
        let fix = format!("remove the cause, and run `tenantry backup verify {slug} --at '0s ago'`");
        note(true, format!("its trial restore failed: {error}"), &fix);
    }

    if archive.slot_is_given_up {
        let message = format!("its slot passed its limit at {}, and was given up", time(archive.slot_given_up_at));
        note(
            false,
            message,
            &format!("to outlast a longer outage, run `tenantry cluster archive {name} --slot-limit SIZE`"),
        );
    }
    if archive.windows.len() > 1 || archive.gap_cause.is_some() {
        let cause = archive.gap_cause.as_ref().map(|cause| format!(", because {cause}")).unwrap_or_default();
        let rest =
            if archive.windows.is_empty() { "nothing yet".to_owned() } else { Window::describe(&archive.windows) };
        note(
            false,
            format!("its window has a gap{cause}; it covers {rest}"),
            "a new base backup ends a gap by itself; for a moment inside it, restore a backup",
        );
    }
    if archive.slot_is_temporary {
        let message = "its slot lasts only while a server is connected, so a restart may leave a gap";
        note(false, message.to_owned(), "set max_slot_wal_keep_size on the cluster, such as to 4GB");
    }
    found
}
