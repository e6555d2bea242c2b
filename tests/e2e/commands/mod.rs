//! `migrate --command`, with a tool that is written here. `frameworks.rs` has the real ones.

mod crashes;
mod lines;
pub mod tool;

use serde_json::{Value, json};
use tool::Tool;

use crate::harness::*;

const COUNTERS: &str =
    "CREATE TABLE counters (id serial PRIMARY KEY, count int NOT NULL, since timestamptz DEFAULT now());
                        INSERT INTO counters (count) VALUES (0);";
/// Running it twice shows.
const COUNT: &str = "UPDATE counters SET count = count + 1";
const COUNTED: &str = "SELECT count FROM counters";

/// The database tenant `acme` and the schema tenant `globex`, on a release of one command.
async fn start(setup: Setup) -> (World, Tool) {
    let world = setup.empty().await;
    let tool = Tool::new(&world, "tool");
    tool.write("1.sql", COUNTERS);
    assert_eq!(tool.migrate(&world, "").await.ok().json()["version"], "command-1");
    world.create_both().await;
    assert_eq!(tool.runs(), "trial trial trial");
    (world, tool)
}

async fn behind(world: &World) -> String {
    let tenants = world.json("tenant list").await;
    let behind = tenants.as_array().unwrap().iter().filter(|tenant| tenant["behind"] == true);
    behind.map(|tenant| text(&tenant["slug"])).collect::<Vec<_>>().join(" ")
}

async fn assert_clean(world: &World) {
    assert_eq!((behind(world).await.as_str(), world.json("drift").await), ("", json!([])));
    assert_eq!(world.postgres.value(r"SELECT count(*) FROM pg_roles WHERE rolname LIKE '%\_command'").await, "0");
}

on_every_cluster!(a_command_makes_a_release_and_then_runs_for_each_tenant);
async fn a_command_makes_a_release_and_then_runs_for_each_tenant(setup: Setup) {
    let (world, tool) = start(setup).await;
    let idle = tool.migrate(&world, "").await.ok();
    assert_eq!((idle.counts(), tool.runs().as_str(), idle.stderr.as_str()), ((0, 0), "trial", ""));

    world.sql("acme", "UPDATE counters SET count = 10").await;
    world.json("tenant suspend globex").await;
    tool.write("2.sql", &format!("{COUNT}; CREATE TABLE later (id serial); GRANT ALL ON later TO PUBLIC"));
    let plan = tool.migrate(&world, "--dry-run").await.ok().json();
    assert_eq!(
        (&plan["version"], &plan["total"], tool.runs().as_str()),
        (&json!("command-2"), &json!(2), "trial trial trial")
    );
    assert_eq!(world.version("acme").await, "command-1");
    assert_eq!(tool.migrate(&world, "").await.ok().counts(), (2, 0));
    assert_eq!(tool.runs(), "acme globex trial trial trial");
    assert_eq!(world.json("tenant resume globex").await["version"], "command-2");

    world.create("initech", "database").await;
    world.create("umbrella", "schema").await;
    for (slug, count) in [("acme", "11"), ("globex", "1"), ("initech", "1"), ("umbrella", "1")] {
        assert_eq!(world.sql(slug, COUNTED).await, count);
        assert_eq!(world.sql(slug, "INSERT INTO counters (count) VALUES (5) RETURNING id").await, "2");
        assert_eq!(world.sql(slug, "INSERT INTO later DEFAULT VALUES RETURNING id").await, "1");
        assert_eq!(world.sql(slug, "SELECT has_table_privilege('public', 'later', 'SELECT')").await, "f");
    }
    assert_eq!(tool.runs(), "");
    assert_clean(&world).await;
}

#[tokio::test]
async fn what_new_tenants_could_not_share_is_refused_in_the_trial() {
    let (world, tool) = start(Setup::default()).await;
    for (sql, words) in [
        ("CREATE TABLE keys AS SELECT 1 AS id, md5(random()::text) AS secret", "the values of keys.secret"),
        ("\\getenv slug TENANT_SLUG\nCREATE TABLE sites AS SELECT :'slug' AS name", "the values of sites.name"),
        ("SELECT format('CREATE TABLE t (key text DEFAULT %L)', random()) \\gexec", "`CREATE TABLE public.t`"),
        ("CREATE TABLE homes AS SELECT current_schema::text AS name", "in a schema tenant, the values of homes.name"),
        ("CREATE TABLE public.named ()", "in a schema tenant, the command failed"),
        ("DROP TABLE refinery_schema_history", "has dropped or changed refinery_schema_history"),
        ("SELECT 1 / 0", "division by zero"),
    ] {
        tool.write("2.sql", sql);
        tool.migrate(&world, "").await.refused(&[words, "no tenant was changed"]);
        assert!(!tool.runs().contains("acme"));
    }
    assert_eq!(world.json("status").await["version"], "command-1");
    assert_clean(&world).await;
}

