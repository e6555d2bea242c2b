//! Frameworks' own migration tools, on tenants.

use std::path::Path;

use serde_json::json;

use crate::{
    clients::frameworks::{DjangoTenants, Framework},
    harness::*,
};

async fn exec(world: &World, folder: &Path, command: &str) -> Ran {
    Ran::of(world.command().current_dir(folder).args(["exec", "--", "sh", "-c", command])).await
}

async fn migrates_in_two_steps(copy: impl AsyncFn(&Path) -> Framework) {
    let folder = tempfile::tempdir().unwrap();
    let framework = copy(folder.path()).await;
    let world = Setup::default().with_tenants().await;
    let migrate = async || exec(&world, folder.path(), &framework.command).await;
    migrate().await.ok();
    for (slug, name) in [("acme", "Ada Lovelace"), ("globex", "Plato")] {
        let plans = "SELECT string_agg(code, ' ' ORDER BY id) FROM plans WHERE created_at IS NOT NULL";
        assert_eq!(world.sql(slug, plans).await, "free pro");
        assert_eq!(
            world.sql(slug, &format!("INSERT INTO people (name) VALUES ('{name}') RETURNING status")).await,
            "a"
        );
        assert!(refusal(&*world.session(slug).await, "UPDATE people SET status = 'c'").await.contains("people_status"));
    }

    framework.add_second_step();
    let failed = migrate().await.refused(&["failed for 1 tenant: globex"]);
    assert!((failed.stdout + &failed.stderr).contains("cannot split Plato"));
    world.sql("globex", "UPDATE people SET name = 'Plato of Athens'").await;
    migrate().await.ok();
    for (slug, person) in [("acme", "(1,a,Ada,Lovelace)"), ("globex", "(1,a,Plato,\"of Athens\")")] {
        assert_eq!(world.sql(slug, "SELECT people::text FROM people").await, person);
        assert!(refusal(&*world.session(slug).await, "UPDATE people SET last_name = NULL").await.contains("not-null"));
    }
}

#[tokio::test]
async fn django_migrates_each_isolation() {
    migrates_in_two_steps(Framework::django).await;
}

#[tokio::test]
async fn rails_migrates_each_isolation() {
    migrates_in_two_steps(Framework::rails).await;
}

#[tokio::test]
async fn alembic_migrates_each_isolation() {
    migrates_in_two_steps(Framework::alembic).await;
}

#[tokio::test]
async fn knex_migrates_each_isolation() {
    migrates_in_two_steps(Framework::knex).await;
}

const OBJECTS: &str = "
    SELECT replace(string_agg(line, E'\n' ORDER BY line), current_schema || '.', '') FROM (
        SELECT concat_ws(' ', table_name, ordinal_position, column_name, udt_name, is_nullable, column_default)
        FROM information_schema.columns WHERE table_schema = current_schema
        UNION ALL SELECT indexdef FROM pg_indexes WHERE schemaname = current_schema
        UNION ALL SELECT conname || pg_get_constraintdef(oid) FROM pg_constraint
        WHERE connamespace = current_schema::regnamespace
    ) AS objects (line) WHERE line ~ 'auth_|django_|notes_note|customers_'";
const ROWS: &str = "
    SELECT string_agg(query_to_xml(format('SELECT xmin, * FROM %I ORDER BY id', tablename), true, false, '')::text, ''
                      ORDER BY tablename)
    FROM pg_tables WHERE schemaname = current_schema AND tablename ~ '^(auth|django|notes)_'";

#[tokio::test]
async fn a_django_tenants_project_goes_on_with_plain_settings() {
    let folder = tempfile::tempdir().unwrap();
    let project = DjangoTenants::new(folder.path());
    let world = Setup::default().start().await;
    world.postgres.execute("postgres", "CREATE DATABASE app OWNER plain").await;
    let old_url = world.postgres.url(Admin::Plain, "app");
    project.build_fleet(&old_url, 2).await;
    let before = project.serve(DjangoTenants::BEFORE, &old_url).await;

    world.json("tenant adopt --database app --schemas % --allow-drift").await;
    world.json("tenant add-domain shop-2 shop-2.example").await;
    world.create("fresh", "database").await;
    let rows = world.sql("shop-1 --owner", ROWS).await;
    assert!(rows.contains("first of shop 1"));
    exec(&world, folder.path(), &project.command).await.ok();
    assert_eq!(world.sql("shop-1 --owner", ROWS).await, rows);
    assert_eq!(world.sql("fresh --owner", OBJECTS).await, world.sql("shop-1 --owner", OBJECTS).await);

    let token = text(&world.json("service-token create shop --all-tenants").await["token"]);
    let url = format!("postgres://service:{token}@{}/_fleet", world.server.sql_address);
    let after = project.serve(DjangoTenants::AFTER, &url).await;
    for (host, number) in [("shop-1.example.com:8000", 1), ("shop-2.example", 2)] {
        let notes = after.notes(host).await.body;
        let first = json!({ "body": format!("first of shop {number}"), "author__username": format!("owner{number}") });
        assert_eq!((&notes[0], &notes), (&first, &before.notes(host).await.body));
    }
    assert_eq!(after.notes("fresh.example.com").await.body, json!([]));
    for host in ["nobody.example.com", "example.com"] {
        assert_eq!(after.notes(host).await.status, 404, "{host}");
    }
}
