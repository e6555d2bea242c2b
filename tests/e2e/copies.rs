//! A copy behaves as its source did, or fails and says how it would differ.

use std::{collections::BTreeSet, fs};

use serde_json::{Value, json};
use tenantry_tenant_schema::sql::statements;
use tokio::process::Command;

use crate::{
    harness::*,
    moves::{LOGICAL, add_other},
};

/// What replication cannot carry, so a tenant that has it moves offline.
const OFFLINE_ONLY: &str = "
    CREATE UNLOGGED TABLE scratch (id serial);
    CREATE TABLE by_mood (mood mood, id int) PARTITION BY HASH (mood);
    CREATE TABLE by_mood_0 PARTITION OF by_mood FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE by_mood_1 PARTITION OF by_mood FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    CREATE TABLE by_moods (moods mood[]) PARTITION BY HASH (moods);
    CREATE TABLE by_moods_0 PARTITION OF by_moods FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE by_moods_1 PARTITION OF by_moods FOR VALUES WITH (MODULUS 2, REMAINDER 1);";
const OFFLINE_ROWS: &str = "
    INSERT INTO scratch DEFAULT VALUES;
    INSERT INTO by_mood SELECT mood, rank_of(mood) FROM unnest(enum_range(NULL::mood)) AS mood;
    INSERT INTO by_moods SELECT ARRAY[one.mood, other.mood] FROM by_mood one, by_mood other";
/// A dump has no rows of materialized views.
const VIEWS: &str = "SELECT concat_ws(' ', (TABLE a_double), (TABLE outlived), (SELECT relispopulated FROM pg_class WHERE oid = 'emptied'::regclass))";

/// A tenant as stock `pg_dump` sees it, with the names that it would have in any placement.
struct Dump {
    statements: BTreeSet<String>,
    views: String,
}

impl Dump {
    /// The tenant must be alone in its database.
    async fn of(world: &World, servers: [&Postgres; 2], slug: &str) -> Self {
        let names =
            world.sql(slug, "SELECT concat_ws(' ', current_database(), current_schema(), inet_server_port())").await;
        let [database, schema, port] = names.split(' ').collect::<Vec<_>>()[..] else { panic!("{names}") };
        Self::of_database(servers.into_iter().find(|server| server.port.to_string() == port).unwrap(), database, schema)
            .await
    }

    async fn of_database(server: &Postgres, database: &str, schema: &str) -> Self {
        let flags = "--inserts --load-via-partition-root --no-owner -T *.tenantry_* -T *.refinery_schema_history";
        let mut pg_dump = Command::new(server.binaries.program("pg_dump"));
        let mut script =
            Ran::of(pg_dump.args(flags.split(' ')).arg(server.url(Admin::Superuser, database))).await.ok().stdout;
        let session = server.superuser(database).await;
        for role in column(&session, "SELECT rolname FROM pg_roles WHERE rolname ~ '^tn_.*_(app|owner)$'").await {
            script = script.replace(&role, role.rsplit('_').next().unwrap());
        }
        let script = script
            .replace(&format!("'{schema}'"), "'public'")
            .replace(schema, "public")
            .replace("extensions.", "public.");
        let is_the_placements = |sql: &String| {
            let starts = ["\\", "CREATE SCHEMA", "DROP SCHEMA", "CREATE EXTENSION", "COMMENT ON SCHEMA", "SET "];
            starts.iter().any(|start| sql.starts_with(start))
                || sql.contains("tenantry_")
                || sql.contains(" ON SCHEMA ")
        };
        let statements =
            statements(&script).map(|statement| statement.sql().to_owned()).filter(|sql| !is_the_placements(sql));
        let views = first_value(&session, &format!("SET search_path = {schema}; {VIEWS}")).await;
        Self { statements: statements.collect(), views }
    }

    fn without_privileges(mut self) -> Self {
        self.statements.retain(|sql| !["GRANT", "REVOKE", "ALTER DEFAULT"].iter().any(|start| sql.starts_with(start)));
        self
    }

