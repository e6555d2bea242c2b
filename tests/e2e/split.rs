use serde_json::{Value, json};

use crate::harness::*;

const ORGS: &str =
    "SELECT id, slug, CASE id WHEN 1 THEN 'database' ELSE 'schema' END AS isolation FROM orgs WHERE id < 4;";

/// Makes the database `shared`, and returns the URL of a login that can only read it.
async fn source(world: &World, sql: &str) -> String {
    world.postgres.execute("postgres", "CREATE DATABASE shared").await;
    let reader = "CREATE ROLE reader LOGIN PASSWORD 'hunter2' IN ROLE pg_read_all_data;
                  ALTER ROLE reader SET datestyle = 'SQL, DMY'; ALTER ROLE reader SET intervalstyle = sql_standard";
    world.postgres.execute("shared", &format!("{sql}; {reader}")).await;
    format!("postgres://reader:hunter2@127.0.0.1:{}/shared", world.postgres.port)
}

async fn split(world: &World, url: &str, query: &str, flags: &str) -> Ran {
    Ran::of(world.command().args(["split", url, "--tenants", query, "--json"]).args(flags.split_whitespace())).await
}

fn digest(rows: &str) -> String {
    format!("SELECT count(*) || ' ' || coalesce(md5(string_agg(t::text, '' ORDER BY t::text)), '') FROM {rows}")
}

fn table<'a>(report: &'a Value, name: &str) -> &'a Value {
    report["tables"].as_array().unwrap().iter().find(|table| table["name"] == name).unwrap()
}

