use futures_util::future::join_all;
use reqwest::Method;
use serde_json::{Value, json};

use crate::harness::*;

pub const LOGICAL: &str = "wal_level=logical";
/// Counts a server's storage of tenants. Unlike a template's, its application role has settings.
const COPIES: &str = "SELECT count(*) FROM pg_roles WHERE rolname ~ '_app$' AND rolconfig IS NOT NULL";

/// All that logical replication does not carry, or trips over, if it is left to itself.
const AWKWARD: &str = "
    CREATE FUNCTION shortest() RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT 1';
    CREATE FUNCTION is_long(text) RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN length($1) >= shortest(); END';
    ALTER TABLE notes ADD CHECK (is_long(body));
    CREATE TABLE tally (notes bigint NOT NULL);
    INSERT INTO tally VALUES (0);
    CREATE TABLE log (note bigint, body text) PARTITION BY HASH (note);
    CREATE TABLE log_0 PARTITION OF log FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE log_1 PARTITION OF log FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    CREATE FUNCTION note_written() RETURNS trigger LANGUAGE plpgsql AS
        'BEGIN UPDATE tally SET notes = notes + 1; INSERT INTO log VALUES (NEW.id, NEW.body); RETURN NULL; END';
    CREATE TRIGGER written AFTER INSERT ON notes FOR EACH ROW EXECUTE FUNCTION note_written();
    ALTER TABLE notes ENABLE ALWAYS TRIGGER written;
    CREATE TABLE \"Secret's\" (id serial PRIMARY KEY, level int, twice int GENERATED ALWAYS AS (level * 2) STORED);
    INSERT INTO \"Secret's\" (level) VALUES (-1), (1);
    ALTER TABLE \"Secret's\" ADD CHECK (level > 0) NOT VALID, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
    CREATE POLICY low ON \"Secret's\" USING (level < 0);
    CREATE SEQUENCE tickets;
    SELECT setval('tickets', 70, false);
    CREATE MATERIALIZED VIEW summary AS SELECT count(*) AS tallies FROM tally;";

/// A second server, as the cluster `other`.
pub async fn add_other(world: &World, major: u32, admin: Admin, settings: &[&str]) -> Postgres {
    let other = Postgres::start(major, settings).await;
    if other.binaries.major > 15 {
        other
            .execute("postgres", "ALTER ROLE plain REPLICATION BYPASSRLS; GRANT pg_create_subscription TO plain")
            .await;
    }
    world.json(&format!("cluster add other {}", other.url(admin, "postgres"))).await;
    other
}

/// Asserts that the server has nothing left of any move's replication.
pub async fn assert_no_replication(server: &Postgres) {
    assert_eq!(server.replication().await, [] as [String; 0]);
}

/// The address of an application that embeds the router.
async fn embedded_router(world: &World) -> String {
    let tenancy = world.tenancy().await;
    serve(tenancy.routes().layer(tenancy)).await
}

async fn last_move(world: &World) -> Value {
    world.jobs("kind=move-tenant").await[0]["output"].clone()
}

