//! `backup restore --missing-rows`: which rows come back, and what is said of the others.

mod faults;
mod privacy;
mod sources;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;

const BODIES: &str = "SELECT string_agg(body, ' ' ORDER BY id) FROM notes";
const THREE_NOTES: &str = "INSERT INTO notes (body) VALUES ('a'), ('b'), ('c')";

/// The database tenant `acme` and the schema tenant `globex`, with `notes` and these tables.
async fn start(setup: Setup, tables: &str) -> (World, TempDir) {
    let store = tempfile::tempdir().unwrap();
    let world = setup.with_store(store.path()).start().await;
    world.postgres.execute("postgres", "ALTER ROLE plain BYPASSRLS").await;
    world.write("V2__tables.sql", tables);
    world.migrate("").await.ok();
    world.create_both().await;
    (world, store)
}

async fn put_back(world: &World, slug_and_flags: &str) -> Ran {
    world.run(&format!("backup restore {slug_and_flags} --missing-rows --yes")).await
}

/// For each table that lacks rows: how many, and how many were put back.
pub fn counts(ran: &Ran) -> Value {
    let report = ran.json();
    let lacking = report["tables"].as_array().unwrap().iter().filter(|table| table["missing"] != 0);
    lacking.map(|table| (text(&table["table"]), json!([table["missing"], table["restored"]]))).collect()
}

/// Each as `table keys: reason`.
pub fn conflicts(ran: &Ran) -> Vec<String> {
    let mut lines = Vec::new();
    for table in ran.json()["tables"].as_array().unwrap() {
        for conflict in table["conflicts"].as_array().unwrap() {
            let keys: Vec<_> = conflict["keys"].as_array().unwrap().iter().map(text).collect();
            lines.push(format!("{} {}: {}", text(&table["table"]), keys.join("|"), text(&conflict["reason"])));
        }
    }
    lines
}

fn not_covered(ran: &Ran) -> Vec<String> {
    ran.json()["notCovered"].as_array().unwrap().iter().map(|each| text(&each["table"])).collect()
}

const AWKWARD: &str = r#"
    CREATE EXTENSION citext;
    CREATE TYPE mood AS ENUM ('calm', 'cross');
    CREATE TABLE hens (id serial PRIMARY KEY, egg int NOT NULL, mother int REFERENCES hens, name citext UNIQUE, mood mood,
                       photo bytea, extra json, twice int GENERATED ALWAYS AS (id * 2) STORED);
    CREATE TABLE eggs (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, hen int NOT NULL REFERENCES hens, weight float8);
    CREATE TABLE "Odd ""log" ("At" date, n int, hen int REFERENCES hens, PRIMARY KEY ("At", n)) PARTITION BY RANGE ("At");
    CREATE TABLE old_log PARTITION OF "Odd ""log" FOR VALUES FROM (MINVALUE) TO ('2020-01-01');
    CREATE TABLE new_log PARTITION OF "Odd ""log" DEFAULT;
    CREATE TABLE remarks (id int PRIMARY KEY, at date, n int, FOREIGN KEY (at, n) REFERENCES "Odd ""log" DEFERRABLE INITIALLY DEFERRED);
    CREATE TABLE tags (name citext NOT NULL UNIQUE);
    CREATE TABLE rare_tags (PRIMARY KEY (name)) INHERITS (tags);
    CREATE TABLE trail (what text);
    CREATE TABLE private (id int PRIMARY KEY, owner text, above int REFERENCES private);
    ALTER TABLE private ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
    CREATE POLICY own ON private USING (owner = current_setting('app.user_id', true));
    CREATE FUNCTION trace() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO trail VALUES (TG_TABLE_NAME); RETURN NEW; END';
    CREATE TRIGGER trace BEFORE INSERT ON hens FOR EACH ROW EXECUTE FUNCTION trace();
    CREATE TRIGGER trace AFTER INSERT ON "Odd ""log" FOR EACH ROW EXECUTE FUNCTION trace();
    CREATE TRIGGER trace_all AFTER INSERT ON "Odd ""log" EXECUTE FUNCTION trace();
    CREATE TRIGGER trace AFTER INSERT ON remarks EXECUTE FUNCTION trace();
    ALTER TABLE hens ENABLE ALWAYS TRIGGER trace;
    ALTER TABLE old_log DISABLE TRIGGER trace;
    CREATE RULE trace AS ON INSERT TO tags DO ALSO INSERT INTO trail VALUES ('rule');
    ALTER TABLE hens ADD FOREIGN KEY (egg) REFERENCES eggs;"#;
