//! Crashes, cancellations, and a tenant that is busy meanwhile.

use super::*;

const LOSS: &str = "DELETE FROM notes WHERE body <> 'a'";
const TRIGGER: &str = "CREATE FUNCTION spoil() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.body := upper(NEW.body); RETURN NEW; END';
                       CREATE TRIGGER spoil BEFORE INSERT ON notes FOR EACH ROW WHEN (NEW.id <= 3) EXECUTE FUNCTION spoil()";

/// Both tenants have lost the notes `b` and `c` since their backups.
async fn after_a_loss(setup: Setup) -> (World, TempDir) {
    let (world, store) = start(setup, "SELECT 1").await;
    for slug in ["acme", "globex"] {
        world.sql(slug, THREE_NOTES).await;
        world.back_up(slug).await;
        world.sql(slug, LOSS).await;
    }
    (world, store)
}

#[tokio::test]
async fn a_repeated_killed_failed_or_cancelled_job_tells_the_truth_and_leaves_no_copy() {
    let (mut world, _store) = after_a_loss(Setup::default().with("TENANTRY_LEASE", "2s")).await;
    world.settle().await;
    let objects = world.postgres.objects().await;

    world.failpoints("restore-rows/load=fail");
    put_back(&world, "acme").await.refused(&[]);
    world.failpoints("restore-rows/put-back=hold");
    let cancel = async { world.json(&format!("job cancel {}", world.job_at("restore-rows", "put-back").await)).await };
    tokio::join!(put_back(&world, "globex"), cancel).0.refused(&["cancelled"]);
    assert_eq!([world.sql("acme", BODIES).await, world.sql("globex", BODIES).await], ["a", "a"]);

    world.failpoints("restore-rows/*=twice");
    assert_eq!(counts(&put_back(&world, "globex").await.ok()), json!({ "notes": [2, 2] }));

    world.failpoints("restore-rows/put-back=kill");
    put_back(&world, "acme").await.refused(&[]);
    world.server.exit().await;
    world.failpoints("");
    world.server.start().await;
    world.settle().await;
    let job = &world.jobs("kind=restore-rows").await[0];
    assert_eq!((&job["status"], &job["output"]["tables"][0]["restored"]), (&json!("succeeded"), &json!(2)));
    assert_eq!([world.sql("acme", BODIES).await, world.sql("globex", BODIES).await], ["a b c", "a b c"]);
    assert_eq!(world.postgres.objects().await, objects);
}

#[tokio::test]
async fn a_job_that_is_interrupted_at_its_commit_asks_the_cluster_what_became_of_it() {
    let (world, _store) = after_a_loss(Setup::default()).await;
    world.settle().await;
    let objects = world.postgres.objects().await;
    // The catalog keeps the job waiting just before the commit, and then fails it once just after.
    let faults = "CREATE SEQUENCE tries;
        CREATE FUNCTION interrupt() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            IF NEW.output ? 'transaction' THEN PERFORM pg_advisory_xact_lock(77);
            ELSIF nextval('tries') = 1 THEN PERFORM pg_terminate_backend(pg_backend_pid()); END IF;
            RETURN NEW;
        END $$;
        CREATE TRIGGER interrupt BEFORE UPDATE OF output ON jobs FOR EACH ROW WHEN (NEW.kind = 'restore-rows') EXECUTE FUNCTION interrupt();
        GRANT ALL ON SEQUENCE tries TO plain; SELECT pg_advisory_lock(77)";
    let catalog = world.postgres.superuser("catalog").await;
    catalog.batch_execute(faults).await.unwrap();
    let cut = async {
        let waits = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND objid = 77 AND NOT granted";
        eventually("the job is about to commit", async || world.postgres.value(waits).await == "1").await;
        let end = r"SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE usename LIKE '%\_migrator' AND backend_xid IS NOT NULL;
                    SELECT pg_advisory_unlock(77)";
        catalog.batch_execute(end).await.unwrap();
    };
    tokio::join!(put_back(&world, "acme"), cut).0.refused(&["nothing was put back", "interrupted"]);
    assert_eq!((world.sql("acme", BODIES).await.as_str(), world.postgres.objects().await), ("a", objects));

    assert_eq!(counts(&put_back(&world, "acme").await.ok()), json!({ "notes": [2, 2] }));
    assert_eq!(first_value(&catalog, "SELECT last_value FROM tries").await, "2");
    assert_eq!(world.sql("acme", BODIES).await, "a b c");
}

