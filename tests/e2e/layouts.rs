//! A folder of each tool gives the schema and rows that its files give when applied by hand.

use serde_json::json;
use tokio::process::Command;

use crate::harness::*;

/// What `pg_dump` says of a database or schema, without what is ours or differs between any two.
async fn dump(world: &World, database: &str, schema: &str) -> Vec<String> {
    let mut command = Command::new(world.postgres.binaries.program("pg_dump"));
    command.args(["--no-owner", "--no-privileges", "--schema-only", "--exclude-schema=extensions"]);
    command.args(
        ["refinery_schema_history", "tenantry_*", "_sqlx_migrations", "schema_migrations"]
            .map(|table| format!("--exclude-table=*.{table}")),
    );
    command.args((schema != "public").then(|| format!("--schema={schema}")));
    let text = Ran::of(command.arg(world.postgres.url(Admin::Superuser, database)))
        .await
        .ok()
        .stdout
        .replace(schema, "public");
    let is_noise = |line: &&str| {
        line.is_empty() || ["--", "\\", "CREATE SCHEMA public"].iter().any(|start| line.starts_with(start))
    };
    text.lines().filter(|line| !is_noise(line)).map(str::to_owned).collect()
}

async fn matches_by_hand(layout: &str, modes: &[&str], left_out: &[&str]) {
    let world = Setup::default().empty().await;
    world.postgres.execute("postgres", "CREATE DATABASE by_hand").await;
    let mut psql = Command::new(world.postgres.binaries.program("psql"));
    psql.args(["-v", "ON_ERROR_STOP=1", "-f"]).arg(fixture(&format!("layouts/{layout}.by-hand.sql")));
    Ran::of(psql.arg(world.postgres.url(Admin::Superuser, "by_hand"))).await.ok();
    let expected = dump(&world, "by_hand", "public").await;
    assert!(expected.iter().any(|line| line.starts_with("CREATE TABLE")));

    // One tenant of each mode is rolled out to, and one is created afterwards.
    for mode in modes {
        world.create(&format!("old-{mode}"), mode).await;
    }
    let migrate = async || {
        Ran::of(world.command().args(["migrate", "--json"]).arg(fixture(&format!("layouts/{layout}")))).await.ok()
    };
    let migrated = migrate().await;
    assert_eq!(migrated.json()["plan"]["layout"], layout);
    assert!(left_out.iter().all(|name| migrated.stderr.contains(name)), "{}", migrated.stderr);
    for mode in modes {
        world.create(&format!("new-{mode}"), mode).await;
        for slug in [format!("old-{mode}"), format!("new-{mode}")] {
            let (database, schema) = (
                world.sql(&slug, "SELECT current_database()").await,
                world.sql(&slug, "SELECT current_schema()").await,
            );
            assert_eq!(dump(&world, &database, &schema).await, expected, "{slug}");
        }
    }
    if modes.len() == 1 {
        world.run("tenant create narrow --isolation schema").await.refused(&[".sql:"]);
    }
    assert_eq!((migrate().await.counts(), world.json("drift").await), ((0, 0), json!([])));
}

const BOTH: &[&str] = &["database", "schema"];

macro_rules! layouts {
    ($($test:ident: $layout:literal, $modes:expr, $left_out:expr;)*) => {$(
        #[tokio::test]
        async fn $test() {
            matches_by_hand($layout, $modes, &$left_out).await;
        }
    )*};
}

layouts! {
    refinery: "refinery", BOTH, ["V2__add_isbn.sql.orig", "README.md"];
    flyway: "flyway", BOTH, ["U2__add_booked_on.sql", "V3__TrimAccountNames.java"];
    sqlx: "sqlx", BOTH, ["0002_create_tasks.down.sql"];
    golang_migrate: "golang-migrate", BOTH, ["embed.go", "000001_create_registries.down.sql"];
    diesel: "diesel", BOTH, ["notes.sql", "down.sql"];
    goose: "goose", BOTH, ["embed.go"];
    dbmate: "dbmate", BOTH, [];
    prisma: "prisma", BOTH, ["down.sql"];
    drizzle: "drizzle", &["database"], ["0002_abandoned.sql"];
    pg_dump: "pg_dump", &["database"], ["owner and privileges"];
}

#[tokio::test]
async fn a_repeatable_runs_last_and_again_only_when_it_changes() {
    let world = Setup::default().with_tenants().await;
    let repeatable = |word: &str| world.write("R__count.sql", format!("INSERT INTO notes (body) VALUES ('{word}')"));
    repeatable("first");
    world.migrate("").await.ok();
    world.write("V1.1__row.sql", "INSERT INTO notes (body) VALUES ('dotted')");
    world.migrate("").await.ok();
    repeatable("second");
    world.migrate("").await.ok();
    world.create("initech", "database").await;
    let bodies = "SELECT string_agg(body, ' ' ORDER BY id) FROM notes";
    assert_eq!(
        [world.sql("globex", bodies).await, world.sql("initech", bodies).await],
        ["first dotted second", "dotted second"]
    );
    assert_eq!(world.version("globex").await, "1.1");
}

#[tokio::test]
async fn a_baseline_brings_its_rows_and_later_migrations_follow_it() {
    let world = Setup::default().empty().await;
    world.write("baseline.sql", "CREATE TABLE public.notes (body text);\r\nCOPY public.notes (body) FROM stdin;\r\nit's; -- data\r\n\\N\r\n\\.\r\n");
    world.write("V1__more.sql", "INSERT INTO notes VALUES ('more')");
    world.migrate("").await.ok();
    world.create("acme", "database").await;
    assert_eq!(world.sql("acme", "SELECT json_agg(body) FROM notes").await, r#"["it's; -- data", null, "more"]"#);
}

#[tokio::test]
async fn placeholders_are_filled_from_flags_variables_and_settings_unless_a_file_was_applied_without() {
    let world = Setup::default().with_tenants().await;
    world.write("V1.1__old.sql", "\nINSERT INTO notes (body) VALUES ('${flag}')");
    let warned = world.migrate("").await.ok().stderr;
    assert!(
        warned.contains("V1.1__old.sql:2: ${flag} has no value") && warned.contains("--placeholder flag="),
        "{warned}"
    );

    let body = "${Flag} ${variable} ${toml} ${conf} ${flyway:filename}";
    world.write("V2__new.sql", format!("INSERT INTO ${{schema}}.notes (body) VALUES ('{body}')"));
    world
        .write("flyway.conf", "flyway.user=x\r\nflyway.placeholders.conf = d\r\nflyway.placeholders.schema=public\r\n");
    world.write("flyway.toml", "[flyway.placeholders]\ntoml = 3\nvariable = 'hidden'");
    let migrate = async |flag: &str| {
        let mut command = world.command();
        command.envs([("FLYWAY_PLACEHOLDERS_VARIABLE", "b"), ("FLYWAY_PLACEHOLDERS_FLAG", "hidden")]);
        Ran::of(command.args(["migrate", "migrations", "--placeholder", flag])).await
    };
    migrate("flag=two\nlines").await.refused(&["flag must be one line"]);
    migrate("flag=a=${conf}").await.ok();
    world.create("initech", "schema").await;
    for slug in ["acme", "globex", "initech"] {
        let bodies = world.sql(slug, "SELECT string_agg(body, ', ' ORDER BY id) FROM notes").await;
        assert_eq!(bodies, "${flag}, a=${conf} b 3 d V2__new.sql");
    }
    migrate("flag=other").await.refused(&["V2__new.sql: has changed", "the values of its placeholders"]);
}
