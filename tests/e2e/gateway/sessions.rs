use serde_json::json;

use super::*;

const FUNCTIONS: &str = "
    CREATE FUNCTION sign_in(who text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN PERFORM set_config('app.who', who, false); END $$;
    CREATE FUNCTION take_lock() RETURNS void LANGUAGE sql AS 'SELECT pg_advisory_lock(7)';
    CREATE VIEW sly AS SELECT set_config('work_mem', '9MB', false) AS memory, set_config('role', roleid::regrole::text, false)
        FROM pg_auth_members WHERE member = session_user::regrole;";

on_both_versions!(a_clients_settings_follow_it_and_reach_no_other);
async fn a_clients_settings_follow_it_and_reach_no_other(setup: Setup) {
    let stage = Stage::start(pool_of_one(setup), FUNCTIONS).await;
    let url = stage.url_with(&stage.token, "globex");
    let start = [("application_name", "mine"), ("TimeZone", "asia/tokyo"), ("options", r"-c app.who=a\ b")];
    let (mut client, mut other) = (Raw::with(&url, &start).await.unwrap(), stage.client("globex").await);
    let show = "SELECT current_setting('application_name'), current_setting('timezone'), current_setting('app.who', true), \
                current_setting('work_mem'), current_setting('transaction_read_only')";
    let untouched = other.sql(show).await;
    for (script, expected) in [
        ("Q SELECT", "mine,Asia/Tokyo,a_b,4MB,off"),
        ("Q SET work_mem = '9MB'; SET TIME ZONE 'CET'; SET application_name = 'new'", "new,CET,a_b,9MB,off"),
        ("Q BEGIN; SET work_mem = '1MB'; ROLLBACK; BEGIN; SET LOCAL app.who = 'x'; COMMIT", "new,CET,a_b,9MB,off"),
        ("P - SELECT set_config($1, $2, false) | B - - app.who bound | E - | S", "new,CET,bound,9MB,off"),
        ("Q SELECT sign_in('function')", "new,CET,function,9MB,off"),
        ("Q DO $$ BEGIN SET app.who = 'block'; END $$", "new,CET,block,9MB,off"),
        ("Q RESET timezone; SET work_mem TO DEFAULT", "new,Asia/Tokyo,block,4MB,off"),
        ("Q SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY", "new,Asia/Tokyo,block,4MB,on"),
        ("Q RESET ALL", "mine,Asia/Tokyo,a_b,4MB,off"),
        (
            "Q SET work_mem = '9MB' | Q SET shared_buffers = 1 | Q SET nonsense = 1 | Q DISCARD ALL",
            "mine,Asia/Tokyo,a_b,4MB,off",
        ),
    ] {
        client.run(script).await;
        assert_eq!(other.sql(show).await, untouched, "{script}");
        assert_eq!(client.sql(show).await, expected, "{script}");
    }
    let within = "SET application_name = 'x'; RESET application_name; SHOW application_name; RESET ALL; SHOW app.who";
    assert_eq!(client.sql(within).await, "mine a_b");
    let group = other.sql("SELECT roleid::regrole FROM pg_auth_members WHERE member = current_user::regrole").await;
    let mut member = Raw::with(&url, &[("role", &group)]).await.unwrap();
    assert_eq!(member.sql("SELECT current_user").await, group);
    assert_eq!(other.sql("SELECT current_user = session_user").await, "t");

    // The same text means another moment in another time zone.
    let prepare = "P at SELECT extract(epoch FROM '1970-01-02'::timestamptz)::int | S";
    other.sql("SET TIME ZONE 'UTC'").await;
    for client in [&mut client, &mut other] {
        client.run(prepare).await;
    }
    assert_eq!(client.run("B - at | E - | S").await, "2 D:54000 C:SELECT_1 Z:I");

    for (option, cause) in [("-c work_mem=lots", "work_mem"), ("-c nonsense=1", "nonsense"), ("-F", "not a setting")] {
        assert!(Raw::with(&url, &[("options", option)]).await.err().unwrap().contains(cause));
    }
}

on_both_versions!(the_short_reset_between_plain_reads_drops_what_a_view_has_set_and_lets_a_write_commit);
async fn the_short_reset_between_plain_reads_drops_what_a_view_has_set_and_lets_a_write_commit(setup: Setup) {
    let stage = Stage::start(pool_of_one(setup), FUNCTIONS).await;
    // With settings of their own, they would get the full reset.
    let (mut client, mut other) = (stage.client("globex").await, stage.client("globex").await);
    let show = "SELECT current_user = session_user, setting FROM pg_settings WHERE name = 'work_mem'";
    for script in [format!("Q {show}"), format!("P - {show} | B - - | E - | S")] {
        // A statement that fails takes the reset back, and the next must not miss it.
        for before in ["", "Q SELECT 1 / 0 | ", "P - SELECT 1 / 0 | B - - | E - | S | "] {
            assert!(client.sql("TABLE sly").await.starts_with("9MB,tn_"));
            let answer = other.run(&format!("{before}{script}")).await;
            assert!(answer.ends_with("D:t,4096 C:SELECT_1 Z:I"), "{before}{script}: {answer}");
        }
    }
    assert_eq!(client.run("Q INSERT INTO notes DEFAULT VALUES").await, "C:INSERT_0_1 Z:I");
    assert_eq!(stage.sql("globex", "SELECT count(*) FROM notes").await, "2");
}

on_both_versions!(state_that_cannot_travel_pins_the_connection_visibly_until_it_is_let_go);
async fn state_that_cannot_travel_pins_the_connection_visibly_until_it_is_let_go(setup: Setup) {
    let stage = Stage::start(setup.with("TENANTRY_CONNECTION_LIMIT", "4"), FUNCTIONS).await;
    let (mut client, mut other) = (stage.client("acme").await, stage.client("acme").await);
    let pins = async |expected: serde_json::Value| {
        eventually("the pins", async || stage.json("gateway").await["pins"] == expected).await;
    };
    for (take, reason, check, release) in [
        ("SELECT pg_advisory_lock(7)", "advisory_lock", "SELECT 1 WHERE pg_advisory_unlock(7)", "SELECT"),
        (
            "SELECT take_lock()",
            "advisory_lock",
            "SELECT count(*) FROM pg_locks WHERE pid = pg_backend_pid() AND objid = 7",
            "DISCARD ALL",
        ),
        ("CREATE TEMP TABLE mine AS SELECT 1", "temporary_table", "TABLE mine", "DROP TABLE mine"),
        ("DECLARE c CURSOR WITH HOLD FOR SELECT 1", "cursor", "FETCH c", "CLOSE c"),
        ("PREPARE p AS SELECT 1", "prepare", "EXECUTE p", "DEALLOCATE ALL"),
        ("SET app.made = 0; SELECT set_config('app.' || 'made', '1', false)", "setting", "SHOW app.made", "RESET ALL"),
        ("LISTEN news", "listen", "SELECT count(*) FROM pg_listening_channels()", "UNLISTEN *"),
    ] {
        client.sql(take).await;
        pins(json!([{ "slug": "acme", "reason": reason, "clients": 1 }])).await;
        assert_eq!(stage.metric(&format!("tenantry_gateway_pinned{{reason=\"{reason}\"}}")).await, 1);
        assert_ne!(other.sql(check).await, "1", "{take}");
        if reason == "listen" {
            other.sql("NOTIFY news, 'hello'").await;
            assert_eq!(client.until(b'A').await, "A:news=hello");
        }
        assert_eq!(client.sql(check).await, "1", "{take}");
        client.sql(release).await;
        pins(json!([])).await;
    }
    client
        .sql("BEGIN; CREATE TEMP TABLE brief () ON COMMIT DROP; SELECT pg_advisory_xact_lock(7); COMMIT; SELECT")
        .await;
    client.sql("SELECT").await;
    assert_eq!(stage.json("gateway acme").await["pinned"], 0);

    client.sql("SELECT pg_advisory_lock(7)").await;
    drop(client);
    eventually("the lock is free", async || other.sql("SELECT pg_try_advisory_xact_lock(7)").await == "t").await;
    eventually("one client is left", async || stage.metric("tenantry_gateway_clients").await == 1).await;
    assert_eq!(stage.metric("tenantry_gateway_pinned{reason=\"advisory_lock\"}").await, 0);
}

on_both_versions!(a_prepared_statement_outlives_a_migration_and_is_never_misread);
async fn a_prepared_statement_outlives_a_migration_and_is_never_misread(setup: Setup) {
    let stage = Stage::start(pool_of_one(setup), "").await;
    let (mut asking, mut caching) = (stage.client("globex").await, stage.client("globex").await);
    let (ask, trust) = ("B - all | D P | E - | S", "B - all | E - | S");
    asking.run("P all SELECT * FROM notes | S").await;
    caching.run("P all SELECT * FROM notes | D Sall | P body SELECT body FROM notes | D Sbody | S").await;
    assert_eq!(asking.run(ask).await, "2 T D:1,globex C:SELECT_1 Z:I");

    stage.write("V2__wider.sql", "ALTER TABLE notes ADD b int DEFAULT 2");
    stage.migrate("").await.ok();
    let in_block = asking.run(&format!("Q BEGIN | Q SELECT | {ask} | Q COMMIT")).await;
    assert!(in_block.contains("D:1,globex,2 "), "{in_block}");
    // This client would read the row by the description that it has kept. PostgreSQL tells it the same.
    assert_eq!(caching.run(trust).await, "E:0A000 Z:I");
    assert_eq!(caching.run("B - body | E - | S").await, "2 D:globex C:SELECT_1 Z:I");
    caching.run("C Sall | P all SELECT * FROM notes | D Sall | S").await;
    assert_eq!(caching.run(trust).await, "2 D:1,globex,2 C:SELECT_1 Z:I");

    // The gateway hears nothing of a change by hand.
    stage.sql("globex --owner", "ALTER TABLE notes ADD c int DEFAULT 3").await;
    assert_eq!(asking.run(ask).await, "2 T D:1,globex,2,3 C:SELECT_1 Z:I");
    assert_eq!(caching.run(trust).await, "E:0A000 Z:I");
}

on_both_versions!(a_cancel_finds_its_own_client_from_any_process_and_no_other);
async fn a_cancel_finds_its_own_client_from_any_process_and_no_other(setup: Setup) {
    let stage = Stage::start(pool_of_one(setup).with("TENANTRY_CONNECTION_WAIT", "1m"), "").await;
    let second = stage.second_server().await;
    let [mut running, mut queued, mut idle] =
        [stage.client("acme").await, stage.client("acme").await, stage.client("acme").await];
    idle.sql("SELECT").await;
    for address in [&stage.server.sql_address, &second.sql_address] {
        running.send("Q SELECT pg_sleep(25)").await;
        stage.statement_running("pg_sleep(25)").await;
        idle.cancel_at(address).await;
        // A statement can be prepared while every connection is in use.
        assert_eq!(queued.run("C Sone | S | P one SELECT 1 | S").await, "3 Z:I 1 Z:I");
        queued.send("Q BEGIN | B - one | E - | S").await;
        assert_eq!(queued.until(b'Z').await, "C:BEGIN Z:T");
        queued.cancel_at(address).await;
        assert_eq!(queued.until(b'Z').await, "E:57014 Z:E");
        assert_eq!(queued.run("Q COMMIT").await, "C:ROLLBACK Z:I");
        stage.statement_running("pg_sleep(25)").await;
        running.cancel_at(address).await;
        assert_eq!(running.until(b'Z').await, "T E:57014 Z:I");
        assert_eq!(idle.sql("SELECT 1 FROM pg_sleep(0.1)").await, "1");
    }
    running.send("Q SELECT pg_sleep(25)").await;
    stage.statement_running("pg_sleep(25)").await;
    drop(running);
    assert_eq!(idle.sql("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'").await, "0");
}