    #[track_caller]
    fn assert_same(&self, source: &Self, path: &str) {
        let lost: Vec<_> = source.statements.difference(&self.statements).collect();
        let gained: Vec<_> = self.statements.difference(&source.statements).collect();
        assert!(lost.is_empty() && gained.is_empty(), "{path} lost {lost:#?} and gained {gained:#?}");
        assert!(self.statements.len() > 120);
        assert_eq!([&self.views, &source.views], ["4 1 f"; 2], "{path}");
    }
}

async fn fill_names(world: &World, slug: &str, sql: &str) -> String {
    let (app, schema) =
        (world.sql(slug, "SELECT current_user").await, world.sql(slug, "SELECT current_schema()").await);
    sql.replace("{app}", &app).replace("{owner}", &app.replace("_app", "_owner")).replace("{schema}", &schema)
}

/// Loads a tenant's export with stock `psql`, into a new database of that name.
async fn load_export(world: &World, server: &Postgres, slug: &str) {
    world.json(&format!("tenant export {slug}")).await;
    server.execute("postgres", &format!("CREATE DATABASE {slug}")).await;
    let mut psql = Command::new(server.binaries.program("psql"));
    psql.args(["-Xq", "-v", "ON_ERROR_STOP=1", "-f"]).arg(world.home.path().join(format!("{slug}-export/tenant.sql")));
    Ran::of(psql.arg(server.url(Admin::Superuser, slug))).await.ok();
}

async fn moved_online(world: &World) -> Value {
    world.jobs("kind=move-tenant").await[0]["output"]["online"].clone()
}

#[tokio::test]
async fn every_kind_of_object_survives_every_copy_of_a_database_on_15() {
    every_kind_of_object_survives_every_copy(15, Admin::Superuser, ["database", "schema"]).await;
}

#[tokio::test]
async fn every_kind_of_object_survives_every_copy_of_a_schema_on_18() {
    every_kind_of_object_survives_every_copy(18, Admin::Plain, ["schema", "database"]).await;
}

