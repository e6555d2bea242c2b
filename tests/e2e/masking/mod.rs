//! Masked clones and exports, and copies that are purged by themselves.

mod lifetime;
mod marks;
mod refusals;
mod rules;

use std::{fs, path::Path};

use serde_json::json;
use tokio::process::Command;

use crate::{harness::*, moves::add_other};

/// Every real value has this word.
const REAL: &str = "private";

fn read_fixture(name: &str) -> String {
    fs::read_to_string(fixture("masking").join(name)).unwrap()
}

/// The database tenant `acme` and the schema tenant `globex`, with rows and no rules yet.
async fn without_rules(setup: Setup) -> World {
    let world = setup.empty().await;
    world.write("V1__tables.sql", read_fixture("V1__tables.sql"));
    world.migrate("").await.ok();
    world.create_both().await;
    for slug in ["acme", "globex"] {
        world.session(&format!("{slug} --owner")).await.batch_execute(&read_fixture("rows.sql")).await.unwrap();
    }
    world
}

async fn with_rules(setup: Setup) -> World {
    let world = without_rules(setup).await;
    world.write("V2__rules.sql", read_fixture("V2__rules.sql"));
    assert_eq!(world.migrate("").await.ok().counts(), (2, 0));
    world
}

/// Asserts that no file under the folder matches any of these patterns, in any case.
pub async fn assert_nowhere_in(folder: &Path, patterns: &[&str]) {
    assert!(!files_in(folder).is_empty());
    let mut grep = Command::new("grep");
    grep.env("LC_ALL", "C").arg("-rilaE").arg(patterns.join("|")).arg(folder);
    let ran = Ran::of(&mut grep).await;
    assert!(ran.stdout.is_empty() && ran.code != Some(0), "{ran:?}");
}

async fn assert_is_masked_copy(session: &tokio_postgres::Client) {
    for (sql, expected) in [
        ("SELECT count(*) FROM people p WHERE p::text ~* 'private|203.0.113|1970'", "0"),
        ("SELECT count(DISTINCT email) FROM people WHERE email ~ '^[a-z]{16}@example.com$'", "251"),
        ("SELECT count(DISTINCT \"Full name\") FROM people WHERE shout = upper(\"Full name\")", "7"),
        ("SELECT count(*) FROM people WHERE pin = to_hex(id)", "0"),
        (
            "SELECT count(*) FROM people WHERE (country, tier, scores) = (E'L\\tV', 'paid', '{1.5}') AND born IS NULL",
            "250",
        ),
        ("SELECT string_agg(length(bio)::text, ' ' ORDER BY id) FROM people WHERE id IN (1, 250, 251)", "37 1282 0"),
        (
            "SELECT count(*) FROM people WHERE aliases[1] = (SELECT email FROM people WHERE id = 1) AND aliases[2] IS NULL AND aliases[5] = ''",
            "250",
        ),
        (
            "SELECT count(*) FROM cards c JOIN people p ON (p.id, p.email, p.login, p.pin) = (c.number, c.owner, c.holder, c.pin)",
            "250",
        ),
        (
            "SELECT count(*) FROM invitations JOIN people ON email = sent_to JOIN logins ON (who, number) = (email, id)",
            "251",
        ),
        ("SELECT count(*) FROM names JOIN people USING (id, \"Full name\")", "250"),
        ("SELECT count(*) FROM events WHERE detail ~ '^[a-z]{16}$'", "251"),
    ] {
        assert_eq!(first_value(session, sql).await, expected, "{sql}");
    }
}

