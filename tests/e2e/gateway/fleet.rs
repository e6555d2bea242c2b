use super::*;

on_both_versions!(each_transaction_chooses_its_tenant_and_one_with_none_reaches_no_table);
async fn each_transaction_chooses_its_tenant_and_one_with_none_reaches_no_table(setup: Setup) {
    let stage = Stage::start(pool_of_one(setup), "").await;
    let id = text(&stage.json("tenant show globex").await["id"]);
    let jwt = stage.token("acme").await;
    let mut client = stage.client("_fleet").await;
    let cases = r"
        SELECT count(*) > 0, current_setting('app.tenant_id') FROM pg_type => t,
        NOTE => E:42P01
        SELECT count(*) FROM pg_tables WHERE schemaname = 'public' => 0
        CREATE TEMP TABLE mine () => E:42501
        SELECT pg_advisory_lock(1) => E:42501
        SHOW transaction_read_only => on
        BEGIN; SET LOCAL tenantry.tenant = 'acme'; NOTE; COMMIT; NOTE => acme E:42P01
        BEGIN; SET LOCAL tenantry.tenant = acme; NOTE; END; BEGIN; SET LOCAL tenantry.tenant = 'ID'; NOTE; END => acme globex
        SET LOCAL tenantry.tenant = 'Globex.example.com'; NOTE; SHOW tenantry.tenant => globex globex
        SET LOCAL tenantry.tenant = 'acme' =>
        NOTE => E:42P01
        SET LOCAL tenantry.tenant = acme; SET LOCAL tenantry.tenant = globex; NOTE => globex
        SET LOCAL tenantry.tenant = acme; DELETE FROM notes; SET LOCAL tenantry.tenant = globex; NOTE => E:25001
        SET LOCAL tenantry.tenant = acme; NOTE; SET LOCAL tenantry.token = 'JWT'; NOTE => acme acme
        SET LOCAL tenantry.tenant = globex; NOTE; SET LOCAL tenantry.token = 'JWT' => globex E:25001
        SET LOCAL tenantry.token = 'JWTx' => E:28000
        SET LOCAL tenantry.tenant = 'nobody' => E:3D000
        SELECT set_config('tenantry.tenant', 'acme', true), 1 => E:0A000
        BEGIN ISOLATION LEVEL REPEATABLE READ =>
        SELECT 'ping'; SET LOCAL work_mem = '7MB'; SAVEPOINT a; SELECT set_config('app.early', 'x', true) => ping x
        SELECT set_config('tenantry.tenant', 'globex', true) => globex
        NOTE; SHOW transaction_isolation; SHOW work_mem; SHOW app.early; RELEASE a => globex repeatable_read 7MB x
        SET LOCAL tenantry.tenant = acme => E:25001
        NOTE => E:25P02
        ROLLBACK; BEGIN; SELECT 1, set_config('app.lost', 'x', true); SET LOCAL tenantry.tenant = acme => 1,x E:25001
        ROLLBACK; BEGIN; SET tenantry.tenant = acme; NOTE; ROLLBACK; NOTE => acme E:42P01
        BEGIN; SET tenantry.tenant = acme; COMMIT; NOTE => acme
        BEGIN; SET LOCAL tenantry.tenant = globex; NOTE; COMMIT; NOTE => globex acme
        SET tenantry.tenant = globex; SELECT 1 / 0 => E:22012
        NOTE; RESET tenantry.tenant; NOTE => acme E:42501
        SELECT 1; SET LOCAL tenantry.tenant = acme; SELECT 1 / 0; COMMIT => 1 E:22012
        BEGIN; END; DELETE FROM notes; SET LOCAL tenantry.tenant = acme; SELECT 1 / 0 => E:22012
        BEGIN; NOTE; SET LOCAL tenantry.tenant = acme; ROLLBACK AND CHAIN => acme E:0A000
        ROLLBACK; BEGIN; SAVEPOINT s; SET LOCAL tenantry.tenant = globex => E:25001
        ROLLBACK; RESET tenantry.tenant =>
        NOTE => E:42P01
        SET TIME ZONE 'Asia/Tokyo'; SET search_path = public; SET tenantry.tenant = globex =>
        NOTE; SHOW timezone => globex Asia/Tokyo
        SET tenantry.tenant = acme; NOTE; SHOW timezone => acme Asia/Tokyo
        SELECT pg_advisory_unlock_all(); CLOSE ALL; UNLISTEN *; RESET ALL =>
        NOTE => E:42P01
        SET tenantry.token = 'JWT'; NOTE; LISTEN news => acme
        SET LOCAL tenantry.tenant = globex; NOTE => E:55006
        DISCARD ALL =>
        NOTE => E:42P01";
    for (sql, expected) in cases.trim().lines().map(|case| case.split_once(" =>").unwrap()) {
        let filled = sql.trim().replace("NOTE", FIRST_NOTE).replace("'ID'", &format!("'{id}'")).replace("JWT", &jwt);
        assert_eq!(client.sql(&filled).await, expected.trim(), "{sql}");
    }

    // Prepared with no tenant, and used in each, in one pipeline with one `Sync`.
    client.run(&format!("P note {FIRST_NOTE} | P choose SELECT set_config('tenantry.tenant', $1, true) | P begin BEGIN | P commit COMMIT | S")).await;
    let turn = |slug| format!("B - begin | E - | B - choose {slug} | E - | B - note | E - | B - commit | E -");
    let answer = client.run(&format!("{} | {} | B - note | E - | S", turn("acme"), turn("globex"))).await;
    let seen: Vec<_> = answer.split(' ').filter(|word| word.starts_with(['D', 'E', 'Z'])).collect();
    assert_eq!(seen, ["D:acme", "D:acme", "D:globex", "D:globex", "E:42P01", "Z:I"]);
    let all_bound =
        "P - SELECT set_config($1, $2, $3) | D S | B - - tenantry.tenant globex t | E - | B - note | E - | S";
    assert_eq!(client.run(all_bound).await, "1 t T 2 D:globex C:SELECT_1 2 D:globex C:SELECT_1 Z:I");
    let mixed = "P - SELECT 1, set_config($1, $2, true) | B - - tenantry.tenant globex | E - | S";
    assert_eq!(client.run(mixed).await, "1 E:0A000 Z:I");

    let url = stage.url_with(&stage.token, "_fleet");
    let mut client = Raw::with(&url, &[("options", "-c tenantry.tenant=globex")]).await.unwrap();
    assert_eq!(client.sql(FIRST_NOTE).await, "globex");
    // The lobby is no stray, no drift and no spare.
    stage.script("doctor\ndrift\ntenant purge acme --yes\ntenant purge globex --yes\ncluster remove main --yes").await;
    assert_eq!(stage.postgres.value("SELECT count(*) FROM pg_roles WHERE rolname LIKE 'tn\\_%'").await, "0");
}

