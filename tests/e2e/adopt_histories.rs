//! Adopting storage whose history Flyway or stock refinery has written.

use serde_json::json;

use crate::harness::*;

const FIRST: &str = "CREATE TABLE notes (id int PRIMARY KEY);\n";
const SECOND: &str = "ALTER TABLE notes ADD body text;\n";
const THIRD: &str = "ALTER TABLE notes ADD done boolean;\n";

async fn with_old_database(files: &[(&str, &str)], schema: &str) -> World {
    let world = Setup::on(15, Admin::Superuser).empty().await;
    files.iter().for_each(|(name, sql)| world.write(name, sql));
    world.migrate("").await.ok();
    world.postgres.execute("postgres", "CREATE DATABASE old").await;
    world.postgres.execute("old", schema).await;
    world
}

#[tokio::test]
async fn flyways_versions_baselines_and_repairs_are_read_as_flyway_reads_them() {
    let files = [("V1.0__a.sql", FIRST), ("V2024.01.15__b.sql", SECOND), ("V2024_02_01__c.sql", THIRD)];
    let table = "CREATE TABLE flyway_schema_history (installed_rank int PRIMARY KEY, version varchar(50), type varchar(20), success boolean DEFAULT true)";
    let world = with_old_database(&files, &format!("{FIRST} {SECOND} {table}")).await;
    let compare = async |rows: &str, flags: &str| {
        let fill = format!(
            "TRUNCATE flyway_schema_history; INSERT INTO flyway_schema_history SELECT row_number() OVER (), * FROM (VALUES {rows}) rows"
        );
        world.postgres.execute("old", &fill).await;
        world.run(&format!("tenant adopt acme --database old --dry-run {flags}")).await
    };
    for (rows, flags) in [
        ("('1.0', 'SQL'), ('2024.01.15', 'SQL'), (NULL, 'SQL')", ""),
        ("('2024.01.15', 'BASELINE')", ""),
        ("('2024.1.20', 'SQL_BASELINE')", ""),
        ("('0', 'SCHEMA'), ('5', 'BASELINE'), ('2024.01.15', 'SQL')", ""),
        ("('0', 'BASELINE'), ('1.0', 'SQL'), ('7', 'SQL'), ('2024.01.15', 'SQL'), ('7', 'DELETE')", ""),
        ("('1.0', 'SQL'), ('2024.01.15', 'SQL'), ('2024.02.01', 'SQL'), ('2024.02.01', 'UNDO_SQL')", ""),
        ("('9', 'SQL')", "--at 2024.01.15"),
    ] {
        let found = compare(rows, flags).await.ok().json();
        assert_eq!(json!([found["version"], found["pending"]]), json!(["2024.1.15", 1]), "{rows}");
    }
    compare("('1.0', 'SQL'), ('2024.01.150', 'SQL')", "").await.refused(&["2024.01.150, which the release has not"]);
    compare("('0', 'BASELINE'), ('2024.01.15', 'SQL')", "").await.refused(&["lacks V1.0__a.sql"]);

    // A baseline file has taken the place of the first two.
    files[..2].iter().for_each(|(name, _)| world.remove(name));
    world.write("B2024.01.15__all.sql", format!("{FIRST}{SECOND}"));
    world.migrate("").await.ok();
    compare("('1.0', 'SQL'), ('2024.01.15', 'SQL')", "").await.ok();
    assert_eq!(world.json("tenant adopt acme --database old").await["version"], "2024.1.15");
    assert_eq!(world.migrate("").await.ok().counts(), (1, 0));
}

#[tokio::test]
async fn a_history_that_stock_refinery_wrote_is_adopted_and_carried_on() {
    // The checksums are those of refinery 0.10 with its default features. The second file was saved on Windows.
    let history = "CREATE TABLE refinery_schema_history (version int4 PRIMARY KEY, name varchar(255), applied_on varchar(255), checksum varchar(255));
                   INSERT INTO refinery_schema_history VALUES
                       (1, 'a', '2024-01-15T10:00:00Z', '5789244930237819037'), (2, 'b', '2024-01-16T10:00:00Z', '15474304270666736241')";
    let windows = SECOND.replace('\n', "\r\n");
    let files = [("V1__a.sql", FIRST), ("V2__b.sql", &windows), ("V20240201120000__c.sql", THIRD)];
    let world = with_old_database(&files, &format!("{FIRST} {SECOND} {history}")).await;
    let adopt = "tenant adopt acme --database old";
    let change =
        |sign| format!("UPDATE refinery_schema_history SET checksum = checksum::numeric {sign} 1 WHERE version = 2");
    world.postgres.execute("old", &change('+')).await;
    world.run(adopt).await.refused(&["version 2", "another text"]);
    world.postgres.execute("old", &change('-')).await;

    let adopted = world.run(adopt).await.ok();
    assert!(adopted.stderr.contains("must no longer run refinery"), "{adopted:?}");
    assert_eq!((&adopted.json()["version"], world.json("drift").await), (&json!("2"), json!([])));
    assert_eq!(world.migrate("").await.ok().counts(), (1, 0));
    assert_eq!(world.sql("acme", "SELECT min(applied_on) FROM refinery_schema_history").await, "2024-01-15T10:00:00Z");
}