async fn every_kind_of_object_survives_every_copy(major: u32, admin: Admin, [mode, other_mode]: [&str; 2]) {
    let store = tempfile::tempdir().unwrap();
    let setup = Setup::on(major, admin).postgres(LOGICAL).with_store(store.path());
    let world = setup.with("TENANTRY_SCHEMAS_PER_HOST", "1").empty().await;
    world.postgres.execute("postgres", "ALTER ROLE plain REPLICATION BYPASSRLS").await;
    let other = add_other(&world, major, admin, &[]).await;
    let read = |name| fs::read_to_string(fixture("every-object").join(name)).unwrap();
    world.write("V1__objects.sql", read("release.sql"));
    if other.binaries.major >= 18 {
        let newer = "ALTER TABLE scores ADD CONSTRAINT given NOT NULL bonus NOT VALID, ADD half int GENERATED ALWAYS AS (id / 2) VIRTUAL";
        world.write("V2__newer.sql", newer);
    }
    world.migrate("").await.ok();
    world.json(&format!("tenant create acme --isolation {mode} --cluster main")).await;
    world.sql("acme --owner", &fill_names(&world, "acme", &read("by_hand.sql")).await).await;
    let dump = async |slug| Dump::of(&world, [&world.postgres, &other], slug).await;

    let source = dump("acme").await;
    world.json("tenant move acme --to other").await;
    assert_eq!(moved_online(&world).await, true);
    dump("acme").await.assert_same(&source, "an online move");

    world.write("V3__offline.sql", OFFLINE_ONLY);
    world.migrate("--rehearse").await.ok();
    world.migrate("").await.ok();
    world.sql("acme --owner", OFFLINE_ROWS).await;
    let source = dump("acme").await;
    world.run("tenant move acme --to main").await.refused(&["by_mood is partitioned by a hash"]);
    world.json("tenant move acme --to main --yes").await;
    dump("acme").await.assert_same(&source, "an offline move");

    world.json("tenant clone acme cloned").await;
    dump("cloned").await.assert_same(&source, "a clone");
    world.back_up("acme").await;
    world.json("backup verify acme").await;
    world.json("backup restore acme --as restored --cluster other").await;
    dump("restored").await.assert_same(&source, "a restore");
    load_export(&world, &other, "acme").await;
    let exported = Dump::of_database(&other, "acme", &world.sql("acme", "SELECT current_schema()").await).await;
    exported.without_privileges().assert_same(&source.without_privileges(), "an export");

    // In the other isolation a tenant is built by its migrations, which would not make these.
    for (made, named, undone) in [
        ("DROP VIEW cast_ranks", "cast (", "DROP CAST (mood AS int)"),
        ("CREATE RULE kept AS ON DELETE TO kinds DO INSTEAD NOTHING", "rule kept", "DROP RULE kept ON kinds"),
        ("ALTER SEQUENCE tickets MAXVALUE 99", "sequence tickets", "ALTER SEQUENCE tickets NO MAXVALUE"),
    ] {
        world.sql("acme --owner", made).await;
        world.run(&format!("tenant clone acme drifted --isolation {other_mode}")).await.refused(&["drifted", named]);
        world.sql("acme --owner", undone).await;
    }
    let source = dump("acme").await;
    world.back_up("acme").await;
    world.json(&format!("backup restore acme --as changed --isolation {other_mode}")).await;
    dump("changed").await.assert_same(&source, "a restore in the other isolation");
    world.json(&format!("tenant move changed --to other --isolation {mode} --yes")).await;
    dump("changed").await.assert_same(&source, "a move back to its isolation");
    for denied in ["SELECT secret('', 'calm')", "SELECT pin FROM private", "DELETE FROM animals"] {
        assert!(refusal(&*world.session("changed").await, denied).await.contains("permission denied"), "{denied}");
    }

    let refused = world.run("tenant clone acme masked --mask").await.refused(&["has no rule"]).stderr;
    let rules = refused.lines().filter_map(|line| line.strip_prefix("COMMENT ON")?.rsplit_once("@mask"));
    world
        .sql(
            "acme --owner",
            &rules.map(|(start, _)| format!("COMMENT ON{start}@mask keep';")).collect::<Vec<_>>().concat(),
        )
        .await;
    world.json("tenant clone acme masked --mask").await;
    dump("masked").await.assert_same(&dump("acme").await, "a masked clone that keeps every column");
}

/// Makes the server's new databases as `initdb` would with other options.
async fn change_template(server: &Postgres, assignments: &str) {
    server.execute("postgres", &format!("UPDATE pg_database SET {assignments} WHERE datname = 'template0'")).await;
}

