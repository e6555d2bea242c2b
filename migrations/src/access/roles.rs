//! Which of the roles that a folder names is its application's.

use std::collections::BTreeSet;

use super::{
    change::{Change, Privilege, Scope},
    names::Kind,
};

pub(super) const PUBLIC: &str = "public";

/// Roles that run migrations or bypass row-level security, on PostgreSQL and on hosted platforms.
const ADMINS: &[&str] = &[
    "current_user",
    "current_role",
    "session_user",
    "postgres",
    "service_role",
    "authenticator",
    "dashboard_user",
    "rds_superuser",
    "azure_pg_admin",
    "cloudsqlsuperuser",
    "neon_superuser",
];

fn is_admin(role: &str) -> bool {
    ADMINS.contains(&role) || role.starts_with("pg_") || role.starts_with("supabase_")
}

/// What the files so far say about each role.
#[derive(Default)]
pub(super) struct Roles {
    pub owners: BTreeSet<String>,
    declared: BTreeSet<String>,
    mentioned: BTreeSet<String>,
    writers: BTreeSet<String>,
    executors: BTreeSet<String>,
    readers: BTreeSet<String>,
}

/// The roles that the login stands for.
#[derive(Default)]
pub(super) struct Application {
    pub roles: BTreeSet<String>,
    /// The folder declares them. Otherwise they are candidates, and any one may be the application's.
    pub is_declared: bool,
    /// Those of them that have been granted more than reading.
    pub active: BTreeSet<String>,
}

impl Roles {
    pub(super) fn is_owner(&self, role: &str) -> bool {
        self.owners.contains(role) || is_admin(role)
    }

    /// The last declaration holds.
    pub(super) fn declare(&mut self, lists: Vec<&str>) {
        let name = |role: &str| match role.trim().strip_prefix('"') {
            Some(quoted) => quoted.trim_end_matches('"').to_owned(),
            None => role.trim().to_ascii_lowercase(),
        };
        if let Some(list) = lists.last() {
            self.declared = list.split(',').map(name).filter(|role| !role.is_empty()).collect();
        }
    }

    pub(super) fn mention(&mut self, roles: &[String]) {
        self.mentioned.extend(roles.iter().filter(|role| *role != PUBLIC && !is_admin(role)).cloned());
    }

    pub(super) fn notice(&mut self, change: &Change) {
        let is_on = |wanted: fn(Kind) -> bool| match &change.on {
            Scope::Named(names) => names.iter().any(|name| wanted(name.kind)),
            Scope::Present(kinds, _) | Scope::Future(kinds, _) => kinds.iter().copied().any(wanted),
            Scope::Other => false,
        };
        if change.privileges.is_empty() || !is_on(|_| true) {
            return;
        }
        self.mention(&change.roles);
        let writes = |(privilege, _): &(Privilege, _)| (Privilege::Insert..=Privilege::Delete).contains(privilege);
        let set = match (is_on(|kind| kind == Kind::Table), is_on(Kind::is_routine)) {
            _ if !change.grants => return,
            (true, _) if change.privileges.iter().any(writes) => &mut self.writers,
            (true, _) => &mut self.readers,
            (_, true) => &mut self.executors,
            _ => return,
        };
        set.extend(change.roles.iter().cloned());
    }

    pub(super) fn application(&self) -> Application {
        let (writes, executes) = (|role: &str| self.writers.contains(role), |role: &str| self.executors.contains(role));
        let only_reads = |role: &str| self.readers.contains(role) && !writes(role) && !executes(role);
        let is_plain = |role: &str| !self.owners.contains(role) && role != "anon";
        let has_writer = self.mentioned.iter().any(|role| is_plain(role) && writes(role));
        // The first test that some role passes decides. Beside a writer, a role that is only revoked from still counts.
        let tests: [&dyn Fn(&str) -> bool; 5] = [
            &|role| role == "authenticated",
            &|role| is_plain(role) && !only_reads(role) && (writes(role) || !(has_writer && executes(role))),
            &|role| !only_reads(role) && role != "anon",
            &|role| role != "anon",
            &|_| true,
        ];
        let passing = |test: &dyn Fn(&str) -> bool| self.mentioned.iter().filter(|role| test(role)).cloned().collect();
        let mut choices = std::iter::once(self.declared.clone()).chain(tests.into_iter().map(passing));
        let roles: BTreeSet<_> = choices.find(|roles| !roles.is_empty()).unwrap_or_default();
        Application {
            active: &roles & &(&self.writers | &self.executors),
            is_declared: !self.declared.is_empty(),
            roles,
        }
    }
}