#[tokio::test]
async fn a_command_that_does_not_do_what_the_release_did_is_not_believed() {
    let (world, tool) = start(Setup::default()).await;
    world.json("tenant pin acme").await;
    tool.write("2.sql", COUNT);
    assert_eq!(tool.migrate(&world, "").await.ok().json()["pinned"], 1);
    assert_eq!(behind(&world).await, "acme");
    world.json("tenant unpin acme").await;

    // An older checkout exits with 0.
    tool.remove("2.sql");
    assert_eq!(tool.migrate(&world, "").await.refused(&["lacks 2.sql in tool_migrations"]).counts(), (0, 1));
    assert_eq!(behind(&world).await, "acme");
    world.run("drift").await.refused(&["acme was not checked"]);
    tool.write("2.sql", COUNT);
    assert_eq!(tool.migrate(&world, "").await.ok().counts(), (1, 0));
    assert_clean(&world).await;
}

#[tokio::test]
async fn a_failure_keeps_the_output_and_no_secret() {
    let (world, _) = start(Setup::default()).await;
    let command = r#"echo first; echo "$DATABASE_URL [$TENANTRY_TOKEN]"; head -c 300000 /dev/zero | tr '\0' x; echo last; exit 3"#;
    let migrate = async |command| Ran::of(world.command().args(["migrate", "--command", command])).await;
    let failed = migrate(command).await.refused(&["exit status: 3", "first", "last", "_command:…@", "[]"]);
    assert!(failed.stderr.len() < 9000);
    migrate("no-such-program").await.refused(&["exit status: 127", "not found"]);
    assert_eq!(migrate(" ").await.code, Some(2));
    let idle = Ran::of(world.command().args(["migrate", "--line", "other", "--command", "true"])).await.ok();
    assert!(idle.stderr.contains("check that it connects to DATABASE_URL"), "{idle:?}");
    assert!(!world.server.log().contains("postgresql://"));
}

#[tokio::test]
async fn canaries_waves_and_backups_hold_for_a_command() {
    let store = tempfile::tempdir().unwrap();
    let (world, tool) = start(Setup::default().with_store(store.path())).await;
    world.create("initech", "schema").await;
    world.json("tenant set acme --label early").await;
    world.json("tenant set initech --label early").await;
    world.sql("initech", "UPDATE counters SET count = -1").await;
    tool.write("2.sql", "ALTER TABLE counters ADD CHECK (count >= 0)");
    let failed = tool.migrate(&world, "--canary early").await.refused(&["1 of 2 canaries failed", "is violated"]);
    assert_eq!(failed.json()["failures"][0]["tenants"][0]["slug"], "initech");
    assert_eq!((world.version("acme").await, world.version("globex").await), (json!("command-2"), json!("command-1")));
    assert_eq!(behind(&world).await, "initech");

    // The release that acme has run as a canary never becomes current.
    world.sql("initech", "UPDATE counters SET count = 0").await;
    tool.write("3.sql", COUNT);
    let paused = tool.migrate(&world, "--canary early --confirm-waves --backup").await.ok();
    assert_eq!((paused.counts(), &paused.json()["status"]), ((2, 0), &json!("paused")));
    assert!(paused.stderr.contains("acme has run a command whose release never became current"), "{paused:?}");
    assert_eq!(world.backups("globex").await.len(), 1);
    tool.migrate(&world, "").await.refused(&["paused", "rollout resume --command"]);
    assert_eq!(world.run("rollout resume").await.refused(&["waiting"]).json()["status"], "waiting");
    world.write("V1__notes.sql", NOTES);
    world.migrate("").await.refused(&["waiting for its command"]);
    Ran::of(world.command().args(["migrate", "--command", "true"])).await.refused(&["not started with this command"]);
    assert_eq!(tool.resume(&world, "").await.ok().counts(), (3, 0));
    for slug in ["acme", "globex", "initech"] {
        assert_eq!((world.sql(slug, COUNTED).await.as_str(), world.version(slug).await), ("1", json!("command-2")));
    }
    assert_clean(&world).await;
}