#[tokio::test]
async fn a_copy_keeps_its_locale_and_settings_or_says_what_it_would_lose() {
    let store = tempfile::tempdir().unwrap();
    let setup = Setup::on(15, Admin::Superuser).postgres(LOGICAL).postgres("timezone=Asia/Tokyo");
    let mut world = setup.with_store(store.path()).empty().await;
    // Not every build of PostgreSQL has ICU. Without it, the clusters differ in what they take for a letter.
    let has_icu = world.postgres.value("SELECT count(*) > 0 FROM pg_collation WHERE collprovider = 'i'").await == "t";
    if has_icu {
        let name = if world.postgres.binaries.major < 17 { "daticulocale" } else { "datlocale" };
        change_template(&world.postgres, &format!("datlocprovider = 'i', {name} = 'en-US', datcollversion = NULL"))
            .await;
    }
    let table = "CREATE TABLE words (word text PRIMARY KEY, at timestamptz DEFAULT to_timestamp(1577836800))";
    world.write("V1__words.sql", table);
    world.migrate("").await.ok();
    for (slug, mode) in [("acme", "database"), ("globex", "schema")] {
        world.json(&format!("tenant create {slug} --isolation {mode}")).await;
        world.sql(slug, "INSERT INTO words VALUES ('Zebra'), ('apple'), ('Éclair'); ALTER ROLE CURRENT_USER SET work_mem = '7MB'").await;
        let database = world.sql(slug, "SELECT current_database()").await;
        world.postgres.execute("postgres", &format!("ALTER DATABASE {database} SET datestyle = 'German, DMY'")).await;
    }
    let other = add_other(&world, 15, Admin::Superuser, &[]).await;
    change_template(&other, "datcollate = 'C', datctype = 'C'").await;
    let behaviour = "SELECT concat_ws(' ', string_agg(word, ' ' ORDER BY word), upper('é'), min(at), current_setting('work_mem')) FROM words";
    let order = if has_icu { "apple Éclair Zebra" } else { "Zebra apple Éclair" };
    let expected = format!("{order} É 01.01.2020 09:00:00 JST 7MB");
    for (slug, other_mode) in [("acme", "schema"), ("globex", "database")] {
        assert_eq!(world.sql(slug, behaviour).await, expected);
        world.back_up(slug).await;
        world.json(&format!("backup restore {slug} --as {slug}-2 --cluster other --isolation {other_mode}")).await;
        world.json(&format!("tenant move {slug} --to other")).await;
        assert_eq!(moved_online(&world).await, true);
        world.json(&format!("tenant clone {slug} {slug}-3 --isolation {other_mode}")).await;
        for copy in [slug.to_owned(), format!("{slug}-2"), format!("{slug}-3")] {
            assert_eq!(world.sql(&copy, behaviour).await, expected, "{copy}");
        }
    }
    // The copies' hosts are not for the cluster's own tenants.
    world.json("tenant create native --isolation schema --cluster other").await;
    world.sql("native", "INSERT INTO words VALUES ('Zebra'), ('apple')").await;
    assert_eq!(world.sql("native", behaviour).await, "Zebra apple é 2020-01-01 00:00:00+00 4MB");

    let legacy = "CREATE DATABASE legacy TEMPLATE template0 ENCODING 'LATIN1' LOCALE 'C' LOCALE_PROVIDER libc";
    world.postgres.execute("postgres", legacy).await;
    let settings = "ALTER DATABASE legacy SET timezone = 'Europe/Riga'; ALTER DATABASE legacy SET shop.key = 'it''s=1';
                    ALTER DATABASE legacy SET log_statement = 'ddl'";
    world.postgres.execute("legacy", &format!("{table}; INSERT INTO words VALUES ('É'); {settings}")).await;
    world.json("tenant adopt legacy --database legacy --cluster main --at 1").await;
    world.back_up("legacy").await;
    world.json("backup restore legacy --yes").await;
    let facts = "SELECT concat_ws(' ', octet_length(word), at, current_setting('shop.key', true)) FROM words";
    assert_eq!(world.sql("legacy", facts).await, "1 2020-01-01 02:00:00+02 it's=1");

    let newer = Postgres::start(18, &[]).await;
    world.json(&format!("cluster add newer {}", newer.url(Admin::Plain, "postgres"))).await;
    let refused =
        world.run("tenant clone legacy far --cluster newer").await.refused(&["GRANT SET ON PARAMETER shop.key"]);
    assert!(!refused.stderr.contains("it's=1"));
    // As if its cluster had a locale that no other has.
    let database = world.sql("legacy", "SELECT current_database()").await;
    let collate = |name| format!("UPDATE pg_database SET datcollate = '{name}' WHERE datname = '{database}'");
    world.postgres.execute("postgres", &collate("tlh_QO")).await;
    world.run("tenant clone legacy far --cluster other").await.refused(&[
        "would sort",
        "tlh_QO",
        "TENANTRY_COPY_WITHOUT",
    ]);
    world.postgres.execute("postgres", &collate("C")).await;
    world.server.variables.push(("TENANTRY_COPY_WITHOUT".into(), "locale,shop.key".into()));
    world.server.start().await;
    world.json("tenant clone legacy far --cluster newer").await;
    assert_eq!(world.sql("far", facts).await, "2 2020-01-01 02:00:00+02");
}

