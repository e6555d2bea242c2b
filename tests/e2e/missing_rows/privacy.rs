//! Who sees the values of the rows that cannot be put back, and for how long.

use super::*;

#[tokio::test]
async fn keys_are_shown_only_with_the_power_all_and_go_with_an_erasure() {
    let (world, _store) =
        start(Setup::default(), "CREATE TABLE people (email text PRIMARY KEY, seat int UNIQUE)").await;
    world.sql("globex", "INSERT INTO people VALUES ('ann@private.test', 1)").await;
    world.back_up("globex").await;
    world.sql("globex", "UPDATE people SET email = 'other'").await;
    let ran = put_back(&world, "globex").await.refused(&["1 row could not"]);
    assert_eq!(conflicts(&ran), ["people ann@private.test: another row has its value for people_seat_key"]);
    let show = format!("job show {}", text(&world.jobs("kind=restore-rows").await[0]["id"]));
    assert!(world.json(&show).await.to_string().contains("ann@"));

    let token = text(&world.json("operator add help@staff.test --power backups").await["token"]);
    for command in ["backup restore globex --missing-rows --dry-run", &show, "job list"] {
        let ran =
            Ran::of(world.command().env("TENANTRY_TOKEN", &token).args(command.split(' ')).arg("--json")).await.ok();
        assert!(ran.stdout.contains("people_seat_key") && !ran.stdout.contains("ann@"), "{ran:?}");
    }

    // PostgreSQL's own errors quote the row.
    let check = "DELETE FROM people; ALTER TABLE people ADD CONSTRAINT whole CHECK (people IS NULL)";
    world.sql("globex --owner", check).await;
    put_back(&world, "globex").await.refused(&["nothing was put back", "whole"]);
    world.write("V3__seats.sql", "ALTER TABLE people ADD CHECK (seat > 0); UPDATE people SET seat = 0");
    world.migrate("").await.ok();
    put_back(&world, "globex").await.refused(&["V3__seats.sql"]);

    world.json("tenant erase globex --yes").await;
    let jobs = first_value(&*world.postgres.superuser("catalog").await, "SELECT json_agg(jobs)::text FROM jobs").await;
    assert!(jobs.contains("people_seat_key") && !jobs.contains("ann@") && !world.server.log().contains("ann@"));
}
