use serde_json::json;

use crate::harness::*;

on_every_cluster!(a_rehearsal_finds_the_tenant_whose_data_breaks_and_changes_none);
async fn a_rehearsal_finds_the_tenant_whose_data_breaks_and_changes_none(setup: Setup) {
    let world = setup.empty().await;
    world.write_commerce();
    let helper = "CREATE FUNCTION least_length() RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT 1';
                  CREATE FUNCTION is_long(text) RETURNS boolean LANGUAGE sql IMMUTABLE AS 'SELECT length($1) >= least_length()';
                  ALTER TABLE customers ADD CHECK (is_long(name));";
    world.write("V9__helper.sql", helper);
    world.migrate("").await.ok();
    world.create_both().await;
    world.sql("acme", "INSERT INTO customers (email, name) VALUES ('a@example.com', E'\\\\.\\n;'); SELECT lo_from_bytea(0, 'large')").await;
    world
        .sql(
            "globex",
            "INSERT INTO customers (email, name) SELECT n || '@example.com', 'twin' FROM generate_series(1, 20000) n",
        )
        .await;
    let before = world.postgres.objects().await;

    world.write("V10__unique.sql", "\nCREATE UNIQUE INDEX one_name ON customers (name)");
    let rehearsed = world.migrate("--rehearse").await.refused(&["V10__unique.sql:2", "globex", "(twin)"]);
    assert_eq!((rehearsed.counts(), &rehearsed.json()["slowest"][0]["slug"]), ((1, 1), &json!("acme")));
    assert_eq!(world.migrate("--rehearse --sample 1").await.counts(), (0, 1), "the largest is in every sample");
    assert_eq!([world.version("acme").await, world.json("status").await["version"].take()], ["9", "9"]);
    assert_eq!(world.postgres.objects().await, before);
}

#[tokio::test]
async fn a_copy_that_row_level_security_would_cut_short_fails_aloud() {
    let world = Setup::default().with_tenants().await;
    world
        .sql(
            "globex --owner",
            "INSERT INTO notes DEFAULT VALUES; ALTER TABLE notes ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY",
        )
        .await;
    world.write("V2__required.sql", "ALTER TABLE notes ALTER body SET NOT NULL");
    assert_eq!(world.migrate("--rehearse").await.refused(&["BYPASSRLS", "globex"]).counts(), (1, 1));
    world.postgres.execute("postgres", "ALTER ROLE plain BYPASSRLS").await;
    world.migrate("--rehearse").await.refused(&["contains null values", "globex"]);
}
