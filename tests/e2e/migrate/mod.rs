mod psql;
mod revokes;

use serde_json::json;

use crate::harness::*;

const COLUMN: &str = "ALTER TABLE notes ADD COLUMN extra text;\n";
const INDEXES: &str =
    "SELECT string_agg(indexrelid::regclass || ' ' || indisvalid, ', ' ORDER BY indexrelid::regclass::text)
                       FROM pg_index WHERE indrelid = 'notes'::regclass AND NOT indisprimary";

#[tokio::test]
async fn a_failing_tenant_stops_no_other_and_the_next_run_catches_it_up() {
    let world = Setup::default().with_tenants().await;
    world.sql("globex", "INSERT INTO notes (body) VALUES ('twin'), ('twin')").await;
    world.write("V2__column.sql", COLUMN);
    world.write(
        "V3__unique.sql",
        "BEGIN;\nCREATE TABLE first ();\nCOMMIT;\n\nCREATE UNIQUE INDEX one_body\n  ON notes (body);",
    );
    let failed = world.migrate("").await.refused(&[
        "V3__unique.sql:5: could not create unique index",
        "globex",
        "(twin) is duplicated",
    ]);
    assert_eq!((failed.counts(), world.version("globex").await), ((1, 1), json!("2")));
    assert_eq!(world.sql("globex", "SELECT to_regclass('first')").await, "", "a file is all or nothing");
    assert_eq!(world.create("initech", "schema").await["version"], "3");
    let status = world.json("status").await;
    assert_eq!(
        [&status["versions"][0]["tenants"], &status["versions"][1]["tenants"], &status["failures"][0]["count"]],
        [2, 1, 1]
    );
    assert_eq!(world.json("drift").await, json!([]), "being behind is not drift");

    world.sql("globex", "DELETE FROM notes").await;
    assert_eq!(world.migrate("").await.ok().counts(), (1, 0));
    assert_eq!(world.migrate("").await.ok().counts(), (0, 0));
    assert_eq!(
        world
            .sql("globex", "SELECT string_agg(version || name, ' ' ORDER BY version) FROM refinery_schema_history")
            .await,
        "1notes 2column 3unique"
    );
}

