//! Each of the catalog's tables has one module that writes it, and each state has one file that changes it.
//!
//! PostgreSQL says what a statement writes. What triggers, functions and foreign keys write on its behalf is not counted.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::{assert_none, catalog::Catalog, statements::Found};
use crate::harness::{first_value, text};

/// Tables, and the file or folder under `control-plane` that writes them.
const WRITERS: &[(&str, &str)] = &[
    ("data_keys", "catalog/src/keyring"),
    ("backup_keys", "catalog/src/database/backup_keys"),
    ("audit_log", "catalog/src/audit"),
    ("schedules", "catalog/src/schedules"),
    ("jobs", "jobs/src"),
    ("clusters", "fleet/src/clusters"),
    ("budget_leases", "fleet/src/leases"),
    ("drift_patterns", "fleet/src/drift_patterns"),
    ("leftovers", "fleet/src/leftovers"),
    ("tenant_origins masked_copies", "fleet/src/origins"),
    ("placement_history dropped_storage", "fleet/src/history"),
    ("placements hosts", "fleet/src/placements"),
    ("platform", "fleet/src/platform"),
    ("releases migration_texts", "fleet/src/releases"),
    ("servers", "fleet/src/servers"),
    ("tenants domains tenant_types", "fleet/src/tenants"),
    ("usage usage_reports", "fleet/src/usage"),
    ("accounts users operators console_sessions", "identity/src/accounts"),
    ("memberships site_access", "identity/src/members"),
    ("api_tokens", "identity/src/api_tokens"),
    ("attempts", "identity/src/attempts"),
    ("gateway_logins", "identity/src/gateway_logins"),
    ("supabase_projects", "identity/src/supabase_projects"),
    ("messages", "identity/src/messages"),
    ("permissions", "identity/src/permissions"),
    ("relationships", "identity/src/relationships"),
    ("roles", "identity/src/roles"),
    ("router_tokens", "identity/src/router_tokens"),
    ("service_tokens", "identity/src/service_tokens"),
    ("sessions", "identity/src/sessions"),
    ("shares", "identity/src/shares"),
    ("sites", "identity/src/sites"),
    ("tickets", "identity/src/tickets"),
    ("signing_keys", "identity/src/signing"),
    ("backups abandoned_backups stores erasures", "workflows/src/backups"),
    ("archives archive_chains archive_spans archive_bases", "workflows/src/backups/archives"),
    ("file_stores file_holds released_files", "workflows/src/file_stores"),
    ("moves", "workflows/src/moves"),
    ("rollouts rollout_results command_runs", "workflows/src/rollouts"),
    ("shapes", "workflows/src/storage/shapes"),
    ("split_sources split_tenants", "workflows/src/splits"),
    ("webhooks webhook_deliveries", "workflows/src/webhooks"),
];

/// A table, its column of state, and the file that sets that column and adds and removes rows.
const STATES: &[(&str, &str, &str)] =
    &[("tenants", "state", "fleet/src/tenants/state.rs"), ("placements", "purpose", "fleet/src/placements/state.rs")];

fn is_under(file: &str, path: &str) -> bool {
    let rest = file.strip_prefix(&format!("control-plane/{path}"));
    rest.is_some_and(|rest| ["", ".rs"].contains(&rest) || rest.starts_with('/'))
}

fn written_tables(plan: &Value) -> Vec<String> {
    match plan {
        Value::Array(nodes) => nodes.iter().flat_map(written_tables).collect(),
        Value::Object(node) => {
            let own = (plan["Node Type"] == "ModifyTable").then(|| text(&plan["Relation Name"]));
            own.into_iter().chain(node.values().flat_map(written_tables)).collect()
        }
        _ => Vec::new(),
    }
}

#[tokio::test]
async fn each_table_has_one_writer() {
    let catalog = Catalog::on(18).await;
    let mut files: BTreeMap<_, _> = catalog.tables().await.into_iter().map(|table| (table, BTreeSet::new())).collect();
    for statement in Found::in_control_plane().statements {
        // A statement that has no plan fails the tests in `sql.rs`.
        for table in written_tables(&catalog.plan(&statement.sql).await.unwrap_or_default()) {
            files.entry(table).or_default().insert(statement.file.clone());
        }
    }
    let mut problems = Vec::new();
    for (tables, path) in WRITERS {
        for table in tables.split(' ') {
            match files.remove(table) {
                Some(files) if files.iter().all(|file| is_under(file, path)) => {}
                Some(files) => problems.push(format!("{table} belongs to {path}, and is written by {files:#?}")),
                None => problems.push(format!("WRITERS names {table} twice, or there is no such table")),
            }
        }
    }
    problems
        .extend(files.iter().map(|(table, files)| format!("{table} is not in WRITERS, and is written by {files:#?}")));
    assert_none(&problems);
}

/// Plans every statement as a role that may do all but that.
#[tokio::test]
async fn one_file_changes_the_state_of_tenants_and_one_that_of_placements() {
    let (catalog, statements) = (Catalog::on(18).await, Found::in_control_plane().statements);
    let mut problems = Vec::new();
    for (table, state, path) in STATES {
        let others = format!(
            "SELECT string_agg(quote_ident(attname), ', ') FROM pg_attribute
             WHERE attrelid = '{table}'::regclass AND attnum > 0 AND NOT attisdropped AND attname <> '{state}'"
        );
        let others = first_value(&catalog.session, &others).await;
        let restrict = format!(
            "RESET ROLE; CREATE ROLE without_{state}; GRANT ALL ON ALL TABLES IN SCHEMA public TO without_{state};
             REVOKE INSERT, UPDATE, DELETE ON {table} FROM without_{state};
             GRANT UPDATE ({others}) ON {table} TO without_{state}; SET ROLE without_{state}"
        );
        catalog.session.batch_execute(&restrict).await.unwrap();
        let mut allowed = 0;
        for statement in &statements {
            match catalog.plan(&statement.sql).await {
                Err(error) if error != format!("permission denied for table {table}") => {}
                Err(_) if is_under(&statement.file, path) => allowed += 1,
                Err(_) => problems.push(format!(
                    "{}:{}: only {path} may set {table}.{state}, or add or remove rows",
                    statement.file, statement.line
                )),
                Ok(_) => {}
            }
        }
        if allowed == 0 {
            problems.push(format!("nothing in {path} changes {table}.{state}"));
        }
    }
    assert_none(&problems);
}
