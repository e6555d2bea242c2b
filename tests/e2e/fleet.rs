use serde_json::json;

use crate::harness::*;

#[tokio::test]
async fn a_query_reads_every_tenant_and_can_change_none() {
    let world = Setup::default().cluster("--max-connections 1").with_tenants().await;
    let query = async |sql: &str, format: &str| Ran::of(world.command().args(["query", sql, "--format", format])).await;
    world.sql("acme", "INSERT INTO notes (body) VALUES ('=1+1')").await;
    world.sql("globex", "INSERT INTO notes (body) SELECT 'a,b' FROM generate_series(1, 2000)").await;
    let first = "SELECT id, body, id > 0 AS tenant FROM notes ORDER BY id LIMIT 1;";
    let rows = json!([{ "tenant": "acme", "id": 1, "body": "=1+1", "tenant_2": true }, { "tenant": "globex", "id": 1, "body": "a,b", "tenant_2": true }]);
    assert_eq!(query(first, "json").await.ok().json(), rows);
    assert_eq!(
        query(first, "csv").await.ok().stdout,
        "tenant,id,body,tenant_2\nacme,1,'=1+1,true\nglobex,1,\"a,b\",true\n"
    );
    assert_eq!(query("TABLE notes", "table").await.ok().stdout.lines().count(), 2002);

    for sql in [
        "DELETE FROM notes",
        "SELECT 1; DELETE FROM notes",
        "WITH gone AS (DELETE FROM notes RETURNING 1) TABLE gone",
        "SELECT nextval('notes_id_seq')",
    ] {
        query(sql, "json").await.refused(&["read-only"]);
    }
    let partly =
        query("SELECT 1 / (count(*) - 1) AS n FROM notes", "json").await.refused(&["acme: division by zero", "1 of 2"]);
    assert_eq!(partly.json(), json!([{ "tenant": "globex", "n": 0 }]));
}

#[tokio::test]
async fn exec_runs_a_command_for_each_tenant_with_its_url() {
    let world = Setup::default().with_tenants().await;
    let psql = world.postgres.binaries.program("psql");
    let script = format!(
        r#"{} "$DATABASE_URL" -qc "CREATE TABLE of_$TENANT_SLUG ()" && test -z "$TENANTRY_TOKEN$TENANTRY_MASTER_KEY_FILE" -a "$TENANT_SLUG" = globex"#,
        psql.display()
    );
    let mut exec = world.command();
    exec.env("TENANTRY_MASTER_KEY_FILE", "/run/key").args(["exec", "--json", "--", "sh", "-c", &script]);
    let ran = Ran::of(&mut exec).await.refused(&["1 tenant: acme"]);
    assert_eq!([&ran.json()["succeeded"], &ran.json()["failed"]], [1, 1]);
    for slug in ["acme", "globex"] {
        assert_eq!(world.sql(slug, &format!("SELECT count(*) FROM of_{slug}")).await, "0");
    }
}

#[tokio::test]
async fn a_mistyped_tenant_is_refused_beside_a_label_too() {
    let world = Setup::default().start().await;
    world.json("tenant create acme --label gold").await;
    world.json("drift --label gold --tenant acme").await;
    world.run("drift --label gold --tenant acme --tenant glboex").await.refused(&["glboex"]);
}
