//! Every statement for the catalog fits the catalog's tables.

use super::{assert_none, catalog::Catalog, statements::Found};

/// The end of the file's path, for each place that builds a statement at run time. Nothing here can check those.
const BUILT_AT_RUN_TIME: &[&str] = &[
    // Closes the catalog's database, by its name.
    "database/upgrade.rs",
];

async fn assert_every_statement_is_planned(major: u32) {
    let Found { statements, mut problems, .. } = Found::in_control_plane();
    assert!(statements.len() > 400, "only {} statements were found", statements.len());
    let catalog = Catalog::on(major).await;
    for statement in statements {
        if let Err(error) = catalog.plan(&statement.sql).await {
            problems.push(format!("{}:{}: {error}\n    {}", statement.file, statement.line, statement.sql));
        }
    }
    assert_none(&problems);
}

#[tokio::test]
async fn every_statement_fits_the_catalog_on_postgres_15() {
    assert_every_statement_is_planned(15).await;
}

#[tokio::test]
async fn every_statement_fits_the_catalog_on_postgres_18() {
    assert_every_statement_is_planned(18).await;
}

#[tokio::test]
async fn a_statement_that_does_not_fit_is_refused() {
    let catalog = Catalog::on(15).await;
    for (sql, reason) in [
        ("SELECT slogan FROM tenants", "\"slogan\" does not exist"),
        ("SELECT FROM tenants WHERE created_at < now() - $1 AND slogan = $2", "\"slogan\" does not exist"),
        ("SELECT FROM tenants WHERE $1 IS NULL OR id = slug", "operator does not exist"),
        ("INSERT INTO schedules VALUES ($1, now()) ON CONFLICT (last_run_at) DO NOTHING", "no unique"),
        ("LOCK slogans", "\"slogans\" does not exist"),
    ] {
        let error = catalog.plan(sql).await.expect_err(sql);
        assert!(error.contains(reason), "{sql}: {error}");
    }
}

#[test]
fn statements_are_built_at_run_time_only_in_the_listed_places() {
    let mut files = Found::in_control_plane().built_at_run_time;
    let mut problems = Vec::new();
    for listed in BUILT_AT_RUN_TIME {
        match files.iter().position(|file| file.ends_with(listed)) {
            Some(index) => drop(files.remove(index)),
            None => problems.push(format!("BUILT_AT_RUN_TIME names {listed} once too often")),
        }
    }
    problems.extend(files.iter().map(|file| format!("{file} builds SQL at run time: use `concat!`, or list it")));
    assert_none(&problems);
}