on_both_versions!(no_real_value_reaches_the_cluster_of_a_masked_clone);
async fn no_real_value_reaches_the_cluster_of_a_masked_clone(setup: Setup) {
    let world = with_rules(setup).await;
    // These make tenantry's own tables, with images of rows.
    for slug in ["acme", "globex"] {
        let (host, token) = (format!("{slug}.example.com"), world.token(slug).await);
        let live = world.routed(reqwest::Method::GET, &host, &token, "/live/v1/people").send().await.unwrap();
        assert_eq!(live.status(), 200);
        let write = world.call(slug, &token, "PATCH /rest/v1/people?id=eq.2", json!({ "badge": "private0" })).await;
        assert_eq!(write.status, 204, "{write:?}");
        assert_eq!(world.sql(slug, "SELECT count(*) FROM tenantry_changes WHERE new_row::text ~ 'private'").await, "1");
    }
    world.sql("acme", "SELECT lo_from_bytea(4242, 'private1')").await;
    let database = world.sql("acme", "SELECT current_database()").await;
    world.postgres.execute("postgres", &format!("ALTER DATABASE {database} SET shop.key = 'private1'")).await;

    let other = add_other(&world, world.postgres.binaries.major, Admin::Plain, &["log_statement=all"]).await;
    let mut emails = Vec::new();
    for (source, copy, isolation) in
        [("acme", "one", "database"), ("globex", "two", "schema"), ("globex", "three", "database")]
    {
        let clone = format!("tenant clone {source} {copy} --mask --cluster other --isolation {isolation}");
        let ran = world.run(&clone).await.ok();
        assert_eq!(["large objects", "shop.key"].map(|word| ran.stderr.contains(word)), [source == "acme"; 2]);
        let session = world.session(&format!("{copy} --owner")).await;
        assert_is_masked_copy(&session).await;
        let statistics =
            "SELECT count(*) > 0 AND NOT bool_or(s::text ~* 'private') FROM pg_stats s WHERE tablename = 'people'";
        assert_eq!(first_value(&session, statistics).await, "t");
        emails.push(first_value(&session, "SELECT email FROM people WHERE id = 1").await);
    }
    assert!(emails[0] != emails[1] && emails[1] != emails[2], "each copy has its own key");
    assert_eq!(world.sql("one", "SELECT length(lo_get(4242))").await, "0");
    assert_eq!(world.sql("acme", "SELECT email FROM people WHERE id = 1").await, "private0@acme.test");

    // A copy that fails quotes the row, as it was masked.
    world.sql("acme --owner", "ALTER TABLE people ADD CHECK (email LIKE '%.test')").await;
    let ran = world
        .run("tenant clone acme four --mask --cluster other")
        .await
        .refused(&["people_email_check", "other rules"]);
    assert!(ran.stderr.contains("@example.com"), "{ran:?}");
    world.settle().await;
    let told = format!("{ran:?} {:?} {}", world.jobs("limit=1000").await, world.server.log());
    assert!(!told.to_lowercase().contains(REAL), "{told}");

    // Its tables, statistics, WAL and log. The server's own files have the bare word too.
    other.execute("postgres", "CHECKPOINT").await;
    let real = ["private[0-9@\t]", "ann private", "private road", "<private"];
    assert_nowhere_in(other.data_folder().parent().unwrap(), &real).await;
}

#[tokio::test]
async fn a_masked_export_has_no_real_value_and_loads_with_psql() {
    let world = with_rules(Setup::default()).await;
    world.sql("acme", "SELECT lo_from_bytea(4242, 'private')").await;
    for (slug, format) in [("acme", "sql"), ("globex", "sql"), ("globex", "csv")] {
        world.json(&format!("tenant export {slug} --mask --format {format} -o {slug}-{format}")).await;
        let folder = world.home.path().join(format!("{slug}-{format}"));
        // The second is the same word in `bytea`.
        assert_nowhere_in(&folder, &[REAL, "70726976617465", "203.0.113"]).await;
    }
    let csv = |table: &str| fs::read_to_string(world.home.path().join(format!("globex-csv/{table}.csv"))).unwrap();
    let (people, accounts) = (csv("people"), csv("accounts"));
    assert_eq!(people.lines().count(), 252);
    assert!(accounts.lines().skip(1).all(|line| people.contains(line.split_once(',').unwrap().0)));

    world.postgres.execute("postgres", "CREATE DATABASE loaded").await;
    let url = world.postgres.url(Admin::Superuser, "loaded");
    let script = world.home.path().join("acme-sql/tenant.sql");
    Ran::of(Command::new(postgres_program("psql")).args([&url, "-v", "ON_ERROR_STOP=1", "-f"]).arg(script)).await.ok();
    let session = world.postgres.superuser("loaded").await;
    session.batch_execute("SET search_path = public, extensions").await.unwrap();
    assert_is_masked_copy(&session).await;
}

#[tokio::test]
async fn a_masked_clone_is_whole_after_a_crash_or_a_repeated_step() {
    let mut world = with_rules(Setup::default().with("TENANTRY_LEASE", "2s")).await;
    world.failpoints("*/*=twice");
    world.json("tenant clone acme twice --mask --isolation schema").await;
    assert_is_masked_copy(&*world.session("twice --owner").await).await;

    world.failpoints("restore-tenant/copy=kill");
    world.run("tenant clone globex later --mask --ttl 1h").await.refused(&["goes on"]);
    world.server.exit().await;
    world.failpoints("");
    world.server.start().await;
    world.settle().await;
    assert_is_masked_copy(&*world.session("later --owner").await).await;
    let later = world.json("tenant show later").await;
    assert!(later["maskedCopy"] == true && later["expiresAt"].is_string(), "{later}");
}