const ROWS: &str = r#"
    WITH laid AS (INSERT INTO eggs (hen, weight) VALUES (1, 0.1 + 0.2::float8))
    INSERT INTO hens (egg, mother, name, mood, photo, extra)
    VALUES (1, 2, E'Tab\tand\nline', 'cross', '\x00ff5c2e', '{"a":  1}'), (1, 1, '\.', NULL, NULL, NULL);
    INSERT INTO "Odd ""log" VALUES ('2019-05-05', 1, 1), ('2025-05-05', 1, 2);
    INSERT INTO remarks VALUES (1, '2019-05-05', 1);
    INSERT INTO tags VALUES ('red'), ('blue'); INSERT INTO rare_tags VALUES ('red');
    SET app.user_id = 'me'; INSERT INTO private VALUES (1, 'me', NULL), (2, 'me', 1);
    UPDATE tags SET name = 'Blue' WHERE name = 'blue'"#;
const LOSS: &str = r#"TRUNCATE hens, eggs, "Odd ""log", remarks RESTART IDENTITY; DELETE FROM ONLY tags WHERE name = 'red';
                      SET app.user_id = 'me'; DELETE FROM private WHERE id = 2; DELETE FROM notes WHERE body = 'b'"#;
const EVERYTHING: &str = r#"SET app.user_id = 'me'; SELECT concat(
    (SELECT json_agg(t ORDER BY id) FROM hens t), (SELECT json_agg(t) FROM eggs t), (SELECT json_agg(t ORDER BY t) FROM "Odd ""log" t),
    (SELECT json_agg(t) FROM remarks t), (SELECT json_agg(lower(name) ORDER BY name) FROM tags), (SELECT count(*) FROM trail),
    (SELECT json_agg(t ORDER BY id) FROM private t),
    (SELECT json_agg(tgenabled ORDER BY oid) FROM pg_trigger WHERE tgfoid = 'trace'::regproc),
    (SELECT ev_enabled FROM pg_rewrite WHERE ev_class = 'tags'::regclass),
    (SELECT relforcerowsecurity FROM pg_class WHERE oid = 'private'::regclass))"#;

on_both_versions!(lost_rows_come_back_as_they_were_and_no_other_row_changes);
async fn lost_rows_come_back_as_they_were_and_no_other_row_changes(setup: Setup) {
    let (world, _store) = start(setup, AWKWARD).await;
    for slug in ["acme", "globex"] {
        world.sql(slug, &format!("{THREE_NOTES}; {ROWS}")).await;
        let expected = world.sql(slug, EVERYTHING).await;
        world.back_up(slug).await;
        let session = world.session(slug).await;
        world.sql(&format!("{slug} --owner"), LOSS).await;
        let work = "UPDATE notes SET body = 'edited' WHERE body = 'a'; INSERT INTO notes (body) VALUES ('new');
                    UPDATE tags SET name = 'BLUE' WHERE name = 'blue'";
        session.batch_execute(work).await.unwrap();

        let ran = put_back(&world, slug).await.ok();
        let restored = json!({ r#""Odd ""log""#: [2, 2], "eggs": [1, 1], "hens": [2, 2], "notes": [1, 1],
                               "private": [1, 1], "remarks": [1, 1], "tags": [1, 1] });
        assert_eq!((counts(&ran), not_covered(&ran)), (restored, vec!["trail".to_owned()]));
        assert_eq!(world.sql(slug, EVERYTHING).await, expected);
        assert_eq!(first_value(&session, BODIES).await, "edited b c new", "the tenant's sessions go on");
        assert_eq!(counts(&put_back(&world, slug).await.ok()), json!({}));
        assert_eq!(first_value(&session, "INSERT INTO hens (egg) VALUES (1) RETURNING id").await, "3");
        assert_eq!(first_value(&session, "INSERT INTO eggs (hen) VALUES (1) RETURNING id").await, "2");
        assert_eq!(first_value(&session, "INSERT INTO notes DEFAULT VALUES RETURNING id").await, "5");
    }
    assert_eq!(world.json("drift").await, json!([]));
}

const SHOP: &str = "
    CREATE TABLE customers (id int PRIMARY KEY, email text, code text UNIQUE, active boolean DEFAULT true, age int);
    CREATE UNIQUE INDEX one_email ON customers (lower(email)) WHERE active;
    CREATE TABLE orders (id int PRIMARY KEY, customer int REFERENCES customers ON DELETE CASCADE,
                         follows int REFERENCES orders ON DELETE CASCADE);
    CREATE TABLE cards (id int PRIMARY KEY, code text REFERENCES customers (code) ON DELETE CASCADE);
    CREATE TABLE bookings (id int PRIMARY KEY, days int4range, seat int UNIQUE NULLS NOT DISTINCT, EXCLUDE USING gist (days WITH &&));
    CREATE TABLE events (day int PRIMARY KEY, name text) PARTITION BY RANGE (day);
    CREATE TABLE early PARTITION OF events FOR VALUES FROM (0) TO (10);
    CREATE TABLE late PARTITION OF events (UNIQUE (name)) FOR VALUES FROM (10) TO (20);
    CREATE TABLE last PARTITION OF events FOR VALUES FROM (20) TO (30);";