#[tokio::test]
async fn the_command_line_waits_out_a_pause_and_stops_at_the_limit_of_failures() {
    let (world, tool) = start(Setup::default()).await;
    world.create("initech", "schema").await;
    world.sql("globex", "UPDATE counters SET count = -1").await;
    tool.write("2.sql", "ALTER TABLE counters ADD CHECK (count >= 0)");
    tool.hold("acme");
    let pause = async {
        tool.held("acme").await;
        let asked = "SELECT bool_or(pause_requested) FROM rollouts";
        let let_go = async {
            let catalog = world.postgres.superuser("catalog").await;
            eventually("the request", async || first_value(&catalog, asked).await == "t").await;
            tool.release("acme");
        };
        assert_eq!(tokio::join!(world.json("rollout pause"), let_go).0["status"], "paused");
        assert_eq!(behind(&world).await, "globex initech");
        world.run("rollout resume").await
    };
    let (line, resumed) = tokio::join!(tool.migrate(&world, "--parallel 1 --max-failures 1"), pause);
    assert_eq!([line, resumed].map(|ran| ran.refused(&["limit of failures"]).counts()), [(1, 1); 2]);
    assert!(!tool.runs().contains("initech"));
}

#[tokio::test]
async fn a_locked_tenant_is_tried_again_and_holds_up_no_other() {
    let (world, tool) = start(Setup::default()).await;
    let holder = world.session("acme").await;
    holder.batch_execute("BEGIN; TABLE counters").await.unwrap();
    tool.write("2.sql", "ALTER TABLE counters ADD note text");
    let failed = tool.migrate(&world, "--lock-timeout 50ms --lock-retry 0s").await.refused(&["lock timeout"]);
    assert_eq!(failed.counts(), (1, 1));
    tool.runs();

    let let_go = async {
        let mut runs = String::new();
        eventually("a second try", async || {
            runs += &tool.runs();
            runs.matches("acme").count() > 1
        })
        .await;
        holder.batch_execute("COMMIT").await.unwrap();
    };
    assert_eq!(tokio::join!(tool.migrate(&world, "--lock-timeout 50ms"), let_go).0.ok().counts(), (1, 0));
}

on_both_versions!(a_tenant_that_comes_back_behind_says_so_and_is_brought_up);
async fn a_tenant_that_comes_back_behind_says_so_and_is_brought_up(setup: Setup) {
    let store = tempfile::tempdir().unwrap();
    let (world, tool) = start(setup.with_store(store.path())).await;
    let backup = world.back_up("acme").await;
    world.json("tenant delete globex --yes").await;
    for file in ["2.sql", "3.sql"] {
        tool.write(file, COUNT);
        tool.migrate(&world, "").await.ok();
    }
    let restore = format!("backup restore acme --backup {backup} --yes");
    for (command, slug) in [
        ("tenant undelete globex", "globex"),
        (&restore, "acme"),
        (&format!("{restore} --as copy --isolation schema"), "copy"),
    ] {
        let back = world.run(command).await.ok();
        assert!(back.stderr.contains(&format!("{slug} is behind")), "{back:?}");
        assert_eq!((&back.json()["version"], world.sql(slug, COUNTED).await.as_str()), (&json!("command-1"), "0"));
    }
    assert_eq!((world.json("status").await["behind"].clone(), world.json("drift").await), (json!(3), json!([])));
    tool.runs();
    assert_eq!(tool.migrate(&world, "").await.ok().counts(), (3, 0));
    assert_eq!(tool.runs(), "acme copy globex trial");
    for slug in ["acme", "copy", "globex"] {
        assert_eq!(world.sql(slug, COUNTED).await, "2");
    }
    assert_clean(&world).await;
}