#[tokio::test]
async fn a_time_zone_on_the_tenants_roles_holds_in_an_export_and_in_a_move() {
    let world = Setup::on(15, Admin::Superuser).postgres(LOGICAL).start().await;
    let events =
        "CREATE TABLE events (at timestamptz PRIMARY KEY, day date, CONSTRAINT same_day CHECK (at::date = day));
                  CREATE MATERIALIZED VIEW days AS SELECT at::date FROM events";
    world.write("V2__events.sql", events);
    world.migrate("").await.ok();
    world.create("source", "database").await;
    let database = world.sql("source", "SELECT current_database()").await;
    world.postgres.execute("postgres", &format!("ALTER DATABASE {database} SET timezone = 'Asia/Tokyo'")).await;
    world.sql("source", "INSERT INTO events VALUES ('2026-01-02 01:00+09', '2026-01-02')").await;
    world.json("tenant clone source acme --isolation schema").await;

    world.json("tenant export acme -o export").await;
    world.postgres.execute("postgres", "CREATE DATABASE exported").await;
    let mut psql = Command::new(world.postgres.binaries.program("psql"));
    psql.args([
        "-Xq",
        "-v",
        "ON_ERROR_STOP=1",
        "-f",
        "export/tenant.sql",
        &world.postgres.url(Admin::Superuser, "exported"),
    ]);
    Ran::of(psql.current_dir(world.home.path())).await.ok();
    let days = format!("TABLE {}.days", world.sql("acme", "SELECT current_schema()").await);
    assert_eq!(first_value(&*world.postgres.superuser("exported").await, &days).await, "2026-01-02");

    let same = Postgres::start(15, &[LOGICAL]).await;
    world.json(&format!("cluster add same {}", same.url(Admin::Superuser, "postgres"))).await;
    world.json("tenant move acme --to same").await;
    assert_eq!(moved_online(&world).await, true);
    let _other = add_other(&world, 18, Admin::Plain, &[]).await;
    world.run("tenant move acme --to other").await.refused(&["same_day", "timezone"]);
    world.json("tenant move acme --to other --yes").await;
    assert_eq!(world.sql("acme", "TABLE days").await, "2026-01-02");
    world.json("tenant move source --to other").await;
    assert_eq!(moved_online(&world).await, true);
}

#[tokio::test]
async fn a_copy_that_another_version_of_postgresql_refuses_says_what_and_why() {
    let world = Setup::on(15, Admin::Superuser).start().await;
    let _other = add_other(&world, 18, Admin::Plain, &[]).await;
    world.script("tenant create old --cluster main\ntenant create new --cluster other").await;
    // From 17 on, a view is refreshed with an empty path.
    let view =
        "CREATE FUNCTION note_count() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN count(*) FROM notes; END';
                CREATE MATERIALIZED VIEW totals AS SELECT note_count()";
    world.sql("old --owner", view).await;
    let refused = world.run("tenant clone old copy --cluster other").await.refused(&["totals cannot be refreshed"]);
    assert!(!refused.stderr.contains("DECLARE"), "{}", refused.stderr);
    world.sql("new --owner", "ALTER TABLE notes ADD NOT NULL body NOT VALID").await;
    world.run("tenant clone new copy --cluster main").await.refused(&["ALTER TABLE", "PostgreSQL 18"]);
}