#[tokio::test]
async fn a_tenant_moves_online_under_writes_and_loses_and_fails_none() {
    let world = Setup::on(15, Admin::Superuser).postgres(LOGICAL).start().await;
    world.write("V2__awkward.sql", AWKWARD);
    world.migrate("").await.ok();
    world.create_both().await;
    let (other, second) = (add_other(&world, 18, Admin::Plain, &[LOGICAL]).await, embedded_router(&world).await);
    world.add_twin(&format!("twin {}", world.postgres.url(Admin::Superuser, "postgres"))).await.ok();

    for (slug, to) in [("acme", "other"), ("globex", "other"), ("acme", "main"), ("acme", "twin")] {
        let (app, owner) = (world.url(slug).await, world.url(&format!("{slug} --owner")).await);
        let (stale, bystander) =
            (connect(&owner).await.unwrap(), world.session(if slug == "acme" { "globex" } else { "acme" }).await);
        let moving = async { assert_eq!(world.json(&format!("tenant move {slug} --to {to}")).await["cluster"], to) };
        let writes = world.while_writing(slug, &[&world.server.router_url, &second], moving).await;
        assert_eq!(last_move(&world).await["online"], true);
        writes.assert_none_failed();
        writes.assert_kept_once(&world, slug).await;
        let whole = "SELECT concat_ws(' ', count(*) = (TABLE tally), count(*) = (SELECT count(*) FROM log), (TABLE summary),
                            (SELECT last_value || '/' || is_called FROM tickets), (SELECT array_agg(twice) FROM \"Secret's\")) FROM notes";
        assert_eq!(world.sql(&format!("{slug} --owner"), whole).await, "t t 1 70/false {-2}");

        assert!(stale.batch_execute("SELECT").await.is_err() && bystander.batch_execute("SELECT").await.is_ok());
        for url in [app, owner] {
            assert!(connect(&url).await.err().unwrap().contains("not permitted to log in"));
        }
        join_all([&world.postgres, &other].map(assert_no_replication)).await;
    }
    assert_eq!(world.json("drift").await, json!([]));
    assert!(
        !std::fs::read_to_string(other.data_folder().with_file_name("postgres.log"))
            .unwrap()
            .contains("superuser-password")
    );

    // What a tenant has left behind is kept, until it is purged.
    assert_eq!(other.value(COPIES).await, "2");
    world.json("tenant purge acme --yes").await;
    eventually("the kept source goes", async || other.value(COPIES).await == "1").await;
}

#[tokio::test]
async fn without_replication_a_move_needs_consent_and_changes_mode_and_version() {
    let store = tempfile::tempdir().unwrap();
    let setup = Setup::default().with("TENANTRY_MOVE_GRACE", "0s").with("TENANTRY_CONNECTION_WAIT", "1m");
    let world = setup.with_store(store.path()).with_tenants().await;
    let other = add_other(&world, 18, Admin::Superuser, &[]).await;
    let stay = world.url("acme").await;
    world.run("tenant move acme --to other").await.refused(&["wal_level = logical", "REPLICATION", "--yes"]);
    world.run("tenant move acme --to main --isolation schema").await.refused(&["isolation changes", "--yes"]);
    world.run("tenant move acme --to nowhere").await.refused(&["nowhere"]);
    world.json("tenant move acme --to main").await;
    assert_eq!(world.url("acme").await, stay);

    let record = "INSERT INTO tenantry_audit VALUES (gen_random_uuid(), '\"mine\"')";
    let mut recorded = 0;
    let records = async |slug: &str| {
        world.sql(&format!("{slug} --owner"), "SELECT count(*) FROM tenantry_audit WHERE entry = '\"mine\"'").await
    };
    for (to, isolation) in [("main", "schema"), ("other", "schema"), ("other", "database"), ("main", "database")] {
        let moving = async {
            let moved = world.json(&format!("tenant move acme --to {to} --isolation {isolation} --yes")).await;
            assert_eq!([&moved["cluster"], &moved["isolation"], &moved["version"]], [to, isolation, "1"]);
        };
        let writes = world.while_writing("acme", &[&world.server.router_url], moving).await;
        writes.assert_none_failed();
        writes.assert_kept_once(&world, "acme").await;
        assert_eq!(last_move(&world).await["online"], false);
        assert_eq!(records("acme").await, recorded.to_string());
        world.sql("acme", record).await;
        recorded += 1;
    }
    world.back_up("acme").await;
    world.json("backup restore acme --as restored --isolation schema --yes").await;
    world.json("tenant clone acme cloned --isolation schema --cluster main").await;
    for slug in ["restored", "cloned"] {
        world.sql(slug, record).await;
        assert_eq!(records(slug).await, "5");
        assert!(refusal(&*world.session(slug).await, "DELETE FROM tenantry_audit").await.contains("permission denied"));
    }
    eventually("the sources go after their grace period", async || other.value(COPIES).await == "0").await;
}

#[tokio::test]
async fn during_a_long_offline_copy_reads_work_and_nothing_can_write() {
    let world = Setup::on(15, Admin::Superuser).with("TENANTRY_CONNECTION_WAIT", "8s").start().await;
    // Loading this row takes as long as a session holds the lock.
    let slow = "CREATE FUNCTION wait() RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN
                    WHILE EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory' AND objid = 77) LOOP PERFORM pg_sleep(0.05); END LOOP;
                    RETURN true; END $$;
                CREATE TABLE slow (id int CHECK (wait())); INSERT INTO slow VALUES (1)";
    world.write("V2__slow.sql", slow);
    world.migrate("").await.ok();
    world.create("acme", "database").await;
    let (token, app, owner) = (world.token("acme").await, world.url("acme").await, world.url("acme --owner").await);
    let write =
        async || Reply::to(world.routed(Method::POST, "example.com", &token, "/rest/v1/notes").json(&json!({}))).await;
    let gateway_url = world.url("acme --gateway").await;
    let gateway = connect(&gateway_url).await.unwrap();
    for outcome in ["cancelled", "moved"] {
        let brake = world.postgres.superuser("postgres").await;
        let meanwhile = async {
            let job = world.job_at("move-tenant", "cut-over").await;
            brake.batch_execute("SELECT pg_advisory_lock(77)").await.unwrap();
            world.failpoints("");
            let loading = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
            eventually("the copy is under way", async || world.postgres.value(loading).await != "0").await;
            // These arrive while all requests are held.
            let (read, counted, written, refused) = tokio::join!(
                world.read("acme", &token),
                first_value(&gateway, "SELECT count(*) FROM slow"),
                write(),
                async { refusal(&connect(&gateway_url).await.unwrap(), "INSERT INTO notes DEFAULT VALUES").await },
            );
            assert!(read == 200 && counted == "1" && written.status == 503, "{read} {counted} {}", written.status);
            assert!(refused.contains("being moved"), "{refused}");
            assert!(connect(&owner).await.is_err());
            let insist = "BEGIN READ WRITE; INSERT INTO notes DEFAULT VALUES";
            assert!(refusal(&connect(&app).await.unwrap(), insist).await.contains("lock timeout"));
            world.run("tenant rotate-password acme").await.refused(&["being moved"]);
            if outcome == "cancelled" {
                world.json(&format!("job cancel {job}")).await;
                assert!(connect(&owner).await.is_ok());
            }
            drop(brake);
        };
        world.failpoints("move-tenant/cut-over=hold");
        let (ran, ()) = tokio::join!(world.run("tenant move acme --to main --isolation schema --yes"), meanwhile);
        assert_eq!((ran.code == Some(0), write().await.status), (outcome == "moved", 201), "{ran:?}");
    }
}

#[tokio::test]
async fn what_replication_cannot_carry_is_named() {
    let world = Setup::on(15, Admin::Superuser).postgres(LOGICAL).with_tenants().await;
    let other = add_other(&world, 15, Admin::Plain, &[]).await;
    let odd =
        "CREATE UNLOGGED TABLE scratch (id int PRIMARY KEY); CREATE TABLE events (what json[]); SELECT lo_create(0);
               CREATE TABLE sums (a int, b int GENERATED ALWAYS AS (a) STORED)";
    world.sql("acme --owner", odd).await;
    if other.binaries.major > 15 {
        other.execute("postgres", "REVOKE pg_create_subscription FROM plain").await;
    }
    world.run("tenant move acme --to other").await.refused(&[
        "lacks pg_create_subscription",
        "scratch is unlogged",
        "events has no primary key",
        "generated column b",
        "large objects",
    ]);
    let host = world.sql("globex", "SELECT current_database()").await;
    let legacy =
        format!("CREATE ROLE legacy LOGIN IN ROLE {}", world.sql("globex --owner", "SELECT current_user").await);
    world.postgres.execute(&host, &legacy).await;
    world.run("tenant move globex --to other --yes").await.refused(&["\"legacy\" can write"]);
    assert_eq!(world.json("cluster drain main --dry-run").await["stranded"][0]["slug"], "globex");
    world.postgres.execute(&host, "ALTER ROLE legacy NOLOGIN").await;

    world.json("tenant suspend acme").await;
    assert_eq!(world.json("tenant move acme --to other --yes").await["status"], "suspended");
    assert!(connect(&world.url("acme").await).await.is_err());
    world.json("tenant resume acme").await;
    assert_eq!(world.sql("acme", "SELECT count(*) FROM pg_largeobject_metadata").await, "1");

    // Only trying shows that a plain admin's subscription is refused by a source that asks for no password.
    let far = Postgres::start(18, &[]).await;
    far.execute("postgres", "GRANT pg_create_subscription TO plain").await;
    world.json(&format!("cluster add far {}", far.url(Admin::Plain, "postgres"))).await;
    std::fs::write(world.postgres.data_folder().join("pg_hba.conf"), "host all all 127.0.0.1/32 trust").unwrap();
    world.postgres.value("SELECT pg_reload_conf()").await;
    world.run("tenant move globex --to far").await.refused(&["cannot log in", "--yes"]);
    assert_eq!(world.json("tenant move globex --to far --yes").await["cluster"], "far");
    assert_no_replication(&world.postgres).await;
}
