//! Several lines of migrations in the same tenants.

use super::*;

const INVOICES: &str = "CREATE TABLE invoices (id int PRIMARY KEY, note_id bigint REFERENCES notes)";

fn write(world: &World, line: &str, file: &str, sql: &str) {
    let folder = world.home.path().join(line);
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::write(folder.join(file), sql).unwrap();
}

async fn migrate(world: &World, line: &str, flags: &str) -> Ran {
    world.run(&format!("migrate {line} --line {line} {flags}")).await
}

/// The default line's version, and the others'.
async fn versions(world: &World, slug: &str) -> Value {
    let tenant = world.json(&format!("tenant show {slug}")).await;
    json!([tenant["version"], tenant["lines"]])
}

on_both_versions!(two_lines_are_released_in_turn_and_one_copy_covers_both);
async fn two_lines_are_released_in_turn_and_one_copy_covers_both(setup: Setup) {
    let store = tempfile::tempdir().unwrap();
    let world = setup.with_store(store.path()).with_tenants().await;
    write(&world, "billing", "V1__invoices.sql", INVOICES);
    write(&world, "billing", "R__totals.sql", "CREATE OR REPLACE VIEW totals AS SELECT count(*) FROM invoices");
    assert_eq!(migrate(&world, "billing", "").await.ok().counts(), (2, 0));
    assert_eq!(world.run("migrate billing --line Billing").await.ok().counts(), (0, 0));
    assert_eq!(world.run("migrate migrations --line default").await.ok().counts(), (0, 0));
    world.run("migrate billing --line ../x").await.refused(&["a line's name"]);
    world.sql("acme", "INSERT INTO invoices VALUES (7)").await;
    let backup = world.back_up("acme").await;

    let tool = Tool::new(&world, "stats");
    tool.write("1.sql", COUNTERS);
    assert_eq!(tool.migrate(&world, "--line stats").await.ok().counts(), (2, 0));
    world.write("V2__title.sql", "ALTER TABLE notes ADD title text");
    assert_eq!(world.migrate("").await.ok().counts(), (2, 0));
    write(&world, "billing", "V2__total.sql", "ALTER TABLE invoices ADD total int DEFAULT 3");
    assert_eq!(migrate(&world, "billing", "--rehearse").await.ok().counts(), (2, 0));
    assert_eq!(migrate(&world, "billing", "").await.ok().counts(), (2, 0));

    // The restore runs the files of both folders, and leaves the command's line behind.
    world.json(&format!("backup restore acme --backup {backup} --as old --isolation schema --yes")).await;
    assert_eq!(versions(&world, "old").await, json!(["2", { "billing": "2" }]));
    assert_eq!((behind(&world).await.as_str(), world.json("drift").await), ("old", json!([])));
    assert_eq!(world.migrate("").await.ok().counts(), (0, 0));
    assert_eq!(tool.migrate(&world, "--line stats").await.ok().counts(), (1, 0));

    world.create("initech", "database").await;
    world.create("umbrella", "schema").await;
    world.json("tenant clone old twin --isolation database").await;
    for slug in ["acme", "globex", "old", "twin", "initech", "umbrella"] {
        assert_eq!(versions(&world, slug).await, json!(["2", { "billing": "2", "stats": "command-1" }]), "{slug}");
        world.sql(slug, "SELECT title, total, count FROM notes, invoices, counters; TABLE totals").await;
    }
    assert_eq!(world.sql("twin", "SELECT total FROM invoices WHERE id = 7").await, "3");
    assert_clean(&world).await;
    let status = world.json("status").await;
    assert_eq!(
        (&status["lines"][0]["name"], &status["lines"][0]["versions"][0]["tenants"]),
        (&json!("billing"), &json!(6))
    );
}