#[tokio::test]
async fn an_online_move_follows_a_truncation_outlasts_timeouts_and_notices_a_revoke() {
    let world = Setup::on(15, Admin::Superuser).postgres(LOGICAL).start().await;
    let tables = "CREATE TABLE places (id int PRIMARY KEY);
                  CREATE TABLE visits (id int PRIMARY KEY, place int REFERENCES places) PARTITION BY RANGE (id);
                  CREATE TABLE any_visits PARTITION OF visits DEFAULT;
                  CREATE TABLE documents (id int PRIMARY KEY, body json); ALTER TABLE documents REPLICA IDENTITY FULL;
                  CREATE TABLE drafts (id int PRIMARY KEY, body json); ALTER TABLE drafts REPLICA IDENTITY NOTHING";
    world.write("V2__tables.sql", tables);
    world.migrate("").await.ok();
    world.create("acme", "database").await;
    let _other = add_other(&world, 18, Admin::Plain, &[]).await;
    let rows = "INSERT INTO places VALUES (1); INSERT INTO visits VALUES (1, 1); INSERT INTO documents VALUES (1, '1');
                INSERT INTO drafts VALUES (1, '1')";
    let (owner, database) = (world.session("acme --owner").await, world.sql("acme", "SELECT current_database()").await);
    owner.batch_execute(rows).await.unwrap();
    // The first copy of a table is one statement.
    world.postgres.execute("postgres", &format!("ALTER DATABASE {database} SET statement_timeout = '1min'")).await;

    let move_with = async |change: &str| {
        world.failpoints("move-tenant/compare=hold");
        let meanwhile = async {
            world.job_at("move-tenant", "compare").await;
            // A destination of an older minor version ignores the options of its connection, and logs in like this.
            let sender = world.postgres.superuser(&database).await;
            assert_eq!(first_value(&sender, "SHOW statement_timeout").await, "0");
            owner.batch_execute(change).await.unwrap();
            world.failpoints("");
        };
        tokio::join!(world.run("tenant move acme --to other"), meanwhile).0
    };
    move_with(&fill_names(&world, "acme", "REVOKE DELETE ON notes FROM {app}").await).await.refused(&["privileges"]);
    let change = "TRUNCATE places CASCADE; INSERT INTO places VALUES (2); INSERT INTO visits VALUES (2, 2);
                  UPDATE documents SET body = '2'; UPDATE drafts SET body = '2'";
    move_with(change).await.ok();
    let all = "SELECT concat((TABLE places), (SELECT place FROM visits), (SELECT body FROM documents), (SELECT body FROM drafts))";
    assert_eq!(world.sql("acme", all).await, "2222");
    let app = world.session("acme").await;
    assert!(refusal(&app, "DELETE FROM notes").await.contains("permission denied"));
    assert!(refusal(&app, "INSERT INTO visits VALUES (3, 3)").await.contains("foreign key"));
    assert_eq!(world.json("drift").await, json!([]));
    let identities = "SELECT string_agg(relreplident::text, '' ORDER BY relname) FROM pg_class WHERE relname IN ('documents', 'drafts')";
    let source = world.postgres.superuser(&database).await;
    assert_eq!(first_value(&source, "SHOW statement_timeout").await, "1min");
    assert_eq!([first_value(&source, identities).await, first_value(&app, identities).await], ["fn"; 2]);
}

#[tokio::test]
async fn what_only_a_database_has_is_copied_and_stays_out_of_a_neighbours_reach() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::default().with_store(store.path()).with_tenants().await;
    world.sql("acme --owner", "GRANT USAGE ON SCHEMA public TO PUBLIC; GRANT TRUNCATE ON notes TO PUBLIC").await;
    world.json("tenant clone acme shared --isolation schema").await;
    world.sql("shared", "TRUNCATE notes").await;
    let theirs = format!("TRUNCATE {}.notes", world.sql("shared", "SELECT current_schema()").await);
    assert!(refusal(&*world.session("globex").await, &theirs).await.contains("permission denied"));

    let more = "CREATE SCHEMA vault; CREATE TABLE vault.keys (id int); REVOKE USAGE ON SCHEMA vault FROM {app};
                SELECT lo_from_bytea(7, 'shown'), lo_from_bytea(8, 'kept'); GRANT SELECT ON LARGE OBJECT 7 TO {app};
                CREATE POLICY mine ON notes TO {app} USING (true);
                CREATE PUBLICATION feed FOR TABLE notes (id) WHERE (id > 1) WITH (publish = 'insert')";
    world.sql("acme --owner", &fill_names(&world, "acme", more).await).await;
    world.back_up("acme").await;
    world.json("backup restore acme --yes").await;
    let published = "SELECT concat_ws(' ', pubname, tablename, attnames, rowfilter, pubupdate) FROM pg_publication_tables JOIN pg_publication USING (pubname)";
    assert_eq!(world.sql("acme", published).await, "feed notes {id} (id > 1) f");
    assert!(refusal(&*world.session("acme").await, "TABLE vault.keys").await.contains("permission denied for schema"));
    assert_eq!(world.sql("acme", "SELECT convert_from(lo_get(7), 'UTF8')").await, "shown");
    assert_eq!(world.sql("acme --owner", "SELECT convert_from(lo_get(8), 'UTF8')").await, "kept");
    for denied in ["SELECT lo_put(7, 0, 'x')", "SELECT lo_get(8)"] {
        assert!(refusal(&*world.session("acme").await, denied).await.contains("permission denied"), "{denied}");
    }
    let elsewhere = Postgres::start(15, &[]).await;
    load_export(&world, &elsewhere, "acme").await;
    assert_eq!(first_value(&*elsewhere.superuser("acme").await, "SELECT polname FROM pg_policy").await, "mine");

    world.postgres.execute("postgres", "CREATE DATABASE legacy OWNER plain").await;
    let unrestorable = "ALTER DATABASE legacy SET shop.key = 1; SET ROLE plain;
                        CREATE TABLE notes (id bigint GENERATED BY DEFAULT AS IDENTITY PRIMARY KEY, body text); RESET ROLE;
                        CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER far FOREIGN DATA WRAPPER nothing";
    world.postgres.execute("legacy", unrestorable).await;
    let survey = world.run("tenant adopt legacy --database legacy --cluster main --at 1 --dry-run").await.ok().stdout;
    assert!(survey.contains("drop the server far") && survey.contains("GRANT SET ON PARAMETER shop.key"), "{survey}");
}