on_both_versions!(every_row_goes_to_its_tenant);
async fn every_row_goes_to_its_tenant(setup: Setup) {
    let world = setup.empty().await;
    let [schema, rows] =
        ["schema", "rows"].map(|name| std::fs::read_to_string(fixture(&format!("shared/{name}.sql"))).unwrap());
    world.write("V1__schema.sql", &schema);
    world.migrate("").await.ok();
    let url = source(&world, &(schema + &rows)).await;
    let shared = world.postgres.superuser("shared").await;

    split(&world, &url, ORGS, "--by org_id").await.refused(&["row-level security", "secrets", "BYPASSRLS"]);
    let faults = "ALTER ROLE reader BYPASSRLS; INSERT INTO comments VALUES (90, 5, 2, NULL), (91, NULL, NULL, 91)";
    shared.batch_execute(faults).await.unwrap();
    let report =
        split(&world, &url, ORGS, "--by org_id --dry-run").await.refused(&["--share-unowned templates"]).json();
    assert_eq!(table(&report, "comments")["unownedExamples"], json!(["(91)"]));
    let crossing =
        report["crossings"].as_array().unwrap().iter().find(|crossing| crossing["table"] == "comments").unwrap();
    assert_eq!(crossing["examples"], json!(["(90)"]), "{crossing}");
    let fates = ["plans", "orgs", "checks", "schema_migrations"].map(|name| table(&report, name)["fate"].clone());
    assert_eq!(fates, ["reference", "split", "split", "not-in-release"]);
    let tasks = table(&report, "Task List");
    assert_eq!([&tasks["rows"], &tasks["owned"], &tasks["unlisted"]], [2000, 1600, 400]);
    let flags = "--by org_id --share-unowned templates --skip-unowned comments --exclude flags";
    split(&world, &url, ORGS, flags).await.refused(&["across tenants", "(90)"]);
    assert_eq!(world.json("tenant list").await, json!([]));

    shared.batch_execute("DELETE FROM comments WHERE id = 90").await.unwrap();
    let ran = split(&world, &url, ORGS, flags).await.ok();
    assert!(ran.stderr.contains("comments: 1 row with no owner") && !ran.stderr.contains("written to"), "{ran:#?}");
    let made: Vec<_> = ran
        .json()
        .as_array()
        .unwrap()
        .iter()
        .map(|made| json!([made["slug"], made["isolation"], made["status"]]))
        .collect();
    assert_eq!(
        json!(made),
        json!([["acme", "database", "active"], ["globex", "schema", "active"], ["idle", "schema", "active"]])
    );

    for (slug, org, comments) in [("acme", 1, "1, 3, 4"), ("globex", 2, "2, 5, 6"), ("idle", 3, "0")] {
        let (session, projects) =
            (world.session(slug).await, format!("(SELECT id FROM projects WHERE org_id = {org})"));
        for (table, own) in [
            ("plans", "true".to_owned()),
            ("orgs", format!("id = {org}")),
            ("projects", format!("org_id = {org}")),
            ("\"Task List\"", format!("\"Project\" IN {projects}")),
            ("comments", format!("id IN ({comments})")),
            ("milestones", format!("project_id IN {projects}")),
            ("checks", format!("project_id IN {projects}")),
            ("templates", format!("coalesce(org_id, {org}) = {org}")),
            ("template_uses", format!("project_id IN {projects}")),
            ("events", format!("org_id = {org}")),
            ("secrets", format!("org_id = {org}")),
        ] {
            let expected = first_value(&shared, &digest(&format!("{table} t WHERE {own}"))).await;
            assert_eq!(first_value(&session, &digest(&format!("{table} t"))).await, expected, "{table} of {slug}");
        }
        assert_eq!(first_value(&session, "SELECT projects = (SELECT count(*) FROM projects) FROM totals").await, "t");
        let next = format!(
            "WITH p AS (INSERT INTO projects (org_id, name) VALUES ({org}, 'new') RETURNING id),
                  t AS (INSERT INTO \"Task List\" (\"Project\") TABLE p RETURNING id)
             SELECT (p.id, t.id, nextval('invoice_numbers'), flags.name) FROM p, t, flags"
        );
        assert_eq!(first_value(&session, &next).await, "(6,2001,701,seeded)");
    }
    assert_eq!(world.json("drift").await, json!([]));
}

#[tokio::test]
async fn rows_belong_to_an_organization_or_else_a_person_where_the_release_has_no_tenant_columns() {
    let world = Setup::default().with("TENANTRY_ISOLATION", "schema").empty().await;
    world.write(
        "V1__schema.sql",
        "CREATE TABLE users (id integer PRIMARY KEY, login text);
         CREATE TABLE posts (id bigserial PRIMARY KEY, pinned boolean NOT NULL DEFAULT false);
         CREATE TABLE likes (post_id bigint NOT NULL, user_id integer NOT NULL REFERENCES users);",
    );
    world.migrate("").await.ok();
    let url = source(
        &world,
        r#"CREATE SCHEMA app; SET search_path = app;
           CREATE TABLE orgs (key text PRIMARY KEY, slug text); INSERT INTO orgs VALUES ('1', 'acme'), ('it''s "a\b"', 'odd');
           CREATE TABLE users (id integer PRIMARY KEY, login text); INSERT INTO users VALUES (1, 'ann'), (2, 'bob'), (3, 'cy');
           CREATE TABLE posts (id bigint PRIMARY KEY, org_id text, user_id integer NOT NULL REFERENCES users, draft text);
           INSERT INTO posts VALUES (1, '1', 1), (2, NULL, 1), (3, NULL, 2), (4, 'it''s "a\b"', 2);
           CREATE TABLE likes (post_id bigint NOT NULL, user_id integer NOT NULL REFERENCES users);
           INSERT INTO likes VALUES (1, 3), (2, 1), (3, 1)"#,
    )
    .await;
    let query = |org: &str, user: &str| {
        format!(
            "SELECT key, slug {org} FROM app.orgs UNION ALL SELECT id::text, login {user} FROM app.users WHERE id < 3"
        )
    };
    let (vague, exact) = (query("", ""), query(", 'org_id' AS by", ", 'user_id'"));
    let by = "--by org_id,user_id --schema app";
    split(&world, &url, &exact, by).await.refused(&["no column posts.draft"]);
    split(&world, &url, &exact, "--by org_id --schema app --share users").await.refused(&["likes.post_id", "--link"]);
    let by = format!("{by} --exclude posts.draft --link likes.post_id=posts.id,posts.org_id=orgs.key");
    split(&world, &url, &vague, &by).await.refused(&["\"1\" twice", "`by`"]);
    let one_sided = "SELECT key, slug FROM app.orgs";
    split(&world, &url, one_sided, &by).await.refused(&["more than one column"]);
    split(&world, &url, &exact, &by).await.refused(&["likes has 2 rows", "--where-referenced users"]);
    split(&world, &url, &exact, &format!("{by} --where-referenced users")).await.ok();

    let held = "SELECT concat(ARRAY(SELECT id FROM posts ORDER BY 1), ARRAY(SELECT post_id FROM likes ORDER BY 1),
                              ARRAY(SELECT login FROM users ORDER BY 1), nextval('posts_id_seq'))";
    for (slug, expected) in
        [("acme", "{1}{1}{ann,cy}2"), ("odd", "{4}{}{bob}5"), ("ann", "{2}{2}{ann}3"), ("bob", "{3}{3}{ann,bob}4")]
    {
        assert_eq!(world.sql(slug, held).await, expected);
    }
}