#[tokio::test]
async fn a_tenant_that_fails_in_one_line_goes_on_in_the_other() {
    let world = Setup::default().with_tenants().await;
    world.sql("globex", "INSERT INTO notes DEFAULT VALUES").await;
    world.write("V2__title.sql", "ALTER TABLE notes ADD title text");
    world.write("V3__required.sql", "ALTER TABLE notes ALTER body SET NOT NULL");
    assert_eq!(world.migrate("").await.refused(&["V3__required.sql"]).counts(), (1, 1));
    write(&world, "billing", "V1__invoices.sql", INVOICES);
    assert_eq!(migrate(&world, "billing", "").await.ok().counts(), (2, 0));
    assert_eq!(versions(&world, "globex").await, json!(["2", { "billing": "1" }]));
    assert_eq!(world.json("tenant show globex").await["failure"]["file"], "V3__required.sql");
    assert_eq!((behind(&world).await.as_str(), world.json("drift").await), ("globex", json!([])));

    world.sql("globex", "DELETE FROM notes").await;
    assert_eq!(world.migrate("").await.ok().counts(), (1, 0));
    assert_eq!(world.json("status").await["failures"], json!([]));
    assert_clean(&world).await;
}

#[tokio::test]
async fn a_line_is_neither_skipped_nor_set_back_by_a_failure_in_another() {
    let world = Setup::default().with_tenants().await;
    let view = |number| format!("CREATE OR REPLACE VIEW answer AS SELECT {number} AS number");
    write(&world, "billing", "V1__invoices.sql", INVOICES);
    write(&world, "billing", "R__a.sql", &view(1));
    migrate(&world, "billing", "").await.ok();
    world.sql("globex", "INSERT INTO notes DEFAULT VALUES").await;
    write(&world, "billing", "R__a.sql", &view(2));
    write(&world, "billing", "R__b.sql", "SELECT 1 / (1 - count(*)) FROM notes");
    migrate(&world, "billing", "").await.refused(&["R__b.sql"]);
    world.write("V2__title.sql", "ALTER TABLE notes ADD title text");
    assert_eq!(world.migrate("").await.ok().counts(), (2, 0));
    assert_eq!(world.sql("globex", "TABLE answer").await, "2");

    // The undeletion stops at billing's file, before the other line's.
    world.json("tenant delete globex --yes").await;
    write(&world, "billing", "V2__required.sql", "ALTER TABLE notes ALTER body SET NOT NULL");
    migrate(&world, "billing", "").await.ok();
    world.write("V3__more.sql", "CREATE TABLE more ()");
    world.migrate("").await.ok();
    assert_eq!(world.json("tenant undelete globex").await["version"], "2");
    assert_eq!((world.migrate("").await.ok().counts(), world.version("globex").await), ((1, 0), json!("3")));
}

#[tokio::test]
async fn a_line_is_released_while_another_is_paused_or_running() {
    let (world, tool) = start(Setup::default()).await;
    world.json("tenant set acme --label early").await;
    tool.write("2.sql", COUNT);
    assert_eq!(tool.migrate(&world, "--canary early --confirm-waves").await.ok().json()["status"], "paused");
    let other = Tool::new(&world, "billing");
    other.write("1.sql", "CREATE TABLE invoices AS SELECT 1 AS id");
    assert_eq!(other.migrate(&world, "--line billing").await.ok().counts(), (2, 0));

    // The paused release is made again, on top of the other line's. Its canary is not run again.
    tool.runs();
    tool.hold("globex");
    let meanwhile = async {
        tool.held("globex").await;
        write(&world, "audit", "V1__events.sql", "CREATE TABLE events (id int)");
        world.run("migrate audit --line audit --detach").await.ok();
        eventually("acme has it", async || versions(&world, "acme").await[1]["audit"] == "1").await;
        assert_eq!(versions(&world, "globex").await[1]["audit"], Value::Null);
        world.run("rollout show").await.refused(&["several lines"]);
        tool.release("globex");
        world.run("rollout watch --line audit").await.ok()
    };
    let (resumed, watched) = tokio::join!(tool.resume(&world, ""), meanwhile);
    assert_eq!(
        (resumed.ok().counts(), watched.counts(), tool.runs().as_str()),
        ((2, 0), (2, 0), "globex trial trial trial")
    );
    world.create("initech", "schema").await;
    for slug in ["acme", "globex", "initech"] {
        assert_eq!(versions(&world, slug).await, json!(["command-2", { "audit": "1", "billing": "command-1" }]));
        assert_eq!(
            world.sql(slug, "SELECT count + invoices.id FROM counters, invoices LEFT JOIN events ON true").await,
            "2"
        );
    }
    assert_clean(&world).await;
}

