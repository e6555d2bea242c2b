//! A migration means what psql would make of it, or is refused with its line.

use serde_json::json;
use tokio::process::Command;

use crate::harness::*;

const BASE: &str = "CREATE TYPE mood AS ENUM ('calm');
    CREATE TABLE notes (id serial PRIMARY KEY, body text, mood mood, at timestamptz);
    CREATE TABLE guarded (id serial, body text);
    ALTER TABLE guarded ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
    CREATE FUNCTION work() RETURNS int LANGUAGE plpgsql
        AS 'BEGIN SET LOCAL timezone = ''Asia/Tokyo''; CREATE TEMP TABLE work () ON COMMIT DROP; RETURN 1; END';
    CREATE TABLE chores (done int DEFAULT work());
    CREATE PROCEDURE add_mood(label text) LANGUAGE plpgsql AS 'BEGIN EXECUTE format(''ALTER TYPE mood ADD VALUE %L'', label); END';";

/// Columns, constraints, functions, labels and rows of the first schema on the path, for a superuser.
const CONTENTS: &str = r"
    WITH tables AS (SELECT oid, relname, relforcerowsecurity FROM pg_class WHERE relnamespace = current_schema()::regnamespace
                    AND relkind = 'r' AND relname !~ '^(refinery|tenantry)_')
    SELECT concat_ws(' ', relname, relforcerowsecurity, attname, attnum, format_type(atttypid, atttypmod), attnotnull)
    FROM tables JOIN pg_attribute ON attrelid = oid WHERE attnum > 0
    UNION ALL SELECT relname || ' ' || pg_get_constraintdef(k.oid) FROM tables JOIN pg_constraint k ON conrelid = tables.oid
    UNION ALL SELECT relname || ' ' || indexrelid::regclass FROM tables JOIN pg_index ON indrelid = oid
    UNION ALL SELECT proname || ' ' || prosrc FROM pg_proc WHERE pronamespace = current_schema()::regnamespace
    UNION ALL SELECT concat_ws(' ', typname, enumsortorder, enumlabel) FROM pg_enum JOIN pg_type t ON t.oid = enumtypid
              WHERE typnamespace = current_schema()::regnamespace
    UNION ALL SELECT relname || ' ' || unnest(xpath('//r/text()',
              query_to_xml(format('SELECT to_json(t)::text AS r FROM %I t', relname), false, false, '')))::text FROM tables
    ORDER BY 1";

async fn contents(world: &World, database: &str, schema: &str) -> Vec<String> {
    column(&*world.postgres.superuser(database).await, &format!("SET search_path = {schema}; {CONTENTS}")).await
}

async fn contents_of(world: &World, slug: &str) -> Vec<String> {
    let place = world.sql(slug, "SELECT current_database() || ' ' || current_schema()").await;
    let (database, schema) = place.split_once(' ').unwrap();
    contents(world, database, schema).await
}

async fn psql(world: &World, database: &str, file: &str) -> Ran {
    let mut psql = Command::new(world.postgres.binaries.program("psql"));
    psql.args(["-X", "-v", "ON_ERROR_STOP=1", "-f"]).arg(world.home.path().join("migrations").join(file));
    Ran::of(psql.arg(world.postgres.url(Admin::Superuser, database))).await
}

/// A database `twin` for psql, and the tenants `acme` and `globex`, all with [`BASE`].
async fn twins(setup: Setup) -> World {
    let world = setup.empty().await;
    world.write("V1__base.sql", BASE);
    world.migrate("").await.ok();
    world.create_both().await;
    world.postgres.execute("postgres", "CREATE DATABASE twin").await;
    psql(&world, "twin", "V1__base.sql").await.ok();
    world
}

async fn assert_twins(world: &World, slugs: &[&str], context: &str) {
    let expected = contents(world, "twin", "public").await;
    for slug in slugs {
        let found = contents_of(world, slug).await;
        let only = |left: &[String], right: &[String]| {
            left.iter().filter(|line| !right.contains(line)).cloned().collect::<Vec<_>>()
        };
        assert!(
            found == expected,
            "{slug} has {:#?}\npsql has {:#?}\n{context}",
            only(&found, &expected),
            only(&expected, &found)
        );
    }
}

async fn assert_new_tenants_are_twins(world: &World) {
    tokio::join!(world.create("new-database", "database"), world.create("new-schema", "schema"));
    assert_twins(world, &["new-database", "new-schema"], "").await;
}

