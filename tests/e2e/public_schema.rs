//! Folders that say `public.` work for schema tenants too.

use serde_json::json;
use tokio::process::Command;

use crate::harness::*;

/// Loads the application into a database of this name, without tenantry.
async fn by_hand(world: &World, database: &str) {
    world.postgres.execute("postgres", &format!("CREATE DATABASE {database}")).await;
    let application = std::fs::read_to_string(fixture("public/application.sql")).unwrap();
    world.postgres.execute(database, &application).await;
}

/// Adds a post, which takes the sequences, the trigger, the index's function and the extensions.
async fn post(world: &World, slug: &str) -> String {
    world.sql(slug, "INSERT INTO posts (author, title) VALUES (1, 'public.posts') RETURNING id").await;
    let facts = "SELECT concat_ws(' ', max(id), min(title), min(status), (SELECT sum(score) FROM similarity),
                                  (SELECT count(*) FROM shown)) FROM posts";
    world.sql(slug, facts).await
}

on_both_versions!(a_dump_loads_into_a_schema_and_survives_every_copy);
async fn a_dump_loads_into_a_schema_and_survives_every_copy(setup: Setup) {
    let store = tempfile::tempdir().unwrap();
    let world = setup.with_store(store.path()).empty().await;
    by_hand(&world, "original").await;
    let mut pg_dump = Command::new(world.postgres.binaries.program("pg_dump"));
    world.write(
        "baseline.sql",
        Ran::of(pg_dump.arg(world.postgres.url(Admin::Superuser, "original"))).await.ok().stdout,
    );
    world.create_both().await;
    assert_eq!(world.migrate("").await.ok().counts(), (2, 0));
    world.create("initech", "schema").await;
    for slug in ["acme", "globex", "initech"] {
        assert_eq!(post(&world, slug).await, "2 public.posts public 2 3", "{slug}");
    }

    // What never went through a dump is printed differently, and is the same.
    by_hand(&world, "undumped").await;
    world.postgres.execute("postgres", "ALTER DATABASE undumped OWNER TO plain").await;
    let compared = world.run("tenant adopt undumped --database undumped --at baseline --dry-run").await;
    assert!(compared.stdout.contains("\"differences\": []"), "{}{}", compared.stdout, compared.stderr);

    world.back_up("globex").await;
    world.json("backup restore globex --yes").await;
    world.json("tenant move acme --to main --isolation schema --yes").await;
    world.json("tenant move initech --to main --isolation database --yes").await;
    for slug in ["acme", "globex", "initech"] {
        assert_eq!(post(&world, slug).await, "3 public.posts public 3 4", "{slug}");
    }
    assert_eq!(world.json("drift").await, json!([]));
}

#[tokio::test]
async fn privileges_and_the_lines_of_errors_hold_where_public_is_rewritten() {
    let world = Setup::default().with_tenants().await;
    world.write(
        "V2__narrow.sql",
        "GRANT ALL ON public.notes TO shop; REVOKE DELETE ON public.notes FROM shop;
         ALTER TABLE public.notes OWNER TO shop, ENABLE ROW LEVEL SECURITY;
         CREATE POLICY every ON public.notes USING (true);
         CREATE POLICY short ON public.notes AS RESTRICTIVE TO shop USING (length(public.notes.body) < 9);
         CREATE INDEX CONCURRENTLY by_body ON public.notes (body);",
    );
    world.postgres.execute("postgres", "CREATE ROLE shop").await;
    assert_eq!(world.migrate("").await.ok().counts(), (2, 0));
    let session = world.session("globex").await;
    for (sql, cause) in
        [("DELETE FROM notes", "permission denied"), ("INSERT INTO notes VALUES (1, 'far too long')", "short")]
    {
        let error = session.batch_execute(sql).await.unwrap_err();
        assert!(error.as_db_error().unwrap().message().contains(cause), "{error:?}");
    }
    assert_eq!(world.json("drift").await, json!([]));

    world.sql("globex --owner", "ALTER TABLE notes RENAME body TO text").await;
    world.write("V3__view.sql", "CREATE VIEW public.bodies AS\nSELECT public.notes.id,\nbody\nFROM public.notes");
    world.migrate("").await.refused(&["V3__view.sql:3", "globex"]);
}

#[tokio::test]
async fn an_adopted_schema_of_any_name_takes_the_place_of_public() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::on(15, Admin::Superuser).with_store(store.path()).start().await;
    world.postgres.execute("postgres", "CREATE ROLE legacy").await;
    world.postgres.execute("postgres", "CREATE DATABASE old OWNER legacy").await;
    let old = r#"SET ROLE legacy; CREATE EXTENSION citext; CREATE SCHEMA "O'$$"; SET search_path = "O'$$";"#;
    world.postgres.execute("old", &format!("{old} {NOTES}")).await;
    world.json("tenant adopt acme --database old --schema O'$$ --at 1").await;
    let mut pg_dump = Command::new(world.postgres.binaries.program("pg_dump"));
    by_hand(&world, "original").await;
    let dump = Ran::of(pg_dump.arg(world.postgres.url(Admin::Superuser, "original"))).await.ok().stdout;
    world.write("V2__application.sql", dump);
    assert_eq!(world.migrate("").await.ok().counts(), (1, 0));
    assert_eq!(post(&world, "acme").await, "2 public.posts public 2 3");
    assert_eq!(world.json("drift").await, json!([]));

    let drift = "DROP FUNCTION score, plain CASCADE; DROP SEQUENCE users_id_seq CASCADE; DROP VIEW shown";
    world.session("acme --owner").await.batch_execute(drift).await.unwrap();
    world.json("drift --fix --yes").await;
    assert_eq!(post(&world, "acme").await, "3 public.posts public 3 4");
    // The copy's host has its extensions in another schema.
    world.back_up("acme").await;
    world.json("backup restore acme --yes").await;
    assert_eq!(post(&world, "acme").await, "4 public.posts public 4 5");
    assert_eq!(world.json("drift").await, json!([]));
}

#[tokio::test]
async fn what_drizzle_and_pg_dump_write_runs_in_a_schema_once_it_has_no_second_one() {
    let changes = [("\"audit\"", "\"public\""), ("archive.tickets", "public.old"), ("SCHEMA archive", "SCHEMA public")];
    for (layout, table, rows) in [("drizzle", "edits", "0"), ("pg_dump", "queues WHERE name <> 'BILLING'", "2")] {
        let world = Setup::default().empty().await;
        let folder = fixture(&format!("layouts/{layout}"));
        for file in files_in(&folder) {
            let text = std::fs::read_to_string(&file).unwrap().replacen("tickets_pkey", "old_pkey", 2);
            let text = changes.iter().fold(text, |text, (from, to)| text.replace(from, to));
            world.write(file.strip_prefix(&folder).unwrap().to_str().unwrap(), text);
        }
        world.create_both().await;
        assert_eq!(world.migrate("").await.ok().counts(), (2, 0));
        assert_eq!(world.sql("globex", &format!("SELECT count(*) FROM {table}")).await, rows);
        assert_eq!(world.json("drift").await, json!([]));
    }
}