const SHOP_ROWS: &str = "
    INSERT INTO customers VALUES (1, 'Ann@x', 'a', true, 30), (2, 'ann@x', 'b', false, 30), (3, 'c@x', 'c', true, 5), (4, 'd@x', 'd', true, 30);
    INSERT INTO orders VALUES (1, 1, NULL), (2, NULL, 1), (3, 2, 2), (4, 2, NULL);
    INSERT INTO cards VALUES (1, 'd');
    INSERT INTO bookings VALUES (1, '[1,5)', 1), (2, '[5,9)', NULL), (3, '[9,12)', 3);
    INSERT INTO events VALUES (1, 'x'), (11, 'x'), (21, 'x')";

on_both_versions!(rows_that_conflict_are_named_and_left_out_with_those_that_depend_on_them);
async fn rows_that_conflict_are_named_and_left_out_with_those_that_depend_on_them(setup: Setup) {
    let (world, _store) = start(setup, SHOP).await;
    world.sql("globex", SHOP_ROWS).await;
    world.back_up("globex").await;
    let since = "DELETE FROM customers; DELETE FROM bookings; DELETE FROM events; DROP TABLE early;
                 INSERT INTO customers VALUES (9, 'ANN@x', 'd'); INSERT INTO bookings VALUES (9, '[2,3)', NULL);
                 INSERT INTO events VALUES (12, 'x'); ALTER TABLE customers ADD CONSTRAINT adult CHECK (age >= 18)";
    world.sql("globex --owner", since).await;
    let ids = "SELECT concat((SELECT array_agg(id ORDER BY id) FROM customers), (SELECT array_agg(id ORDER BY id) FROM orders))";

    let asked = world.run("backup restore globex --missing-rows").await;
    asked.refused(&["TO PUT BACK", "one_email", "would put 4 rows back", "--yes"]);
    let looked = world.run("backup restore globex --missing-rows --dry-run").await.ok();
    assert_eq!(counts(&looked)["customers"], json!([4, 0]));
    let alone = put_back(&world, "globex --table orders").await.refused(&["4 rows could not be put back"]);
    assert_eq!(
        conflicts(&alone),
        [
            "orders 1|3|4: its parent in customers is gone (orders_customer_fkey)",
            "orders 2: its parent in orders is left out (orders_follows_fkey)"
        ]
    );
    assert_eq!(world.sql("globex", ids).await, "{9}");

    let ran = put_back(&world, "globex").await.refused(&["11 rows could not be put back"]);
    let expected = [
        "bookings 1: another row has its value for bookings_days_excl",
        "bookings 2: another row has its value for bookings_seat_key",
        "cards 1: its parent in customers is left out (cards_code_fkey)",
        "customers 4: another row has its value for customers_code_key",
        "customers 1: another row has its value for one_email",
        "customers 3: the check adult fails",
        "events 11: another row has its value for late_name_key",
        "events 1: no partition takes it",
        "orders 1: its parent in customers is left out (orders_customer_fkey)",
        "orders 2|3: its parent in orders is left out (orders_follows_fkey)",
    ];
    assert_eq!(conflicts(&ran), expected);
    assert_eq!(conflicts(&looked), expected);
    assert_eq!(world.sql("globex", ids).await, "{2,9}{4}");

    world.sql("globex", "DELETE FROM customers WHERE id = 9").await;
    let again = put_back(&world, "globex --table customers --table orders").await.refused(&["1 row could not"]);
    assert_eq!(counts(&again), json!({ "customers": [3, 2], "orders": [3, 3] }));
}