/// Pieces of files that psql runs in any order. `#` stands for a number of the piece's own, and `@` for a string.
const PIECES: &[&str] = &[
    "INSERT INTO notes (body) VALUES ('a\rb'), ('c\r\nd'), (@);",
    "BEGIN; SET LOCAL timezone = 'Asia/Tokyo'; COMMIT;\nINSERT INTO notes (at) VALUES ('2024-01-01 12:00');",
    "BEGIN;\nCREATE TEMP TABLE scratch ON COMMIT DROP AS SELECT @::text AS v; INSERT INTO notes (body) TABLE scratch; COMMIT;\n\
     BEGIN; CREATE TEMP TABLE scratch (w int) ON COMMIT DROP; END;",
    "BEGIN; ALTER TYPE mood ADD VALUE 'cast#'; COMMIT;\nINSERT INTO notes (mood) VALUES (('cast' || #)::mood);",
    "ALTER TYPE mood ADD VALUE 'row#';\nCOPY notes (mood) FROM stdin;\nrow#\n\\.",
    "DO $$ BEGIN ALTER TYPE mood ADD VALUE 'do#'; END $$;\nALTER TABLE notes ADD m# mood DEFAULT 'do#';",
    "INSERT INTO notes (body) VALUES (@);\nCOPY guarded (body) FROM stdin;\nit's; -- row #\n\\N\n\\.",
    "CREATE FUNCTION f#() RETURNS text LANGUAGE plpgsql AS $f$ BEGIN RETURN 'This page is public. Take care'; END $f$;\n\
     INSERT INTO notes (body) VALUES (f#());",
    "ALTER TABLE notes OWNER TO postgres, ADD b# int;",
    "ALTER TABLE notes ADD c# int, OWNER TO postgres, DISABLE TRIGGER ALL, ADD d# text DEFAULT @, ENABLE TRIGGER ALL;",
    "SET timezone = 'America/Lima';\nINSERT INTO notes (at) VALUES ('2024-02-# 12:00'::text::timestamptz) ON CONFLICT DO NOTHING;",
    "SET datestyle = 'ISO, DMY'; RESET ALL;\nINSERT INTO notes (at) VALUES ('03/04/2024');",
    "BEGIN; SELECT set_config('datestyle', 'ISO, DMY', true); INSERT INTO notes (at) VALUES ('05/06/2024'); COMMIT;\n\
     INSERT INTO notes (at) VALUES ('05/06/2024');",
    "CREATE TEMP TABLE IF NOT EXISTS kept (n int); INSERT INTO kept VALUES (#);\nINSERT INTO notes (body) SELECT sum(n) FROM kept;",
    "PREPARE p AS INSERT INTO notes (body) VALUES (@); EXECUTE p; DISCARD ALL;",
    "BEGIN; SAVEPOINT s; INSERT INTO notes (body) VALUES ('undone'); ROLLBACK TO s; INSERT INTO notes (body) VALUES (@); COMMIT;",
    "BEGIN; DO $$ BEGIN PERFORM work(); END $$; COMMIT;\nBEGIN; INSERT INTO chores DEFAULT VALUES; COMMIT;\n\
     INSERT INTO notes (at) VALUES ('2024-03-01 12:00');",
    "BEGIN; DO $$ BEGIN CALL add_mood('call#'); END $$; COMMIT; INSERT INTO notes (mood) VALUES ('call#');",
    "BEGIN; SET LOCAL statement_timeout = '77min'; COMMIT;\n\
     INSERT INTO notes (body) VALUES (current_setting('statement_timeout') = '77min');",
    "DO $$ BEGIN\n\
       IF NOT EXISTS (SELECT FROM pg_tables WHERE tablename = 'n#') THEN CREATE TABLE n# (a int); END IF;\n\
       IF NOT EXISTS (SELECT FROM pg_constraint WHERE conname = 'review#') THEN ALTER TABLE n# ADD CONSTRAINT review# CHECK (a > 0); END IF;\n\
       IF NOT EXISTS (SELECT FROM pg_indexes WHERE indexname = 'x#') THEN CREATE INDEX x# ON n# (a); END IF;\n\
       IF NOT EXISTS (SELECT FROM pg_class WHERE relname = 'y#') THEN CREATE INDEX y# ON n# (a); END IF;\n\
       IF NOT EXISTS (SELECT FROM pg_proc WHERE proname = 'g#') THEN CREATE FUNCTION g#() RETURNS int RETURN 1; END IF;\n\
       IF NOT EXISTS (SELECT FROM pg_enum WHERE enumlabel = 'e#') THEN CREATE TYPE k# AS ENUM ('e#'); END IF;\n\
       IF NOT EXISTS (SELECT FROM pg_policies WHERE policyname = 'p#' UNION SELECT FROM pg_policy WHERE polname = 'p#'\n\
                      UNION SELECT FROM pg_trigger WHERE tgname = 'p#' UNION SELECT FROM pg_sequences WHERE sequencename = 's#'\n\
                      UNION SELECT FROM pg_collation WHERE collname = 'p#') THEN\n\
         CREATE POLICY p# ON n# USING (true); CREATE SEQUENCE s#; CREATE COLLATION p# FROM \"C\"; INSERT INTO n# VALUES (1);\n\
         CREATE TRIGGER p# BEFORE UPDATE ON n# FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger();\n\
       END IF;\n\
     END $$;",
    "CREATE INDEX CONCURRENTLY i# ON notes (body);",
    "UPDATE guarded SET body = concat(body, @);",
    "COPY notes (body) FROM stdin WITH (FORMAT csv);\n\"one\r\ntwo; #\"\n\\.",
    "CREATE TABLE t# (id int REFERENCES notes INITIALLY DEFERRED);\n\
     BEGIN; INSERT INTO t# VALUES (-#); INSERT INTO notes (id) VALUES (-#); COMMIT; ALTER TABLE t# ADD owner text;\n\
     ALTER TABLE t# RENAME owner TO holder;",
    "BEGIN; DECLARE c CURSOR FOR SELECT 1; COMMIT AND CHAIN; DECLARE c CURSOR FOR SELECT 2; COMMIT;",
    "CREATE TEMP TABLE e# (n int) ON COMMIT DELETE ROWS;\nBEGIN; INSERT INTO e# VALUES (1); COMMIT;\n\
     INSERT INTO notes (body) SELECT count(*) FROM e#;",
    "\\echo it's #\n/* ; /* 'nested */ */ REVOKE DELETE ON notes FROM PUBLIC; -- don't; COMMIT",
];