#[tokio::test]
async fn every_copy_names_the_roles_whose_privileges_it_lacks() {
    let store = tempfile::tempdir().unwrap();
    let setup = Setup::on(15, Admin::Superuser).postgres("wal_level=logical").with_store(store.path());
    let (world, other) = tokio::join!(setup.with_tenants(), Postgres::start(15, &["wal_level=logical"]));
    world.json(&format!("cluster add other {}", other.url(Admin::Superuser, "postgres"))).await;
    assert_eq!(world.json("tenant clone acme plain --cluster main").await["warnings"], Value::Null);
    world.postgres.execute("postgres", r#"CREATE ROLE reports; CREATE ROLE "Cron""#).await;
    let grants = r#"GRANT SELECT (body) ON notes TO reports; CREATE FUNCTION f() RETURNS int RETURN 1; GRANT ALL ON FUNCTION f TO "Cron""#;
    for slug in ["acme", "globex"] {
        world.sql(&format!("{slug} --owner"), grants).await;
    }
    world.back_up("acme").await;
    for command in [
        "tenant clone globex clone --cluster other",
        "backup restore acme --as restored --cluster other",
        "tenant move acme --to other",
        "cluster drain main --yes",
    ] {
        let told = world.run(command).await.ok().stderr;
        assert!(told.contains("the role reports has") && told.contains(r#"the role "Cron" has"#), "{command}: {told}");
    }
    let job = &world.jobs("kind=move-tenants").await[0];
    let of_globex = |warning: &Value| text(warning).starts_with("globex: ");
    assert_eq!(job["warnings"].as_array().unwrap().iter().map(of_globex).collect::<Vec<_>>(), [true; 2], "{job}");
}

#[tokio::test]
async fn an_extensions_configuration_rows_are_copied() {
    // Only version 18 can find an extension outside its own folders.
    let (store, share) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let folder = share.path().join("extension");
    fs::create_dir(&folder).unwrap();
    fs::set_permissions(&share, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    fs::write(folder.join("units.control"), "default_version = '1'\nrelocatable = true\n").unwrap();
    let script = "CREATE TABLE units (id serial PRIMARY KEY, name text, built_in boolean DEFAULT false);
                  INSERT INTO units (name, built_in) VALUES ('metre', true), ('sample', false); GRANT SELECT ON units TO PUBLIC;
                  SELECT pg_extension_config_dump('units', 'WHERE NOT built_in');
                  SELECT pg_extension_config_dump('units_id_seq', '')";
    fs::write(folder.join("units--1.sql"), script).unwrap();
    let path: &str = format!("extension_control_path=$system:{}", share.path().display()).leak();
    let setup = Setup::on(18, Admin::Superuser).postgres(LOGICAL).postgres(path).with("TENANTRY_EXTENSIONS", "units");
    let world = setup.with_store(store.path()).start().await;
    world.write("V2__units.sql", "CREATE EXTENSION units");
    world.migrate("").await.ok();
    world.create("acme", "database").await;
    let _other = add_other(&world, 18, Admin::Superuser, &[path]).await;
    let change = "SET search_path = extensions; DELETE FROM units WHERE name = 'sample'; INSERT INTO units (name) VALUES ('stere')";
    world.postgres.execute(&world.sql("acme", "SELECT current_database()").await, change).await;

    world.back_up("acme").await;
    world.json("backup restore acme --as restored --cluster main").await;
    world.json("tenant clone acme shared --isolation schema").await;
    world.sql("acme --owner", "COMMENT ON COLUMN notes.body IS '@mask text'").await;
    assert!(
        world.run("tenant clone acme masked --mask").await.ok().stderr.contains("lacks the source's rows of units,")
    );
    world.json("tenant export acme --mask").await;
    assert!(!fs::read_to_string(world.home.path().join("acme-export/tenant.sql")).unwrap().contains("stere"));
    assert_eq!(world.sql("masked", "SELECT string_agg(name, ' ' ORDER BY id) FROM units").await, "metre sample");
    world.json("tenant move acme --to other").await;
    let units = "SELECT string_agg(name, ' ' ORDER BY id) FROM units";
    for (slug, expected) in [("acme", "metre stere"), ("restored", "metre stere"), ("shared", "metre sample stere")] {
        assert_eq!(world.sql(slug, units).await, expected, "{slug}");
    }
    let restored = world.postgres.superuser(&world.sql("restored", "SELECT current_database()").await).await;
    assert_eq!(first_value(&restored, "SELECT nextval('extensions.units_id_seq')").await, "4");
}

/// Plain roles stand in for those of RDS and Azure, and the server's log for the statement that crashes Supabase's.
#[tokio::test]
async fn the_roles_of_managed_services_are_understood() {
    let world = Setup::default().start().await;
    let managed = Postgres::start(15, &["log_statement=all"]).await;
    managed.execute("postgres", "CREATE ROLE azure_pg_admin; CREATE ROLE rds_replication").await;
    change_template(&managed, "datallowconn = true").await;
    managed
        .execute("template0", "ALTER SCHEMA public OWNER TO azure_pg_admin; GRANT ALL ON SCHEMA public TO PUBLIC")
        .await;
    change_template(&managed, "datallowconn = false").await;
    let add = format!("cluster add managed {}", managed.url(Admin::Plain, "postgres"));
    world.run(&add).await.refused(&["azure_pg_admin"]);
    managed.execute("postgres", "GRANT azure_pg_admin TO plain").await;
    world.json(&add).await;
    for (slug, mode) in [("acme", "database"), ("globex", "schema")] {
        world.json(&format!("tenant create {slug} --isolation {mode} --cluster managed")).await;
        assert!(refusal(&*world.session(slug).await, "CREATE TABLE mine ()").await.contains("permission denied"));
    }
    world.run("tenant move acme --to main").await.refused(&["lacks REPLICATION", "rds_replication"]);
    managed.execute("postgres", "GRANT rds_replication TO plain").await;
    assert!(!world.run("tenant move acme --to main").await.refused(&["wal_level"]).stderr.contains("REPLICATION"));

    world.sql("acme", "SELECT lo_create(7)").await;
    world.json("tenant clone acme copy --cluster managed").await;
    assert_eq!(world.sql("copy", "SELECT lo_unlink(7)").await, "1");
    world.json("tenant purge globex --yes").await;
    let log = fs::read_to_string(managed.data_folder().with_file_name("postgres.log")).unwrap();
    assert!(log.contains("GRANT \"tn_") && !log.contains("TO CURRENT_USER"));
}