#[tokio::test]
async fn a_table_is_named_as_in_sql_or_by_its_very_letters() {
    let tables = r#"CREATE TABLE "Notes" (id int PRIMARY KEY); CREATE TABLE "a.b" (id int PRIMARY KEY); CREATE TABLE log (line text)"#;
    let (world, _store) = start(Setup::default(), tables).await;
    put_back(&world, "acme").await.refused(&["has no backup"]);
    world
        .sql(
            "acme --owner",
            "CREATE SCHEMA books; CREATE TABLE books.notes (id int PRIMARY KEY); CREATE TABLE gone (id int)",
        )
        .await;
    tokio::join!(world.back_up("acme"), world.back_up("globex"));
    let compared = async |arguments: &str| -> Vec<_> {
        let report = put_back(&world, arguments).await.ok().json();
        report["tables"].as_array().unwrap().iter().map(|table| text(&table["table"])).collect()
    };
    assert_eq!(compared(r#"acme --table Notes --table public."Notes" --table a.b"#).await, [r#""Notes""#, r#""a.b""#]);
    assert_eq!(compared("acme --table BOOKS.notes").await, ["books.notes"]);
    assert_eq!(compared("globex --table public.NOTES").await, ["notes"]);
    for name in ["nots", "refinery_schema_history", "notes;--", "\"", "books.notes"] {
        put_back(&world, &format!("globex --table {name}")).await.refused(&["has no table", "name one of", "notes"]);
    }
    put_back(&world, "globex --table log").await.refused(&["log", "no primary key"]);
    put_back(&world, &format!("globex --table {}", "x".repeat(300))).await.refused(&["1 to 260 bytes"]);
    assert_eq!(put_back(&world, "globex --as copy").await.code, Some(2));
    for flag in ["--table notes", "--dry-run", "--dry-run --as copy", "--table notes --cluster main"] {
        assert_eq!(world.run(&format!("backup restore globex --yes {flag}")).await.code, Some(2), "{flag}");
    }

    world.sql("acme --owner", "DROP TABLE gone; ALTER TABLE notes ADD extra int").await;
    assert_eq!(not_covered(&put_back(&world, "acme").await.ok()), ["gone", "log", "notes"]);
    put_back(&world, "acme --table notes").await.refused(&["its columns have been changed"]);
    let by_hand = r#"ALTER TABLE "a.b" RENAME TO renamed; ALTER TABLE books.notes ALTER id TYPE bigint USING id * 100"#;
    world.sql("acme --owner", by_hand).await;
    put_back(&world, "acme --table books.notes").await.refused(&["its columns have been changed"]);
    put_back(&world, "acme --table renamed").await.refused(&["made or renamed since"]);
    world.json("tenant delete globex --yes").await;
    put_back(&world, "globex").await.refused(&["undelete"]);
    world.json("tenant purge globex --yes").await;
    put_back(&world, "globex").await.refused(&["purged", "without --missing-rows"]);
}

#[tokio::test]
async fn subscribers_hear_of_the_rows_and_the_audit_log_of_the_request() {
    let (world, _store) = start(Setup::default(), "COMMENT ON TABLE notes IS '@live'").await;
    let mut changes = world.subscribe("globex", &world.token("globex").await, "notes?select=body").await;
    world.sql("globex", "INSERT INTO notes (body) VALUES ('a')").await;
    world.back_up("globex").await;
    world.sql("globex", "DELETE FROM notes").await;
    assert_eq!(counts(&put_back(&world, "globex").await.ok()), json!({ "notes": [1, 1] }));
    for kind in ["INSERT", "DELETE", "INSERT"] {
        assert_eq!(changes.change().await[0], kind);
    }
    assert_eq!(world.json("audit --tenant globex --action restore_rows").await[0]["target"], "tenant:globex");
}

#[tokio::test]
async fn a_large_table_that_forces_row_security_is_read_in_parts_and_none_is_passed_over() {
    // A row a page, so that the first partition has more pages than are read at once.
    let tables = "CREATE TABLE wide (id int PRIMARY KEY, filler char(500) DEFAULT '') PARTITION BY HASH (id);
                  CREATE TABLE even PARTITION OF wide FOR VALUES WITH (MODULUS 2, REMAINDER 0) WITH (fillfactor = 10);
                  CREATE TABLE odd PARTITION OF wide FOR VALUES WITH (MODULUS 2, REMAINDER 1);
                  ALTER TABLE wide ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
                  CREATE POLICY none ON wide USING (false)";
    let (world, _store) = start(Setup::default(), tables).await;
    let unforced = async |sql: &str| {
        let sql =
            format!("ALTER TABLE wide NO FORCE ROW LEVEL SECURITY; {sql}; ALTER TABLE wide FORCE ROW LEVEL SECURITY");
        world.sql("acme --owner", &sql).await;
    };
    unforced("INSERT INTO wide SELECT generate_series(1, 5000)").await;
    assert_eq!(world.sql("acme --owner", "SELECT pg_relation_size('even') > 2048 * 8192").await, "t");
    world.back_up("acme").await;
    unforced("DELETE FROM wide WHERE id % 100 = 0").await;
    assert_eq!(counts(&put_back(&world, "acme").await.ok()), json!({ "wide": [50, 50] }));
    assert_eq!(
        world.sql("acme --owner", "SELECT (SELECT count(*) FROM even) + (SELECT count(*) FROM odd)").await,
        "5000"
    );
}