#[tokio::test]
async fn a_catalog_changes_from_a_folder_to_a_command_and_back() {
    let world = Setup::default().start().await;
    world.write("V2__private.sql", "CREATE TABLE ledger (id int); REVOKE DELETE ON ledger FROM shop;");
    world.write("R__bodies.sql", "CREATE OR REPLACE VIEW bodies AS SELECT body FROM notes");
    world.migrate("").await.ok();
    world.create_both().await;
    world.json("tenant pin globex").await;
    let tool = Tool::new(&world, "tool");
    tool.write("1.sql", &format!("{COUNTERS} ALTER TABLE notes ADD title text"));
    assert_eq!(tool.migrate(&world, "").await.ok().counts(), (1, 0));

    world.remove("V1__notes.sql");
    world.write("V3__count.sql", COUNT);
    assert_eq!(world.migrate("").await.ok().counts(), (1, 0));
    world.json("tenant unpin globex").await;
    world.migrate("").await.refused(&["command-1", "tenantry migrate --command"]);
    assert_eq!(tool.migrate(&world, "").await.ok().counts(), (1, 0));

    world.create("initech", "database").await;
    world.create("umbrella", "schema").await;
    for slug in ["acme", "globex", "initech", "umbrella"] {
        assert_eq!((world.sql(slug, COUNTED).await.as_str(), world.version(slug).await), ("1", json!("3")));
        assert!(refusal(&*world.session(slug).await, "DELETE FROM ledger").await.contains("permission denied"));
        world.sql(slug, "INSERT INTO notes (title) VALUES ('a'); TABLE bodies").await;
    }
    assert_clean(&world).await;
    world.write("V2__private.sql", "SELECT");
    world.migrate("").await.refused(&["V2__private.sql", "has changed"]);
}

on_both_versions!(a_commands_revokes_reach_the_application_in_every_tenant);
async fn a_commands_revokes_reach_the_application_in_every_tenant(setup: Setup) {
    let (world, tool) = start(setup).await;
    world.postgres.execute("postgres", "CREATE ROLE analyst").await;
    tool.write(
        "2.sql",
        "CREATE FUNCTION open(int) RETURNS int RETURN 1; CREATE FUNCTION secret(int) RETURNS int RETURN 2;
         REVOKE ALL ON FUNCTION secret FROM PUBLIC; GRANT SELECT ON counters TO analyst;
         SELECT format('REVOKE DELETE ON counters FROM %I', replace(current_user, 'owner', 'app')) \\gexec",
    );
    let warnings = tool.migrate(&world, "").await.ok().stderr;
    assert!(warnings.contains("is denied") && warnings.contains("grants to analyst"), "{warnings}");
    tool.write("3.sql", COUNT);
    assert_eq!(tool.migrate(&world, "").await.ok().stderr, "");
    world.create("initech", "database").await;
    world.create("umbrella", "schema").await;
    for slug in ["acme", "globex", "initech", "umbrella"] {
        let session = world.session(slug).await;
        assert_eq!(first_value(&session, "SELECT open(count) FROM counters").await, "1");
        for sql in ["SELECT secret(0)", "DELETE FROM counters"] {
            assert!(refusal(&session, sql).await.contains("permission denied"), "{slug}: {sql}");
        }
    }
    assert_eq!(tool.migrate(&world, "").await.ok().json()["newRelease"], false);
    assert_clean(&world).await;
}

#[tokio::test]
async fn a_command_gets_the_extensions_that_the_fleet_allows() {
    let (world, tool) =
        start(Setup::on(15, Admin::Superuser).with("TENANTRY_EXTENSIONS", "trusted,pg_buffercache")).await;
    tool.write("2.sql", "CREATE EXTENSION IF NOT EXISTS pg_visibility");
    tool.migrate(&world, "").await.refused(&["pg_visibility", "TENANTRY_EXTENSIONS"]);
    let extensions = "CREATE EXTENSION IF NOT EXISTS citext; CREATE EXTENSION IF NOT EXISTS pg_buffercache;";
    tool.write("2.sql", &format!("{extensions} CREATE TABLE mails AS SELECT 'A@b'::citext AS mail"));
    assert_eq!(tool.migrate(&world, "--rehearse").await.ok().counts(), (2, 0));
    assert_eq!(tool.migrate(&world, "").await.ok().counts(), (2, 0));
    world.create("initech", "database").await;
    world.create("umbrella", "schema").await;
    for slug in ["acme", "globex", "initech", "umbrella"] {
        assert_eq!(world.sql(slug, "SELECT count(*) FROM mails WHERE mail = 'a@B'").await, "1");
    }
    assert_clean(&world).await;
}