#[tokio::test]
async fn a_folder_that_is_wrong_is_refused_by_name_before_any_tenant_is_touched() {
    let world = Setup::default().with_tenants().await;
    world.write("V5__column.sql", COLUMN);
    world.migrate("").await.ok();
    world.write("V9__next.sql", "CREATE TABLE next ()");
    for (name, text, cause) in [
        ("V09__twin.sql", &b""[..], "same version"),
        ("V3__late.sql", b"", "--allow-late"),
        ("V10_x.sql", b"", "two underscores"),
        ("V10__latin.sql", b"\n-- caf\xe9", ":2: is neither UTF-8 nor UTF-16"),
        ("V10__role.sql", b"\n\nCREATE ROLE r;", ":3: this statement reaches outside"),
        ("V10__typo.sql", "SELECT 'é';\nCREATE TABLE t (\n  a int,,\n);".as_bytes(), ":3: syntax error"),
        ("V10__untrusted.sql", b"\nCREATE EXTENSION file_fdw;", ":2: the extension \"file_fdw\" is not allowed"),
        ("V10__absent.sql", b"CREATE EXTENSION nothing;", "not available"),
    ] {
        world.write(name, text);
        world.migrate("").await.refused(&[name, cause]);
        world.remove(name);
    }
    world.write("V5__column.sql", "SELECT 1");
    world.migrate("").await.refused(&["V5__column.sql: has changed since it was applied to 2 tenants"]);
    world.remove("V5__column.sql");
    world.migrate("").await.refused(&["V5__column.sql: is missing"]);
    assert_eq!([world.version("acme").await, world.create("initech", "database").await["version"].take()], ["5", "5"]);

    let utf16: Vec<u8> =
        format!("\u{feff}{}", COLUMN.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    world.write("V5__column.SQL", utf16);
    world.write("V3__late.sql", "ALTER TABLE notes ADD COLUMN late text");
    world.write("notes.txt", "");
    let accepted = world.migrate("--allow-late").await.ok();
    assert!(accepted.counts() == (3, 0) && accepted.stderr.contains("notes.txt: left out"), "{accepted:?}");
    world.create("hooli", "schema").await;
    assert_eq!((world.migrate("").await.ok().counts(), world.json("drift").await), ((0, 0), json!([])));
}

#[tokio::test]
async fn a_file_past_the_limit_is_refused_without_being_read() {
    let world = Setup::default().start().await;
    std::fs::File::create(world.home.path().join("migrations/V2__huge.sql")).unwrap().set_len(1 << 40).unwrap();
    world.migrate("").await.refused(&["V2__huge.sql", "at most 100 MB"]);
}

#[tokio::test]
async fn an_extension_that_is_not_trusted_can_be_allowed() {
    let world =
        Setup::on(18, Admin::Superuser).with("TENANTRY_EXTENSIONS", "trusted,earthdistance").with_tenants().await;
    world.write("V2__earth.sql", "CREATE EXTENSION earthdistance CASCADE; COMMENT ON EXTENSION earthdistance IS 'x';");
    world.migrate("").await.ok();
    for slug in ["acme", "globex"] {
        assert_eq!(world.sql(slug, "SELECT earth()").await, "6378168");
    }
}

#[tokio::test]
async fn a_tenant_created_during_a_rollout_ends_on_the_new_release() {
    let world = Setup::default().start().await;
    world.failpoints("create-tenant/activate=hold");
    let overtake = async {
        world.job_at("create-tenant", "activate").await;
        world.write("V2__column.sql", COLUMN);
        assert_eq!(world.migrate("").await.ok().counts(), (0, 0));
        world.failpoints("rollout/promote=hold");
    };
    assert_eq!(tokio::join!(world.create("acme", "schema"), overtake).0["version"], "2");

    world.write("V3__table.sql", "CREATE TABLE third ()");
    let slip_in = async {
        world.job_at("rollout", "promote").await;
        assert_eq!(world.create("globex", "database").await["version"], "2");
        world.failpoints("");
    };
    assert_eq!(tokio::join!(world.migrate(""), slip_in).0.ok().counts(), (2, 0));
}

#[tokio::test]
async fn two_migrate_commands_at_once_apply_each_file_once() {
    let world = Setup::default().start().await;
    let slugs = world.create_fleet(6, 3).await;
    world.write("V2__row.sql", "INSERT INTO notes DEFAULT VALUES");
    let (first, second) = tokio::join!(world.migrate(""), world.migrate(""));
    assert_eq!(first.ok().counts().0 + second.ok().counts().0, 6);
    for slug in slugs {
        assert_eq!(world.sql(&slug, "SELECT count(*) FROM notes").await, "1");
    }
}

#[tokio::test]
async fn a_file_that_only_some_tenants_could_run_can_be_amended() {
    let world = Setup::default().with_tenants().await;
    world.sql("globex", "INSERT INTO notes DEFAULT VALUES").await;
    world.write("V2__required.sql", "ALTER TABLE notes ALTER body SET NOT NULL;");
    assert_eq!(world.migrate("").await.counts(), (1, 1));
    world.write(
        "V2__required.sql",
        "UPDATE notes SET body = '' WHERE body IS NULL; ALTER TABLE notes ALTER body SET NOT NULL;",
    );
    world.migrate("").await.refused(&["applied to 1 tenant", "--amend V2__required.sql"]);
    world.migrate("--amend migrations/V2__required.sql").await.ok();
    world.write("V3__column.sql", COLUMN);
    assert_eq!((world.migrate("").await.ok().counts(), world.json("drift").await), ((2, 0), json!([])));
}

#[tokio::test]
async fn a_release_that_names_a_schema_is_for_database_tenants_only() {
    let world = Setup::default().with_tenants().await;
    world.write("V2__column.sql", COLUMN);
    world.write("V3__public.sql", "DO $$ BEGIN\nEXECUTE format('CREATE TABLE public.%I ()', 'wide'); END $$");
    assert_eq!(
        world.migrate("").await.refused(&["V3__public.sql:2: names the schema `public`", "globex"]).counts(),
        (1, 1)
    );
    assert_eq!(world.version("globex").await, "1");
    world.run("tenant create initech --isolation schema").await.refused(&["V3__public.sql:2", "--isolation database"]);
}

#[tokio::test]
async fn a_files_settings_end_with_it_and_a_new_enum_label_can_be_used_at_once() {
    let world = Setup::default().with_tenants().await;
    world.write("V2__enum.sql", "CREATE TYPE mood AS ENUM ('a'); SET search_path = ''; SET check_function_bodies = off; SET timezone = 'Asia/Tokyo';");
    world.write("V3__label.sql", "ALTER TYPE mood ADD VALUE 'b';\nINSERT INTO notes (body) VALUES ('b'::mood || current_setting('check_function_bodies'));");
    world.migrate("").await.ok();
    assert_eq!(world.sql("globex", "SELECT string_agg(body, ',') FROM notes").await, "bon");
}

#[tokio::test]
async fn an_interrupted_concurrent_index_is_repaired_and_what_ran_before_it_does_not_run_again() {
    let mut world = Setup::default().with("TENANTRY_LEASE", "1s").with_tenants().await;
    let holder = world.session("globex").await;
    let file = "INSERT INTO notes (body) VALUES ('once');\nCREATE INDEX CONCURRENTLY IF NOT EXISTS by_body ON notes (body);\nCREATE INDEX CONCURRENTLY ON notes (id, body);";
    world.write("V2__indexes.sql", file);
    holder.batch_execute("BEGIN; DELETE FROM notes WHERE false").await.unwrap();
    let kill = async {
        eventually("the index is half made", async || world.sql("globex", INDEXES).await == "by_body false").await;
        world.server.signal(nix::sys::signal::SIGKILL);
    };
    tokio::join!(world.migrate(""), kill);
    world.postgres.value("SELECT count(pg_terminate_backend(pid, 5000)) FROM pg_stat_activity WHERE application_name ~ '^tenantry job'").await;
    holder.batch_execute("COMMIT").await.unwrap();
    world.server.start().await;
    world.migrate("").await.ok();
    for slug in ["acme", "globex"] {
        assert_eq!(
            [world.sql(slug, INDEXES).await, world.sql(slug, "SELECT count(*) FROM notes").await],
            ["by_body true, notes_id_body_idx true", "1"]
        );
    }

    world.write(
        "V3__unique.sql",
        "DROP INDEX CONCURRENTLY by_body;\nCREATE UNIQUE INDEX CONCURRENTLY one_body ON notes (body);",
    );
    world.sql("globex", "INSERT INTO notes (body) VALUES ('once')").await;
    world.migrate("").await.refused(&["V3__unique.sql:2"]);
    assert_eq!(
        world.sql("globex", INDEXES).await,
        "notes_id_body_idx true",
        "a failed index is not left to refuse writes"
    );
    world.sql("globex", "DELETE FROM notes").await;
    world.migrate("").await.ok();
    assert_eq!(world.json("drift").await, json!([]));
}

#[tokio::test]
async fn a_long_transaction_delays_the_migration_and_not_the_tenants_users() {
    let world = Setup::default().with_tenants().await;
    let (holder, token) = (world.session("acme").await, world.token("acme").await);
    holder.batch_execute("BEGIN; TABLE notes").await.unwrap();
    world.write("V2__column.sql", COLUMN);
    let use_it = async {
        eventually("the other tenant is done", async || world.version("globex").await == "2").await;
        world.statement_running("ADD COLUMN extra").await;
        assert_eq!((world.read("acme", &token).await, world.version("acme").await), (200, json!("1")));
        holder.batch_execute("COMMIT").await.unwrap();
    };
    assert_eq!(tokio::join!(world.migrate(""), use_it).0.ok().counts(), (2, 0));
}

#[tokio::test]
async fn a_dry_run_shows_the_plan_with_squawks_warnings_and_changes_nothing() {
    let world = Setup::default().with_tenants().await;
    world.write(
        "V2__risky.sql",
        format!("\nCREATE INDEX ON notes (body);\nSELECT {}1{};", "(".repeat(3000), ")".repeat(3000)),
    );
    let planned = world.migrate("--dry-run").await.ok();
    assert!(
        planned.stderr.contains("V2__risky.sql:2") && planned.stderr.contains("require-concurrent-index-creation"),
        "{planned:?}"
    );
    assert_eq!(
        planned.json()["plan"]["pending"],
        json!([{ "file": "V2__risky.sql", "tenants": 2, "inTransaction": true }])
    );
    assert_eq!(world.json("status").await["version"], "1");
}

#[tokio::test]
async fn a_backfill_reaches_the_rows_that_a_forced_policy_hides() {
    let world = Setup::on(15, Admin::Superuser).with_tenants().await;
    let hide = "INSERT INTO notes DEFAULT VALUES; ALTER TABLE notes ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
                CREATE POLICY nobody ON notes USING (false); CREATE MATERIALIZED VIEW bodies AS SELECT body FROM notes;";
    world.write("V2__hide.sql", hide);
    world.migrate("").await.ok();
    world.write("V3__fill.sql", "UPDATE notes SET body = 'filled'; REFRESH MATERIALIZED VIEW bodies");
    world.migrate("--rehearse").await.ok();
    world.migrate("").await.ok();
    assert_eq!(
        [world.sql("globex", "TABLE bodies").await, world.sql("globex --owner", "SELECT count(*) FROM notes").await],
        ["filled", "0"]
    );
}

#[tokio::test]
async fn usual_idioms_work_as_they_do_in_a_database_of_ones_own() {
    let world = Setup::default().with_tenants().await;
    world.create("initech", "schema").await;
    let guarded_type = "DO $$ BEGIN IF NOT EXISTS (SELECT 1 FROM pg_type WHERE typname = 'mood') THEN CREATE TYPE mood AS ENUM ('a'); END IF; END $$;
                        ALTER TABLE notes ADD mood mood, OWNER TO postgres;";
    let commits = "CREATE TABLE soon (id bigint REFERENCES notes DEFERRABLE); CREATE TABLE late (id bigint REFERENCES notes INITIALLY DEFERRED);
                   BEGIN; INSERT INTO late VALUES (1); INSERT INTO notes (id) VALUES (1); COMMIT;
                   INSERT INTO soon VALUES (1); ALTER TABLE soon ADD a int; ALTER TABLE late ADD a int;
                   INSERT INTO late VALUES (2); INSERT INTO notes (id) VALUES (2);";
    world.write("V2__type.sql", guarded_type);
    world.write("V3__commits.sql", commits);
    world.write(
        "V4__label.sql",
        "CREATE TEMP TABLE kept () ON COMMIT DROP; ALTER TYPE mood ADD VALUE 'note'; SELECT FROM notes, kept;",
    );
    assert_eq!((world.migrate("--parallel 1").await.ok().counts(), world.json("drift").await), ((3, 0), json!([])));
}
