//! What the catalog's audit log says, how long it is kept, and how it comes back.

use std::path::{Path, PathBuf};

use reqwest::Method;
use serde_json::json;

use crate::harness::*;

/// A digest of the entries with this action, in their order.
async fn digest(world: &World, action: &str) -> String {
    let sql = format!(
        "SELECT concat(count(*), ' ', md5(string_agg(a::text, '' ORDER BY position))) FROM audit_log a WHERE action = '{action}'"
    );
    first_value(&*world.postgres.superuser("catalog").await, &sql).await
}

fn add_entries(count: u32, action: &str, age: &str) -> String {
    format!(
        "INSERT INTO audit_log (key, at, actor, action, target, request_id, details)
         SELECT gen_random_uuid(), now() - interval '{age}', 'anonymous', '{action}', 'platform', n, jsonb_build_object('n', n + 0.10)
         FROM generate_series(1, {count}) n"
    )
}

fn segments(store: &Path) -> Vec<PathBuf> {
    files_in(&store.join("audit"))
}

#[tokio::test]
async fn an_entry_says_what_was_run_shown_or_reset() {
    let world = Setup::default().with_tenants().await;
    let details = async |action: &str| world.json(&format!("audit --action {action}")).await[0]["details"].take();
    Ran::of(world.command().args(["query", "--tenant", "acme", "SELECT count(*) FROM notes"])).await.ok();
    assert_eq!(
        details("query_fleet").await,
        json!({ "sql": "SELECT count(*) FROM notes", "tenants": 1, "slugs": ["acme"] })
    );
    let long = format!("SELECT '{}'", "€".repeat(10_000));
    world.admin(Method::POST, "/v1/queries").json(&json!({ "sql": long })).send().await.unwrap().text().await.unwrap();
    let cut = details("query_fleet").await;
    assert_eq!((text(&cut["sql"]), &cut["sql_bytes"]), (long[..16_382].to_owned(), &json!(30_009)));

    world.script("operator add ops@staff.test --power users\noperator set ops@staff.test --reset-totp").await;
    assert_eq!(
        details("update_operator").await,
        json!({ "password_set": false, "token_replaced": false, "totp_reset": true })
    );
    world.json("operator set ops@staff.test --power all --new-token").await;
    assert_eq!(
        details("update_operator").await,
        json!({ "powers": ["all"], "password_set": false, "token_replaced": true, "totp_reset": false })
    );
    world.url("acme --owner").await;
    assert_eq!(details("tenant_url").await, json!({ "login": "owner" }));
    world.script("user add a@acme.test\nuser set a@acme.test --phone +37120000001").await;
    assert_eq!(details("update_user").await["phone_set"], true);
}

#[tokio::test]
async fn the_log_is_pruned_only_on_request_and_a_recovery_brings_back_what_is_left() {
    let store = tempfile::tempdir().unwrap();
    let setup = || Setup::default().with_store(store.path()).with("TENANTRY_CATALOG_BACKUP_INTERVAL", "1d");
    let mut old = setup().start().await;
    let age_all =
        "ALTER TABLE audit_log DISABLE TRIGGER append_only; UPDATE audit_log SET at = at - interval '50 days';
                   ALTER TABLE audit_log ENABLE TRIGGER append_only";
    old.postgres.execute("catalog", age_all).await;
    old.postgres.execute("catalog", &add_entries(25_000, "ancient", "40 days")).await;
    // A transaction that is open during one backup is in the next.
    let late = old.postgres.superuser("catalog").await;
    late.batch_execute(&format!("BEGIN; {}", add_entries(3, "kept", "1 day"))).await.unwrap();
    old.postgres.execute("catalog", &add_entries(6000, "kept", "29 days")).await;
    old.back_up_catalog().await;
    late.batch_execute("COMMIT").await.unwrap();
    let before = segments(store.path());
    old.back_up_catalog().await;
    assert_eq!((before.len(), segments(store.path()).iter().filter(|file| !before.contains(file)).count()), (16, 1));
    let schedule = "SELECT count(*) FROM schedules WHERE name = 'prune-audit-log'";
    assert_eq!(first_value(&late, schedule).await, "0");

    let mut too_short = old.server.command();
    let refusal_of_minutes = Ran::of(too_short.env("TENANTRY_AUDIT_RETENTION", "6m")).await;
    assert!(refusal_of_minutes.stderr.contains("1d or more"), "{refusal_of_minutes:?}");
    let expired = first_value(&late, "SELECT count(*) FROM audit_log WHERE at < now() - interval '30 days'").await;
    late.batch_execute("INSERT INTO schedules VALUES ('prune-audit-log', '-infinity')").await.unwrap();
    old.server.variables.push(("TENANTRY_AUDIT_RETENTION".into(), "30d".into()));
    old.server.start().await;
    eventually("the pruning", async || digest(&old, "ancient").await == "0 ").await;
    let prunings = old.json("audit --actor tenantry --action prune_audit_log").await;
    let removed = prunings.as_array().unwrap().iter().map(|entry| entry["details"]["removed"].as_u64().unwrap());
    assert_eq!(removed.sum::<u64>().to_string(), expired);
    assert!(refusal(&late, "DELETE FROM audit_log").await.contains("append-only"));
    old.json("role set Last notes.*").await;
    old.back_up_catalog().await;
    assert_eq!(segments(store.path()).len(), 4);

    let new = setup().empty().await;
    new.failpoints("recover/*=twice");
    assert_eq!(new.json("recover --yes").await["warnings"], json!([]));
    assert!(digest(&new, "kept").await.starts_with("6003 "));
    for action in ["kept", "ancient", "prune_audit_log", "set_role"] {
        assert_eq!(digest(&new, action).await, digest(&old, action).await, "{action}");
    }
    // The new catalog's own entries follow the old one's.
    let newest = new.json("audit --limit 20").await;
    let mut actions: Vec<_> = newest.as_array().unwrap().iter().map(|entry| text(&entry["action"])).collect();
    actions.retain(|action| ["recover", "add_cluster", "set_role"].contains(&action.as_str()));
    actions.dedup();
    assert_eq!(actions, ["recover", "add_cluster", "set_role"]);

    new.back_up_catalog().await;
    std::fs::write(&segments(store.path())[1], "damaged").unwrap();
    let third = setup().empty().await;
    assert!(third.run("recover --yes").await.ok().stderr.contains("entries of the audit log are lost"));
    assert!(digest(&third, "kept").await.starts_with("4003 "));
    assert_eq!(third.json("audit --action recover").await.as_array().unwrap().len(), 2);
}