#[tokio::test]
async fn a_tenant_that_is_being_created_gets_the_release_that_overtakes_it() {
    let (world, tool) = start(Setup::default()).await;
    world.failpoints("create-tenant/activate=hold");
    let release = async {
        world.job_at("create-tenant", "activate").await;
        tool.write("2.sql", COUNT);
        tool.migrate(&world, "").await.ok();
        world.failpoints("");
    };
    let (created, ()): (Value, ()) = tokio::join!(world.create("late", "schema"), release);
    assert_eq!((&created["version"], world.sql("late", COUNTED).await.as_str()), (&json!("command-2"), "1"));
    assert_clean(&world).await;
}

#[tokio::test]
async fn a_command_is_refused_while_a_canary_has_a_file_that_was_never_released() {
    let world = Setup::default().with_tenants().await;
    world.json("tenant set acme --label early").await;
    world.write("V2__title.sql", "ALTER TABLE notes ADD title text");
    world.migrate("--canary early --confirm-waves").await.ok();
    world.json("rollout abort").await;
    let tool = Tool::new(&world, "tool");
    tool.write("1.sql", COUNTERS);
    tool.migrate(&world, "").await.refused(&["V2__title.sql", "never released"]);
    world.migrate("").await.ok();
    assert_eq!(tool.migrate(&world, "").await.ok().counts(), (2, 0));
}

#[tokio::test]
async fn a_tenant_that_is_restored_or_purged_beside_its_command_is_reported_as_it_is() {
    let store = tempfile::tempdir().unwrap();
    let (world, tool) = start(Setup::default().with_store(store.path())).await;
    let backup = world.back_up("acme").await;
    tool.write("2.sql", COUNT);
    ["acme", "globex"].into_iter().for_each(|slug| tool.hold(slug));
    let meanwhile = async {
        tokio::join!(tool.held("acme"), tool.held("globex"));
        world.json("tenant purge globex --no-backup --yes").await;
        world.json(&format!("backup restore acme --backup {backup} --yes")).await;
        tool.release("acme");
    };
    assert_eq!(tokio::join!(tool.migrate(&world, ""), meanwhile).0.ok().counts(), (1, 0));
    assert_eq!(world.sql("acme", COUNTED).await, "1");
    assert_clean(&world).await;
}

#[tokio::test]
async fn a_split_and_an_adoption_go_by_the_releases_history_and_not_by_the_sources() {
    let world = Setup::default().start().await;
    let tool = Tool::new(&world, "schema");
    tool.write("1.sql", "CREATE TABLE items (id int PRIMARY KEY, org text)");
    tool.migrate(&world, "--line shop").await.ok();
    world.postgres.execute("postgres", "CREATE DATABASE old OWNER plain").await;
    let url = world.postgres.url(Admin::Plain, "old");
    let old = "CREATE TABLE items (id int PRIMARY KEY, org text); INSERT INTO items VALUES (1, 'acme');
               CREATE TABLE schema_migrations (name text PRIMARY KEY, at timestamptz DEFAULT now());
               INSERT INTO schema_migrations VALUES ('1.sql')";
    connect(&url).await.unwrap().batch_execute(old).await.unwrap();
    tool.write("2.sql", "ALTER TABLE items ADD price int");
    tool.migrate(&world, "--line shop").await.ok();

    let mut split = world.command();
    Ran::of(split.args(["split", &url, "--by", "org", "--tenants", "SELECT org AS key, org AS slug FROM items"]))
        .await
        .ok();
    assert_eq!(world.sql("acme", "SELECT count(*) FROM schema_migrations").await, "2");

    world.run("tenant adopt old --database old --at none").await.refused(&["cannot be compared", "--allow-drift"]);
    let adopted = world.json("tenant adopt old --database old --at none --allow-drift").await;
    assert_eq!((&adopted["lines"], &adopted["behind"]), (&json!({ "shop": "command-1" }), &json!(true)));
    assert_eq!(world.migrate("").await.ok().counts(), (1, 0));
    assert_eq!(tool.migrate(&world, "--line shop").await.ok().counts(), (1, 0));
    assert_clean(&world).await;
}
