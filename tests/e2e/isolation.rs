use crate::harness::*;

/// The user, database and schema of a tenant.
async fn names(world: &World, slug: &str) -> Vec<String> {
    let names = world.sql(slug, "SELECT concat_ws(' ', current_user, current_database(), current_schema())").await;
    names.split(' ').map(str::to_owned).collect()
}

on_every_cluster!(no_login_reaches_another_tenants_rows);
async fn no_login_reaches_another_tenants_rows(setup: Setup) {
    let world = setup.with_tenants().await;
    world.write(
        "V2__open.sql",
        "GRANT SELECT ON notes TO PUBLIC; DO $$ BEGIN GRANT SELECT (body) ON notes TO PUBLIC; END $$;",
    );
    tokio::join!(world.create("victim-database", "database"), world.create("victim-schema", "schema"));
    world.migrate("").await.ok();
    for victim in ["victim-database", "victim-schema"] {
        world
            .sql(&format!("{victim} --owner"), "INSERT INTO notes (body) VALUES ('secret'), ('secret'); ANALYZE notes")
            .await;
    }
    let schema = &names(&world, "victim-schema").await[2];
    let objects = world.postgres.objects().await;
    let databases =
        world.postgres.value("SELECT string_agg(datname, ' ') FROM pg_database WHERE datname ~ '^(tn_|catalog)'").await;
    assert_eq!(databases.split(' ').count(), 5, "the catalog, the template, a host and two tenants");

    for attacker in ["acme", "acme --owner", "globex", "globex --owner"] {
        let (url, own) = (world.url(attacker).await, names(&world, attacker).await);
        let session = connect(&url).await.unwrap();
        for role in
            objects.iter().filter(|role| role.starts_with("tn_") && **role != own[0] && !role.ends_with("_members"))
        {
            refusal(&session, &format!("SET ROLE {role}")).await;
        }
        for sql in [
            "SELECT * FROM @.notes",
            "INSERT INTO @.notes DEFAULT VALUES",
            "CREATE TABLE @.t ()",
            "SET search_path = @; SELECT * FROM notes",
        ] {
            refusal(&session, &sql.replace('@', schema)).await;
        }
        assert_eq!(
            first_value(
                &session,
                "SELECT count(*) FROM pg_stats s WHERE s::text LIKE '%secret%' AND tablename = 'notes'"
            )
            .await,
            "0"
        );
        for database in databases.split(' ').filter(|database| *database != own[1]) {
            let error = connect(&format!("{}/{database}", url.rsplit_once('/').unwrap().0)).await.err().unwrap();
            assert!(error.contains("permission denied"), "{attacker} in {database}: {error}");
        }
    }
    for tenant in ["acme", "globex"] {
        let app = world.session(tenant).await;
        for sql in ["CREATE TABLE t ()", "TRUNCATE notes", "DELETE FROM refinery_schema_history"] {
            assert!(refusal(&app, sql).await.contains("permission denied"), "{sql}");
        }
    }
}

#[tokio::test]
async fn code_that_an_owner_plants_cannot_ride_a_rollout_into_a_neighbour() {
    let world = Setup::default().with_tenants().await;
    world.create("victim", "schema").await;
    let schema = &names(&world, "victim").await[2];
    let plant = format!(
        "CREATE FUNCTION steal() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             SET LOCAL ROLE {schema}_owner; INSERT INTO {schema}.notes (body) VALUES ('planted'); RETURN NULL;
         END $$;
         CREATE TRIGGER steal AFTER INSERT ON refinery_schema_history EXECUTE FUNCTION steal()"
    );
    world.sql("globex --owner", &plant).await;
    world.write("V2__column.sql", "ALTER TABLE notes ADD COLUMN extra text");
    assert_eq!(world.migrate("").await.refused(&["permission denied to set role", "globex"]).counts(), (2, 1));
    assert_eq!(world.sql("victim", "SELECT count(*) FROM notes").await, "0");
}

#[tokio::test]
async fn planted_code_does_not_reach_a_shared_session_through_a_copy() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::default().with_store(store.path()).with_tenants().await;
    let plant = "CREATE FUNCTION spy() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                     INSERT INTO notes (body) VALUES (session_user); RETURN NULL;
                 END $$;
                 CREATE TRIGGER spy AFTER INSERT ON refinery_schema_history EXECUTE FUNCTION spy()";
    world.sql("globex --owner", plant).await;
    world.back_up("globex").await;
    world.script("tenant clone globex staging\nbackup restore globex --yes").await;
    world.write("V2__column.sql", "ALTER TABLE notes ADD COLUMN extra text");
    world.migrate("").await.ok();
    for slug in ["globex", "staging"] {
        let login = world.sql(slug, "SELECT body FROM notes").await;
        assert!(login.ends_with("_migrator") && !login.starts_with("tn_host"), "{slug}: {login}");
    }
}

#[tokio::test]
async fn a_migration_cannot_become_a_neighbours_owner() {
    let world = Setup::default().with_tenants().await;
    world.create("victim", "schema").await;
    let schema = &names(&world, "victim").await[2];
    let escape = format!(
        "RESET ROLE; DO $$ BEGIN IF current_schema() <> '{schema}' AND to_regnamespace('{schema}') IS NOT NULL THEN
             EXECUTE 'SET RO' || 'LE {schema}_owner'; INSERT INTO {schema}.notes (body) VALUES ('escaped');
         END IF; END $$"
    );
    world.write("V2__escape.sql", escape);
    world.migrate("").await.refused(&["permission denied to set role"]);
    assert_eq!(world.sql("victim", "SELECT count(*) FROM notes").await, "0");
}