#[tokio::test]
async fn a_split_goes_on_after_a_crash_or_a_bad_row_and_tells_of_writes_to_the_source() {
    // With this budget one tenant is filled at a time.
    let mut world = Setup::default().with("TENANTRY_LEASE", "2s").cluster("--max-connections 6").empty().await;
    let release = "CREATE TABLE orgs (id uuid PRIMARY KEY, slug text);
                   CREATE FUNCTION gate(body text) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN
                       WHILE body = 'slow' AND EXISTS (SELECT FROM pg_roles WHERE rolname = 'gate') LOOP PERFORM pg_sleep(0.05); END LOOP;
                       RETURN body <> 'bad';
                   END $$;
                   CREATE TABLE notes (body text CHECK (gate(body)));";
    world.write("V1__schema.sql", release);
    world.migrate("").await.ok();
    let url = source(
        &world,
        "CREATE ROLE gate; CREATE TABLE orgs AS SELECT gen_random_uuid() AS id, unnest('{a,b,c}'::text[]) AS slug;
         CREATE TABLE notes AS SELECT id AS org_id, CASE slug WHEN 'a' THEN 'fine' WHEN 'b' THEN 'slow' ELSE 'bad' END AS body FROM orgs",
    )
    .await;
    let query = "SELECT id, slug FROM orgs ORDER BY slug";
    for (query, flags, words) in [
        ("SELECT id FROM orgs", "--by org_id", "two columns"),
        ("SELECT 1, 'a'; DELETE FROM orgs", "--by org_id", "one query"),
        ("SELECT id, slug FROM nowhere", "--by org_id", "\"nowhere\" does not exist"),
        ("SELECT id, slug || '_' FROM orgs", "--by org_id", "not a valid slug"),
        ("SELECT id::text, slug FROM orgs", "--by org_id", "each would get all of it"),
        (query, "--by tenant", "column \"tenant\""),
        (query, "--by org_id --exclude nothing", "\"nothing\""),
    ] {
        split(&world, &url, query, flags).await.refused(&[words]);
    }
    split(&world, &url.replace("hunter2", "hunter2x"), query, "--by org_id").await.refused(&["authentication failed"]);

    let is_stuck = async |world: &World| {
        let sql = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
        eventually("b is being filled", async || world.postgres.value(sql).await == "1").await;
    };
    let mut first = world.command().args(["split", &url, "--tenants", query, "--by", "org_id"]).spawn().unwrap();
    is_stuck(&world).await;
    let a = world.json("tenant list").await;
    assert_eq!(a.as_array().unwrap().len(), 1);
    first.kill().await.unwrap();
    world.server.start().await;
    world.postgres.execute("postgres", "DROP ROLE gate").await;
    split(&world, &url, query, "--by org_id").await.refused(&["the rows of c do not fit", "notes"]);
    assert_eq!(world.sql("b", "SELECT string_agg(body, ' ') FROM notes").await, "slow");

    let mend = "CREATE ROLE gate; UPDATE notes SET body = CASE body WHEN 'bad' THEN 'slow' ELSE 'edited' END WHERE body <> 'slow'";
    world.postgres.execute("shared", mend).await;
    let meanwhile = async {
        is_stuck(&world).await;
        world.postgres.execute("shared", "INSERT INTO notes SELECT id, 'late' FROM orgs; DROP ROLE gate").await;
    };
    let (ran, ()) = tokio::join!(split(&world, &url, query, "--by org_id"), meanwhile);
    let ran = ran.ok();
    assert!(ran.stderr.contains("a was made by an earlier run") && !ran.stderr.contains("b was made"), "{ran:#?}");
    assert!(ran.stderr.contains("lack those changes to notes"), "{ran:#?}");
    assert_eq!((&ran.json()[0], ran.json().as_array().unwrap().len()), (&a[0], 3));
    assert_eq!(world.sql("c", "SELECT string_agg(body, ' ') || (SELECT count(*) FROM orgs) FROM notes").await, "slow1");

    world.settle().await;
    let catalog = world.postgres.superuser("catalog").await;
    let left = "SELECT (SELECT count(*) FROM split_sources) + count(*) FROM placements WHERE job_id IS NOT NULL AND job_id IN (
                    SELECT id FROM jobs WHERE kind = 'split')";
    assert_eq!(first_value(&catalog, left).await, "0");
    assert!(
        !(first_value(&catalog, "SELECT json_agg(jobs) FROM jobs").await + &world.server.log()).contains("hunter2")
    );
}

