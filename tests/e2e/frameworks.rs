//! Frameworks' own migration tools, on tenants.

use std::path::Path;

use serde_json::json;

use crate::{
    clients::frameworks::{DjangoTenants, Framework},
    harness::*,
};

async fn migrate(world: &World, folder: &Path, command: &str, flags: &str) -> Ran {
    let mut line = world.command();
    Ran::of(line.current_dir(folder).args(["migrate", "--json", "--command", command]).args(flags.split_whitespace()))
        .await
}

/// Every row of every table, without times and without the tool's record of its batches.
const ALL_ROWS: &str = r"
    SELECT string_agg(regexp_replace(query_to_xml(format('SELECT * FROM %I ORDER BY 1', tablename), true, false, '')::text,
                                     '\d{4}-\d\d-\d\dT[^<]*', '', 'g'), '' ORDER BY tablename)
    FROM pg_tables WHERE schemaname = current_schema AND tablename NOT IN ('people', 'refinery_schema_history')";

async fn migrates_in_two_steps(setup: Setup, copy: impl AsyncFn(&Path) -> Framework) {
    let folder = tempfile::tempdir().unwrap();
    let framework = copy(folder.path()).await;
    let world = setup.empty().await;
    let migrate = async |flags| migrate(&world, folder.path(), &framework.command, flags).await;
    assert_eq!(migrate("").await.ok().json()["version"], "command-1");
    world.create_both().await;
    // A neighbour of globex, with which Rails shares its advisory lock.
    world.create("hooli", "schema").await;
    for (slug, name) in [("acme", "Ada Lovelace"), ("globex", "Plato")] {
        let plans = "SELECT string_agg(code, ' ' ORDER BY id) FROM plans WHERE created_at IS NOT NULL";
        assert_eq!(world.sql(slug, plans).await, "free pro");
        assert_eq!(
            world.sql(slug, &format!("INSERT INTO people (name) VALUES ('{name}') RETURNING status")).await,
            "a"
        );
        assert!(refusal(&*world.session(slug).await, "UPDATE people SET status = 'c'").await.contains("people_status"));
    }
    let idle = migrate("").await.ok();
    assert_eq!((idle.counts(), &idle.json()["newRelease"]), ((0, 0), &json!(false)));

    framework.add_second_step();
    assert_eq!(migrate("--rehearse").await.refused(&["1 tenant: globex", "cannot split Plato"]).counts(), (2, 1));
    assert_eq!(world.sql("acme", "SELECT name FROM people").await, "Ada Lovelace");
    assert_eq!(migrate("").await.refused(&["1 tenant: globex", "cannot split Plato"]).counts(), (2, 1));
    world.sql("globex", "UPDATE people SET name = 'Plato of Athens'").await;
    assert_eq!(migrate("").await.ok().counts(), (1, 0));
    for (slug, person) in [("acme", "(1,a,Ada,Lovelace)"), ("globex", "(1,a,Plato,\"of Athens\")")] {
        assert_eq!(world.sql(slug, "SELECT people::text FROM people").await, person);
        assert!(refusal(&*world.session(slug).await, "UPDATE people SET last_name = NULL").await.contains("not-null"));
    }

    // New tenants need neither the tool nor its code.
    drop(folder);
    for (new, isolation, migrated) in [("initech", "database", "acme"), ("umbrella", "schema", "globex")] {
        assert_eq!(world.create(new, isolation).await["version"], "command-2");
        assert_eq!(world.sql(new, ALL_ROWS).await, world.sql(migrated, ALL_ROWS).await);
        let histories = "SELECT bool_or(has_table_privilege(oid, 'INSERT, UPDATE, DELETE')) FROM pg_class
                         WHERE relname ~ '(migrations|alembic_version)$' AND relnamespace = current_schema::regnamespace";
        assert_eq!([world.sql(new, histories).await, world.sql(migrated, histories).await], ["f", "f"]);
    }
    assert_eq!(world.json("drift").await, json!([]));
}

on_both_versions!(django_migrates_each_isolation);
async fn django_migrates_each_isolation(setup: Setup) {
    migrates_in_two_steps(setup, Framework::django).await;
}

#[tokio::test]
async fn rails_migrates_each_isolation() {
    migrates_in_two_steps(Setup::default(), Framework::rails).await;
}

#[tokio::test]
async fn alembic_migrates_each_isolation() {
    migrates_in_two_steps(Setup::default(), Framework::alembic).await;
}

#[tokio::test]
async fn knex_migrates_each_isolation() {
    migrates_in_two_steps(Setup::default(), Framework::knex).await;
}

const OBJECTS: &str = "
    SELECT replace(string_agg(line, E'\n' ORDER BY line), current_schema || '.', '') FROM (
        SELECT concat_ws(' ', table_name, rank() OVER (PARTITION BY table_name ORDER BY ordinal_position), column_name, udt_name, is_nullable, column_default)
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
async fn a_django_tenants_fleet_is_adopted_and_served_through_the_gateway() {
    let folder = tempfile::tempdir().unwrap();
    let project = DjangoTenants::new(folder.path());
    let world = Setup::default().empty().await;
    world.postgres.execute("postgres", "CREATE DATABASE app OWNER plain").await;
    let old_url = world.postgres.url(Admin::Plain, "app");
    project.build_fleet(&old_url, 20).await;
    let before = project.serve(DjangoTenants::BEFORE, &old_url).await;
    let all_rows = async || {
        let (old, mut rows) = (connect(&old_url).await.unwrap(), Vec::new());
        for number in 1..=20 {
            rows.push(first_value(&old, &format!("SET search_path = shop_{number}; {ROWS}")).await);
        }
        rows
    };
    let rows = all_rows().await;
    assert!(rows[19].contains("first of shop 20"));

    let migrate = async || migrate(&world, folder.path(), &project.command, "").await.ok().counts();
    assert_eq!(migrate().await, (0, 0));
    world.json("tenant adopt --database app --schemas % --dry-run").await;
    let adopted = world.json("tenant adopt --database app --schemas %").await;
    assert_eq!((adopted.as_array().unwrap().len(), &adopted[19]["version"]), (20, &json!("command-1")));
    world.json("tenant add-domain shop-2 shop-2.example").await;
    world.create("fresh", "database").await;
    assert_eq!((migrate().await, world.json("drift").await), ((0, 0), json!([])));
    assert_eq!(world.sql("fresh --owner", OBJECTS).await, world.sql("shop-1 --owner", OBJECTS).await);

    let token = text(&world.json("service-token create shop --all-tenants").await["token"]);
    let url = format!("postgres://service:{token}@{}/_fleet", world.server.sql_address);
    let after = project.serve(DjangoTenants::AFTER, &url).await;
    let hosts = (1..=20).map(|number| (format!("shop-{number}.example.com:8000"), number));
    for (host, number) in hosts.chain([("shop-2.example".to_owned(), 2)]) {
        let host = host.as_str();
        let notes = after.notes(host).await.body;
        let first = json!({ "body": format!("first of shop {number}"), "author__username": format!("owner{number}") });
        assert_eq!((&notes[0], &notes), (&first, &before.notes(host).await.body));
    }
    assert_eq!(after.notes("fresh.example.com").await.body, json!([]));
    for host in ["nobody.example.com", "example.com"] {
        assert_eq!(after.notes(host).await.status, 404, "{host}");
    }
    assert_eq!(all_rows().await, rows);
}
