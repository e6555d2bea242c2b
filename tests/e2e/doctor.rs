use serde_json::Value;

use crate::harness::*;

/// The messages with this verdict. Each must come with its fix.
fn found(checks: &Value, verdict: &str) -> String {
    let checks = checks.as_array().unwrap().iter().filter(|check| check["verdict"] == verdict);
    checks.map(|check| format!("{}: {}\n", check["message"], check["fix"].as_str().unwrap())).collect()
}

#[tokio::test]
async fn what_is_not_set_up_is_a_warning_and_what_is_broken_is_a_fault() {
    let world = Setup::default().empty().await;
    let warnings = found(&world.json("doctor").await, "warning");
    for words in ["TENANTRY_BACKUP_URL", "no release", "BYPASSRLS", "fsync is off"] {
        assert!(warnings.contains(words), "{warnings}");
    }

    let parent = tempfile::tempdir().unwrap();
    let store = parent.path().join("store");
    let world = Setup::default().with_store(&store).with_tenants().await;
    let warnings = found(&world.json("doctor").await, "warning");
    assert!(!warnings.contains("no schedule") && !warnings.contains("tn_"), "{warnings}");
    world.json("backup schedule off").await;
    let warnings = found(&world.json("doctor").await, "warning");
    assert!(warnings.contains("no schedule"), "{warnings}");
    assert_eq!(files_in(&store.join("probes")), Vec::<std::path::PathBuf>::new());

    let (stray, acme) = (format!("tn_{}", "0".repeat(32)), world.sql("acme", "SELECT current_database()").await);
    world.postgres.execute("postgres", &format!("CREATE DATABASE {stray}")).await;
    let traces = format!(
        "CREATE ROLE visitor IN ROLE {acme}_app; SELECT pg_create_physical_replication_slot('forgotten', true)"
    );
    world.postgres.execute("postgres", &traces).await;
    let warnings = found(&world.json("doctor").await, "warning");
    for words in [&stray, "_app FROM visitor", "slot forgotten"] {
        assert!(warnings.contains(words), "{warnings}");
    }

    let mut other = Postgres::start(15, &[]).await;
    world.json(&format!("cluster add other {}", other.url(Admin::Plain, "postgres"))).await;
    other.stop();
    world.postgres.execute("postgres", &format!("DROP DATABASE {acme} WITH (FORCE)")).await;
    world.postgres.execute("postgres", "ALTER ROLE plain NOCREATEDB").await;
    std::fs::rename(&store, parent.path().join("elsewhere")).unwrap();
    std::fs::write(&store, "").unwrap();
    let faults =
        ["cluster other: cannot reach", "is gone: acme", "lacks CREATEDB", "the main store does not work", "4 faults"];
    assert_eq!(found(&world.run("doctor").await.refused(&faults).json(), "fault").lines().count(), 4);
}

#[tokio::test]
async fn an_admin_that_may_not_change_its_roles_is_a_fault_with_a_fix_that_works() {
    let world = Setup::on(18, Admin::Plain).with_tenants().await;
    let role = world.sql("acme", "SELECT current_user").await;
    world.postgres.execute("postgres", &format!("REVOKE ADMIN OPTION FOR {role} FROM plain CASCADE")).await;
    let fault = found(&world.run("doctor").await.refused(&["ADMIN OPTION on 1 of"]).json(), "fault");
    let query = &fault[fault.find("SELECT").unwrap()..fault.find('\\').unwrap()];
    let grants = world.postgres.value(&format!("SELECT string_agg(one, ';') FROM ({query}) AS all_ (one)")).await;
    world.postgres.execute("postgres", &grants).await;
    world.script("doctor\ntenant suspend acme").await;
}