#[tokio::test]
async fn tenants_keep_their_ids_unless_something_is_filed_under_them() {
    let store = tempfile::tempdir().unwrap();
    let setup = || Setup::default().with_store(store.path()).with("TENANTRY_ISOLATION", "schema");
    let world = setup().empty().await;
    let tables =
        "CREATE TABLE orgs (id uuid PRIMARY KEY, slug text); CREATE TABLE notes (org_id uuid REFERENCES orgs);";
    let policy = "ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
                  CREATE POLICY own ON notes USING (org_id::text = current_setting('app.tenant_id', true));";
    world.write("V1__schema.sql", format!("{tables} {policy}"));
    world.migrate("").await.ok();
    let [a, b, c] = ["a", "b", "c"].map(|letter| format!("{}-0000-4000-8000-000000000000", letter.repeat(8)));
    let rows = format!("INSERT INTO orgs VALUES ('{a}', 'a'), ('{b}', 'b'); INSERT INTO notes SELECT id FROM orgs");
    let url = source(&world, &format!("{tables} {rows}")).await;
    let keep = async |query: &str| split(&world, &url, query, "--by org_id --keep-ids").await;

    let other = text(&world.create("other", "schema").await["id"]);
    for (id, words) in [
        ("7".to_owned(), "\"7\" is no UUID"),
        ("NULL".to_owned(), "is null"),
        (format!("'{}'", uuid::Uuid::nil()), "nil UUID"),
        (format!("'{c}'"), "twice"),
        (format!("'{other}'"), "the tenant other has the id"),
    ] {
        keep(&format!("SELECT id, slug, {id} AS tenant_id FROM orgs")).await.refused(&[words]);
    }

    let all = "SELECT id, slug FROM orgs ORDER BY slug";
    let first = split(&world, &url, "SELECT id, slug FROM orgs WHERE slug = 'b'", "--by org_id").await.ok().json();
    assert_ne!(first[0]["id"], b);
    let ran = keep(all).await.ok();
    assert!(ran.stderr.contains("b was made by an earlier run, with the id"), "{ran:#?}");
    assert_eq!([&ran.json()[0]["id"], &ran.json()[1]["id"]], [&json!(a), &first[0]["id"]]);
    assert_eq!(world.get("a", &world.token("a").await, "/rest/v1/notes").await.body, json!([{ "org_id": a }]));

    world.json("tenant purge b --yes").await;
    split(&world, &url, all, "--by org_id").await.refused(&["add --keep-ids"]);
    world.json("tenant purge a --yes").await;
    keep(all).await.refused(&["the purged tenant a has backups", &format!("tenant erase {a}")]);
    world.json(&format!("tenant erase {a} --yes")).await;
    let named =
        format!("SELECT id, slug, CASE slug WHEN 'a' THEN id ELSE '{c}' END AS tenant_id FROM orgs ORDER BY slug");
    for _ in 0..2 {
        let ran = keep(&named).await.ok();
        assert_eq!([&ran.json()[0]["id"], &ran.json()[1]["id"]], [&a, &c]);
        assert!(!ran.stderr.contains("earlier run"), "{ran:#?}");
    }

    world.back_up("a").await;
    let recovered = setup().empty().await;
    recovered.run("recover --yes").await;
    assert_eq!(recovered.sql("a --owner", "SELECT org_id FROM notes").await, a);
}