#[tokio::test]
async fn rows_that_are_written_meanwhile_win_and_two_requests_put_a_row_back_once() {
    let (world, _store) = after_a_loss(Setup::default()).await;
    let writer = world.session("acme").await;
    writer.batch_execute("BEGIN; INSERT INTO notes VALUES (2, 'mine')").await.unwrap();
    let commit = async {
        world.statement_running("OVERRIDING SYSTEM VALUE").await;
        writer.batch_execute("COMMIT").await.unwrap();
    };
    assert_eq!(counts(&tokio::join!(put_back(&world, "acme"), commit).0.ok()), json!({ "notes": [1, 1] }));
    assert_eq!(world.sql("acme", BODIES).await, "a mine c");

    let both = tokio::join!(put_back(&world, "globex"), put_back(&world, "globex"));
    let both = [both.0, both.1].map(|ran| counts(&ran.ok()));
    assert!(both.contains(&json!({})) && both.contains(&json!({ "notes": [2, 2] })), "{both:?}");

    // A rollout overtakes the job.
    world.sql("globex", LOSS).await;
    world.failpoints("restore-rows/put-back=hold");
    let roll_out = async {
        world.job_at("restore-rows", "put-back").await;
        world.write("V3__upper.sql", "UPDATE notes SET body = upper(body)");
        world.migrate("").await.ok();
        world.failpoints("");
    };
    tokio::join!(put_back(&world, "globex"), roll_out).0.ok();
    assert_eq!(world.sql("globex", BODIES).await, "A B C");
}

#[tokio::test]
async fn the_tenants_requests_are_not_kept_waiting_for_long() {
    let setup = Setup::default().with("TENANTRY_LOCK_TIMEOUT", "200ms").with("TENANTRY_LOCK_RETRY", "1s");
    let (world, _store) = after_a_loss(setup).await;
    let owner = world.session("acme --owner").await;
    owner.batch_execute(TRIGGER).await.unwrap();
    owner.batch_execute("BEGIN; INSERT INTO notes (body) VALUES ('slow')").await.unwrap();
    put_back(&world, "acme").await.refused(&["nothing was put back", "kept its tables locked"]);
    owner.batch_execute("ROLLBACK").await.unwrap();

    // A check on the whole row is run only by the insert, which is then as slow as a very large one.
    let slow = "CREATE FUNCTION slow(notes) RETURNS boolean LANGUAGE sql AS 'SELECT pg_sleep(1.7) IS NOT NULL';
                ALTER TABLE notes ADD CONSTRAINT slow CHECK (slow(notes)) NOT VALID";
    owner.batch_execute(slow).await.unwrap();
    put_back(&world, "acme").await.refused(&["nothing was put back", "more than 3s", "suspend"]);
    assert_eq!(world.sql("acme", BODIES).await, "a");
    world.json("tenant suspend acme").await;
    put_back(&world, "acme").await.ok();
    world.json("tenant resume acme").await;
    assert_eq!(world.sql("acme", BODIES).await, "a b c");
}

#[tokio::test]
async fn the_job_waits_for_a_move_and_fails_cleanly_while_the_cluster_is_down() {
    let (world, _store) = after_a_loss(Setup::default()).await;
    let mut other = crate::moves::add_other(&world, 18, Admin::Plain, &[]).await;
    world.failpoints("move-tenant/switch=hold");
    let meanwhile = async {
        world.job_at("move-tenant", "switch").await;
        let release = async {
            eventually("it is queued", async || !world.jobs("kind=restore-rows").await.is_empty()).await;
            world.failpoints("");
        };
        tokio::join!(put_back(&world, "globex"), release).0.ok()
    };
    let (_, ran) = tokio::join!(world.json("tenant move globex --to other --offline"), meanwhile);
    assert_eq!((counts(&ran), world.sql("globex", BODIES).await.as_str()), (json!({ "notes": [2, 2] }), "a b c"));

    world.sql("globex", LOSS).await;
    world.settle().await;
    let objects = other.objects().await;
    world.failpoints("restore-rows/put-back=hold");
    let outage = async {
        world.job_at("restore-rows", "put-back").await;
        other.stop();
        world.failpoints("");
    };
    tokio::join!(put_back(&world, "globex"), outage).0.refused(&["failed"]);
    other.restart(&[]);
    world.settle().await;
    assert_eq!((world.sql("globex", BODIES).await.as_str(), other.objects().await), ("a", objects));
    assert_eq!(counts(&put_back(&world, "globex").await.ok()), json!({ "notes": [2, 2] }));
}