#[tokio::test]
async fn lines_that_are_released_at_once_all_arrive() {
    let (world, tool) = start(Setup::default()).await;
    world.create_fleet(6, 3).await;
    let other = Tool::new(&world, "billing");
    for round in 1..=3 {
        tool.write(&format!("2-{round}.sql"), COUNT);
        other.write(&format!("{round}.sql"), &format!("CREATE TABLE billing_{round} (id int)"));
        write(&world, "audit", &format!("V{round}__events.sql"), &format!("CREATE TABLE audit_{round} (id int)"));
        let all = tokio::join!(
            tool.migrate(&world, ""),
            other.migrate(&world, "--line billing"),
            migrate(&world, "audit", "")
        );
        assert_eq!([all.0, all.1, all.2].map(|ran| ran.ok().counts()), [(8, 0); 3]);
        assert_clean(&world).await;
    }
    world.create("initech", "database").await;
    for slug in ["acme", "globex", "initech"] {
        assert_eq!(world.sql(slug, &format!("TABLE billing_3; TABLE audit_3; {COUNTED}")).await, "3");
    }
}

#[tokio::test]
async fn a_line_that_clashes_with_one_released_since_its_trial_does_not_become_current() {
    let world = Setup::default().with_tenants().await;
    world.failpoints("rollout/back-up=hold");
    write(&world, "billing", "V1__users.sql", "CREATE TABLE users ()");
    write(&world, "audit", "V1__users.sql", "CREATE TABLE users ()");
    let let_go = async {
        let has_tried = |job: &&Value| job["step"] == 1;
        eventually("both trials", async || {
            world.jobs("kind=rollout&status=running").await.iter().filter(has_tried).count() == 2
        })
        .await;
        world.failpoints("");
    };
    let (billing, audit, ()) = tokio::join!(migrate(&world, "billing", ""), migrate(&world, "audit", ""), let_go);
    let (won, lost) = if billing.code == Some(0) { (billing, audit) } else { (audit, billing) };
    assert_eq!((won.ok().counts(), lost.refused(&["\"users\" already exists"]).counts()), ((2, 0), (0, 0)));
    world.create("initech", "schema").await;
    assert_clean(&world).await;
}

#[tokio::test]
async fn a_recovered_catalog_has_every_line_and_needs_no_command() {
    let store = tempfile::tempdir().unwrap();
    let setup = || Setup::default().with_store(store.path());
    let (old, tool) = start(setup()).await;
    old.back_up("globex").await;
    tool.write("2.sql", COUNT);
    tool.migrate(&old, "").await.ok();
    write(&old, "billing", "V1__invoices.sql", "CREATE TABLE invoices (id int)");
    migrate(&old, "billing", "").await.ok();
    old.back_up("acme").await;
    drop(old);

    let world = setup().empty().await;
    world.json("recover --yes").await;
    world.create("initech", "schema").await;
    for (slug, version) in [("acme", "command-2"), ("globex", "command-1"), ("initech", "command-2")] {
        assert_eq!(versions(&world, slug).await, json!([version, { "billing": "1" }]));
    }
    assert_eq!((behind(&world).await.as_str(), world.json("drift").await), ("globex", json!([])));
}