const STRINGS: &[&str] = &[
    "'; COMMIT; --'",
    "E'it\\'s\\\\'",
    "$q$ $$; public.notes $q$",
    "'a\n-- migrate:down\nb'",
    "'x --> statement-breakpoint'",
    "'\n\\.\n\\connect other\n'",
    "U&'d\\0061t é'",
];

/// Pieces that psql fails on, or that it runs and tenantry may refuse.
const DOUBTFUL: &[&str] = &[
    "BEGIN; SAVEPOINT s; SELECT 1 / 0; ROLLBACK TO s; COMMIT;",
    "COPY absent FROM stdin;\n1\n\\.",
    "COPY notes (body) FROM stdin; INSERT INTO notes (body) VALUES (@);\nrow\n\\.",
    "\\echo one \\\\ INSERT INTO notes (body) VALUES ('two');",
    "BEGIN; COMMIT; SET LOCAL timezone = 'Asia/Tokyo'; INSERT INTO notes (at) VALUES ('2024-01-01 12:00');",
    "BEGIN; INSERT INTO notes (body) VALUES (@); ROLLBACK;",
    "REVOKE ALL ON absent FROM PUBLIC;",
];

/// xorshift, so that a seed gives the same files everywhere.
struct Dice(u64, usize);

impl Dice {
    fn below(&mut self, limit: usize) -> usize {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        (self.0 >> 11) as usize % limit
    }

    fn fill(&mut self, piece: &str) -> String {
        self.1 += 1;
        let piece = piece.replace("02-#", &format!("02-{}", 1 + self.1 % 28)).replace('#', &self.1.to_string());
        piece.replace('@', STRINGS[self.below(STRINGS.len())]) + "\n"
    }

    fn piece(&mut self, pieces: &[&str]) -> String {
        let piece = pieces[self.below(pieces.len())];
        self.fill(piece)
    }
}

#[tokio::test]
async fn each_kind_of_statement_gives_what_psql_gives() {
    let (world, mut dice) = (twins(Setup::default()).await, Dice(1, 0));
    for (number, piece) in (2..).zip(PIECES) {
        world.write(&format!("V{number}__piece.sql"), dice.fill(piece));
        psql(&world, "twin", &format!("V{number}__piece.sql")).await.ok();
    }
    assert_eq!(world.migrate("").await.ok().json()["plan"]["databaseOnly"], json!(null));
    assert_twins(&world, &["acme", "globex"], "").await;
    assert_new_tenants_are_twins(&world).await;
    let first =
        "SELECT string_agg(coalesce(body, (at AT TIME ZONE current_setting('timezone'))::text), '|' ORDER BY id)
                 FROM notes WHERE id IN (1, 2, 4)";
    assert_eq!(world.sql("globex", first).await, "a\rb|c\r\nd|2024-01-01 12:00:00");

    for piece in DOUBTFUL {
        world.write("V99__doubtful.sql", format!("\n{}\n", piece.replace('@', "'a'")));
        world.migrate("").await.refused(&["V99__doubtful.sql:2: "]);
    }
    assert_twins(&world, &["acme", "globex"], "after the refusals").await;
}

