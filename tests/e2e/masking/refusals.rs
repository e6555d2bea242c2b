//! What stops a masked copy.

use super::*;

#[tokio::test]
async fn every_column_without_a_rule_is_named_with_a_statement_that_gives_it_one() {
    let world = without_rules(Setup::default()).await;
    let ran = world.run("tenant clone globex copy --mask").await.refused(&[
        "- people.\"Full name\" (text) has no rule",
        "- people.home (address) has no rule",
        "COMMENT ON COLUMN people.email IS '@mask email';",
        "COMMENT ON COLUMN people.bio IS 'In their own words. @mask text';",
        "COMMENT ON COLUMN people.shelf IS '@mask null';",
    ]);
    let named: Vec<_> = ran.stderr.lines().filter_map(|line| line.strip_prefix("- ")?.split_once(" (")).collect();
    let rules = read_fixture("V2__rules.sql");
    assert!(named.iter().all(|(column, _)| rules.contains(&format!(" {column} IS"))), "{named:?}");
    assert_eq!(named.len(), rules.lines().count() - 1, "all but the date: {named:?}");
    assert!(world.jobs("kind=restore-tenant").await.is_empty());
    for format in ["sql", "csv"] {
        world.run(&format!("tenant export acme --mask --format {format}")).await.refused(&["people.bio", "logins.who"]);
        assert!(!world.home.path().join("acme-export").exists());
    }

    let statements: Vec<_> = ran.stderr.lines().filter(|line| line.starts_with("COMMENT ON")).collect();
    // The domain takes only addresses.
    world.write("V2__rules.sql", statements.join("\n") + "COMMENT ON COLUMN people.mailbox IS '@mask email';");
    world.migrate("").await.ok();
    world.json("tenant clone globex copy --mask").await;
    assert_eq!(world.sql("copy", "SELECT count(*) FROM people p WHERE p::text !~* 'private'").await, "251");

    // The rules that count are those of the copy's own snapshot.
    world.failpoints("restore-tenant/copy=hold");
    let change = async {
        world.job_at("restore-tenant", "copy").await;
        world.sql("acme --owner", "ALTER TABLE people ADD COLUMN phone text DEFAULT 'private'").await;
        world.failpoints("");
    };
    tokio::join!(world.run("tenant clone acme late --mask"), change).0.refused(&["people.phone (text) has no rule"]);
    world.run("tenant show late").await.refused(&["late"]);
}

on_both_versions!(a_rule_that_cannot_be_followed_is_refused_by_name);
async fn a_rule_that_cannot_be_followed_is_refused_by_name(setup: Setup) {
    let tables = "CREATE DOMAIN label AS text NOT NULL;
        CREATE TABLE a (typo text, two text, required text NOT NULL, label label, age int, tiny varchar(9), lists jsonb[],
                        email text UNIQUE, kept text, loud text GENERATED ALWAYS AS (upper(kept)) STORED,
                        low text GENERATED ALWAYS AS (lower(email)) STORED UNIQUE, gone int UNIQUE);
        CREATE TABLE b (email text REFERENCES a (email), low text REFERENCES a (low), gone int NOT NULL REFERENCES a (gone),
                        dropped text REFERENCES a (email));
        CREATE TABLE c (region text, note text) PARTITION BY LIST (lower(region));
        CREATE TABLE c_north PARTITION OF c FOR VALUES IN ('north');
        CREATE TABLE d (x text PRIMARY KEY, y text UNIQUE REFERENCES d (x), FOREIGN KEY (x) REFERENCES d (y));
        CREATE TABLE pay (salary int, bonus int, total int GENERATED ALWAYS AS (salary + coalesce(bonus, 0)) STORED);
        CREATE TABLE tenantry_lookalike (x text);";
    let rules = "a.typo emial,a.two keep @mask text,a.required null,a.label null,a.age email,a.tiny email,a.lists text,a.email email,\
                 a.kept keep,a.loud text,a.gone null,b.email keep,b.dropped null,c.region text,c.note text,c_north.note keep,notes.body keep,\
                 pay.bonus null,pay.total null";
    let comment = |(column, rule)| format!("COMMENT ON COLUMN {column} IS '@mask {rule}';");
    let comments: String = rules.split(',').filter_map(|rule| rule.split_once(' ')).map(comment).collect();
    let world = setup.start().await;
    world.create("acme", "schema").await;
    world.session("acme --owner").await.batch_execute(&format!("{tables} {comments}")).await.unwrap();
    let ran = world.run("tenant clone acme copy --mask").await.refused(&[]);
    assert_eq!(
        ran.stderr.lines().filter_map(|line| line.strip_prefix("- ")).collect::<Vec<_>>(),
        [
            "a.typo has the unknown rule `@mask emial`",
            "a.two has two rules, `@mask keep` and `@mask text`",
            "a.required cannot have `@mask null`: it is NOT NULL",
            "a.label cannot have `@mask null`: it is NOT NULL",
            "a.age cannot have `@mask email`: its type is integer",
            "a.tiny cannot have `@mask email`: it holds fewer than 16 characters",
            "a.lists cannot have `@mask text`: its type is jsonb[]",
            "a.loud cannot have `@mask text`: it is generated from a.kept, which is kept",
            "b.email has `@mask keep`, but refers to a.email, which has `@mask email`",
            "b.low refers to a.low, and would no longer match it, since one of the two is generated",
            "b.gone follows a.gone, but cannot have `@mask null`: it is NOT NULL",
            "c.region cannot have `@mask text`: the partitions' bounds hold its values",
            "c_north.note has `@mask keep`, but inherits from c.note, which has `@mask text`",
            "d.x (text) has no rule",
            "pay.total cannot have `@mask null`: it is generated from pay.salary, which is kept",
            "tenantry_lookalike.x (text) has no rule",
        ]
    );

    let narrow = "DROP TABLE a, b, c, d, pay, tenantry_lookalike; CREATE TABLE e (code char(1) PRIMARY KEY);
                  COMMENT ON COLUMN e.code IS '@mask text'; INSERT INTO e SELECT chr(n) FROM generate_series(48, 90) AS n";
    world.session("acme --owner").await.batch_execute(narrow).await.unwrap();
    world.run("tenant clone acme copy --mask").await.refused(&["\"e\".\"code\" cannot be masked", "widen it"]);
}
