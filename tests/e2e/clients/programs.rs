//! pgbench and pg_dump, which take no requests.

use std::fs;

use tokio::process::Command;

use super::{
    cases::Case::{self, *},
    fleet::{Fleet, TENANTS, USER, Way},
};
use crate::harness::*;

/// A statement that ends pgbench's run unless the condition holds.
fn check(condition: &str) -> String {
    format!("SELECT 1 / coalesce({condition}, false)::int FROM whose;\n")
}

/// The cases that a script can express, each with pgbench's flags. `:client_id` differs between its clients.
async fn scripts(fleet: &Fleet, way: Way, slug: &str) -> Vec<(Case, &'static str, String)> {
    let is_here = check(&format!("slug = '{slug}'"));
    let bound = check(&format!("slug = '{slug}' AND :client_id::int + :n::int = :sum::int"));
    let bound = format!("\\set n random(1, 1000)\n\\set sum :n + :client_id\n{bound}");
    let insert = "INSERT INTO notes (body) VALUES ('pgbench') RETURNING id \\gset\n";
    let (kept, lost) =
        (check("EXISTS (SELECT FROM notes WHERE id = :id)"), check("NOT EXISTS (SELECT FROM notes WHERE id = :id)"));
    let own_colour = check("current_setting('app.colour') = :client_id::text").repeat(3);
    let mut scripts = vec![
        (Query, "--protocol=simple --connect", is_here.clone()),
        (Parameters, "--protocol=extended", bound.clone()),
        (Prepared, "--protocol=prepared", bound.clone()),
        (
            Transactions,
            "--protocol=prepared",
            format!("BEGIN;\n{insert}COMMIT;\n{kept}BEGIN;\n{insert}ROLLBACK;\n{lost}"),
        ),
        (
            Batch,
            "--protocol=prepared",
            format!("\\startpipeline\n{bound}{is_here}\\syncpipeline\n{bound}\\endpipeline\n"),
        ),
        (Set, "--protocol=simple", format!("SET app.colour = :client_id;\n{own_colour}")),
        (
            SetConfig,
            "--protocol=prepared",
            format!("SELECT set_config('app.colour', :client_id, false);\n{own_colour}"),
        ),
    ];
    if way == Way::Fleet {
        for (_, _, script) in &mut scripts {
            script.insert_str(0, &format!("SET tenantry.tenant = '{slug}';\n"));
        }
        let visit = |slug| {
            format!("BEGIN;\nSET LOCAL tenantry.tenant = '{slug}';\n{}COMMIT;\n", check(&format!("slug = '{slug}'")))
        };
        scripts.push((SwitchTenants, "--protocol=prepared", TENANTS.map(visit).concat()));
        let token = fleet.world.member_token(slug, USER).await;
        let is_user = check(&format!("slug = '{slug}' AND current_setting('app.user_id') = '{}'", fleet.user_id));
        scripts.push((
            UserToken,
            "--protocol=prepared",
            format!("BEGIN;\nSET LOCAL tenantry.token = '{token}';\n{is_user}COMMIT;\n"),
        ));
    }
    scripts
}

pub async fn pgbench(fleet: &Fleet, way: Way, slug: &str) {
    let (url, file) = (fleet.url(way, slug).await, fleet.world.home.path().join("script.sql"));
    // Through the gateway, more clients than the tenant's login may have connections.
    let clients = if way == Way::Direct { 2 } else { 8 };
    for (case, flags, script) in scripts(fleet, way, slug).await {
        fs::write(&file, script).unwrap();
        let mut command = Command::new(postgres_program("pgbench"));
        // With one thread, pgbench waits for a client's Parse while its other clients hold the whole pool.
        command.args([&format!("--client={clients}"), "--jobs=1"]).args(flags.split(' '));
        let ran = Ran::of(command.args(["--no-vacuum", "--transactions=10", "--file"]).arg(&file).arg(&url)).await;
        let all = format!("actually processed: {0}/{0}", clients * 10);
        assert!(ran.code == Some(0) && ran.stdout.contains(&all), "{case:?} by {way:?} in {slug}: {ran:#?}");
    }
}

/// A dump through the gateway is the same as one from PostgreSQL itself.
pub async fn pg_dump(fleet: &Fleet, slug: &str) {
    let world = &fleet.world;
    let run = async |program: &str, arguments: &[&str], options: &str| {
        let mut command = Command::new(postgres_program(program));
        command.env("PGOPTIONS", options).current_dir(world.home.path()).args(arguments);
        let sql = Ran::of(&mut command).await.ok().stdout;
        // Those lines have a random key.
        sql.lines()
            .filter(|line| !line.starts_with("\\restrict") && !line.starts_with("\\unrestrict"))
            .collect::<Vec<_>>()
            .join("\n")
    };
    world.sql(slug, "INSERT INTO items SELECT 'dumped' || generate_series(1, 20000)").await;
    let schema = world.sql(slug, "SELECT current_schema()").await;

    let (whole, owner) = (format!("--schema={schema}"), world.url(&format!("{slug} --owner --gateway")).await);
    let expected = run("pg_dump", &[&whole, &world.url(&format!("{slug} --owner")).await], "").await;
    assert!(expected.contains("dumped20000") && expected.contains("AS ENUM"));
    assert!(run("pg_dump", &[&whole, &owner], "").await == expected, "the owner's dump of {slug} differs");
    // Its workers share a snapshot, and fill the pool.
    run("pg_dump", &[&whole, "--jobs=2", "--format=directory", "--file", slug, &owner], "").await;
    assert!(run("pg_restore", &["--file=-", slug], "").await == expected, "the parallel dump of {slug} differs");

    // The application's login cannot read the platform's own tables.
    let tables = format!("--table={schema}.(items|feelings|whose)");
    let expected = run("pg_dump", &[&tables, &fleet.url(Way::Direct, slug).await], "").await;
    for way in [Way::TenantUrl, Way::ServiceToken, Way::Fleet] {
        let options = if way == Way::Fleet { format!("-c tenantry.tenant={slug}") } else { String::new() };
        let dump = run("pg_dump", &[&tables, &fleet.url(way, slug).await], &options).await;
        assert!(dump == expected, "the dump of {slug} by {way:?} differs");
    }
}