/// `TENANTRY_TEST_SEED` gives other files.
#[tokio::test]
async fn generated_files_give_what_psql_gives_or_are_refused() {
    let seed = std::env::var("TENANTRY_TEST_SEED").map_or(7, |seed| seed.parse::<u64>().unwrap());
    let (world, mut dice) =
        (twins(Setup::on(18, Admin::Plain)).await, Dice(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1, 0));
    let mut applied = 0;
    for number in 2..22 {
        let mut pieces: Vec<_> = (0..2 + dice.below(5)).map(|_| dice.piece(PIECES)).collect();
        let is_doubtful = dice.below(5) == 0;
        if is_doubtful {
            let piece = dice.piece(DOUBTFUL);
            pieces.insert(dice.below(pieces.len()), piece);
        }
        let (name, text) = (format!("V{number}__generated.sql"), pieces.concat());
        let context = format!("seed {seed}, {name}:\n{text}");
        world.write(&name, &text);
        let ran = world.migrate("").await;
        if ran.code == Some(0) {
            let by_psql = psql(&world, "twin", &name).await;
            assert_eq!(by_psql.code, Some(0), "only psql fails: {}\n{context}", by_psql.stderr);
            applied += 1;
        } else {
            let line = ran.stderr.rsplit_once(&format!("{name}:")).and_then(|(_, rest)| rest.chars().next());
            assert!(is_doubtful && line.is_some_and(|line| line.is_ascii_digit()), "{}\n{context}", ran.stderr);
            world.remove(&name);
        }
        assert_twins(&world, &["acme", "globex"], &context).await;
    }
    assert!(applied >= 10, "only {applied} files ran");
    assert_new_tenants_are_twins(&world).await;
}

#[tokio::test]
async fn a_stock_dump_that_cleans_first_is_linted_and_loaded() {
    let world = Setup::default().empty().await;
    world.postgres.execute("postgres", "CREATE DATABASE twin").await;
    let history = "CREATE TABLE refinery_schema_history (version int PRIMARY KEY); INSERT INTO refinery_schema_history VALUES (9)";
    let rows = "INSERT INTO notes (body) VALUES (E'a\\rb'); INSERT INTO guarded (body) VALUES (E'it''s\\r\\n')";
    world
        .postgres
        .execute("twin", &format!("{BASE} {history}; {rows}; ALTER TABLE notes ALTER body SET DEFAULT E'x\\r\\ny'"))
        .await;
    let mut pg_dump = Command::new(world.postgres.binaries.program("pg_dump"));
    pg_dump.args(["--schema=public", "--clean", "--if-exists"]).arg(world.postgres.url(Admin::Superuser, "twin"));
    let dump = Ran::of(&mut pg_dump).await.ok().stdout;
    assert!(dump.contains("DROP SCHEMA IF EXISTS public"));
    world.write("baseline.sql", format!("\\restrict key\n{dump}"));

    let planned = world.migrate("--dry-run").await.ok();
    assert!(!planned.stderr.contains("syntax error") && planned.stderr.contains("[prefer-"), "{}", planned.stderr);
    world.migrate("").await.ok();
    world.create("acme", "database").await;
    assert_twins(&world, &["acme"], "").await;
    assert_eq!(world.sql("acme", "INSERT INTO notes DEFAULT VALUES RETURNING body").await, "x\r\ny");
}

#[tokio::test]
async fn a_half_run_file_goes_on_where_it_stopped_after_an_edit_that_makes_it_one_transaction() {
    let world = Setup::default().with_tenants().await;
    world.sql("globex", "INSERT INTO notes (body) VALUES ('once')").await;
    let insert = "INSERT INTO notes (body) VALUES ('once');";
    world.write("V2__index.sql", format!("{insert} CREATE UNIQUE INDEX CONCURRENTLY ON notes (body)"));
    world.migrate("").await.refused(&["globex"]);
    world.write("V2__index.sql", format!("{insert} CREATE INDEX ON notes (body)"));
    world.migrate("--amend V2__index.sql").await.ok();
    assert_eq!(world.sql("globex", "SELECT count(*) FROM notes").await, "2");
}

#[tokio::test]
async fn a_copy_meets_a_policy_that_the_folder_does_not_show() {
    let world = Setup::default().with_tenants().await;
    world.sql("globex --owner", "ALTER TABLE notes ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY").await;
    world.write("V2__rows.sql", "COPY notes (body) FROM stdin;\nrow\n\\.\n");
    world.migrate("").await.ok();
    assert!(contents_of(&world, "globex").await.contains(&r#"notes {"id":1,"body":"row"}"#.to_owned()));
}