on_both_versions!(a_users_token_gives_the_context_of_a_routed_request_for_as_long_as_it_holds);
async fn a_users_token_gives_the_context_of_a_routed_request_for_as_long_as_it_holds(setup: Setup) {
    let stage = Stage::start(pool_of_one(setup), "").await;
    let user = stage.user("ann@acme.test").await;
    stage.script("site set acme north\nsite set acme south\nmember set acme ann@acme.test --rank owner").await;
    let jwt = stage.member_token("acme", "ann@acme.test").await;
    let context = "SELECT current_setting('app.user_id'), current_setting('app.rank'), current_setting('app.site_id')";
    let (mut client, mut other) = (stage.client("_fleet").await, stage.client("acme").await);
    for site in ["north", "south"] {
        let host = format!("{site}.acme.example.com");
        let routed = Reply::to(stage.routed(Method::GET, &host, &jwt, "/auth/v1/check")).await.headers;
        let chosen = format!("SET LOCAL tenantry.tenant = '{host}'; SET LOCAL tenantry.token = '{jwt}'; {context}");
        assert_eq!(client.sql(&chosen).await, format!("{user},owner,{}", routed["x-site-id"].to_str().unwrap()));
        assert_eq!(other.sql(context).await, ",,");
        assert_eq!(client.sql(&format!("SET LOCAL tenantry.tenant = acme; {context}")).await, ",,");
    }
    let late = format!("BEGIN; {context}; SET LOCAL tenantry.token = '{jwt}'; SHOW app.user_id; COMMIT; {context}");
    assert_eq!(other.sql(&late).await, format!(",, {user} ,,"));

    let look = text(&stage.json("view-as acme --reason support").await["token"]);
    assert_eq!(client.sql(&format!("SET LOCAL tenantry.token = '{look}'; DELETE FROM notes")).await, "E:25006");
    assert_eq!(
        client.sql(&format!("SET tenantry.token = '{jwt}'; UPDATE notes SET body = body; SHOW app.rank")).await,
        "owner"
    );
    stage.script("user add bob@acme.test\nmember set acme bob@acme.test --rank owner\nmember remove acme ann@acme.test --yes").await;
    assert_eq!(client.sql(FIRST_NOTE).await, "E:28000");
    assert_eq!(client.sql("RESET ALL").await + &client.sql("SHOW tenantry.tenant").await, "");

    let options = format!("-c tenantry.token={look}");
    let mut looking = Raw::with(&stage.url_with(&stage.token, "acme"), &[("options", &options)]).await.unwrap();
    assert_eq!(looking.sql("DISCARD ALL").await + &looking.sql("DELETE FROM notes").await, "E:25006");
}