on_both_versions!(later_tenants_get_the_reference_tables_from_a_migration);
async fn later_tenants_get_the_reference_tables_from_a_migration(setup: Setup) {
    let world = setup.empty().await;
    let [schema, rows] =
        ["schema", "rows"].map(|name| std::fs::read_to_string(fixture(&format!("reference/{name}.sql"))).unwrap());
    world.write("V1__schema.sql", &schema);
    world.migrate("").await.ok();
    let url = source(&world, &(schema + &rows)).await;
    let shared = world.postgres.superuser("shared").await;
    shared.batch_execute("ALTER ROLE reader BYPASSRLS").await.unwrap();
    let run = async |flags: &str| {
        split(&world, &url, ORGS, &format!("--by org_id --share-unowned templates --exclude defaults {flags}")).await
    };
    let file = |name: &str| world.home.path().join(name);

    run("--dry-run --reference-migration big.sql").await.refused(&["at most 5 MB", "--exclude pictures"]);
    assert!(!file("big.sql").exists());
    shared.batch_execute("TRUNCATE pictures").await.unwrap();
    assert!(run("--dry-run").await.ok().stderr.contains("--reference-migration FILE"));
    run("--reference-migration migrations/V1__schema.sql").await.refused(&["not overwritten"]);
    run("--reference-migration nowhere/V2__rows.sql").await.refused(&["cannot write"]);
    let dry = run("--dry-run --reference-migration dry.sql").await.ok();
    assert!(dry.stderr.contains("all later ones too") && dry.stderr.contains("migrations put in units"), "{dry:#?}");
    assert_eq!(world.json("tenant list").await, json!([]));
    run("--reference-migration migrations/V2__rows.sql").await.ok();
    let sql = std::fs::read_to_string(file("migrations/V2__rows.sql")).unwrap();
    assert_eq!(sql, std::fs::read_to_string(file("dry.sql")).unwrap());

    world.create("between", "schema").await;
    world.sql("between", "INSERT INTO orgs VALUES (9, 'between', 'legacy')").await;
    world.sql("globex", "UPDATE plans SET cents = 1; UPDATE \"Odd; Name\" SET r = 'edited'").await;
    let edited = [digest("plans t"), digest("\"Odd; Name\" t")];
    let edited = async || [world.sql("globex", &edited[0]).await, world.sql("globex", &edited[1]).await];
    let before = edited().await;
    // As an editor on Windows would save it.
    world.write("V2__rows.sql", format!("\u{feff}{}", sql.replace('\n', "\r\n")));
    assert_eq!(world.migrate("").await.ok().counts(), (3, 0));
    assert_eq!(edited().await, before);
    let plans = "SELECT string_agg(code || ' ' || cents, ', ' ORDER BY code) FROM plans";
    assert_eq!(world.sql("between", plans).await, "free 0, legacy 1, pro 900");

    tokio::join!(world.create("later", "database"), world.create("latest", "schema"));
    for slug in ["acme", "later", "latest"] {
        let session = world.session(slug).await;
        for table in ["plans", "kinds", "\"Odd; Name\"", "rates", "units", "retired", "log", "templates"] {
            let rows = digest(&format!("{table} t {}", if table == "templates" { "WHERE org_id IS NULL" } else { "" }));
            let expected = if table == "log" { digest("log t WHERE false") } else { rows.clone() };
            assert_eq!(first_value(&session, &rows).await, first_value(&shared, &expected).await, "{table} of {slug}");
        }
        assert_eq!(first_value(&session, "INSERT INTO kinds (name) VALUES ('new') RETURNING id").await, "41");
        assert_eq!(first_value(&session, "SELECT string_agg(what, ' ') FROM log").await, "kinds");
    }
    assert_eq!(world.sql("later", "SELECT count(*) FROM templates").await, "1");
    assert_eq!(world.json("drift").await, json!([]));
}
