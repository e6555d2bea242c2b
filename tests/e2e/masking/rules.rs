//! What each rule gives, and which column it is applied to.

use super::*;

const TABLES: &str = "
    CREATE TABLE customers (id serial PRIMARY KEY, email text UNIQUE NOT NULL, name text, note text, phone text, plan text);
    CREATE TABLE orders (id serial PRIMARY KEY, customer text NOT NULL REFERENCES customers (email));
    COMMENT ON COLUMN customers.email IS '@mask email';
    COMMENT ON COLUMN customers.name IS '@mask name';
    COMMENT ON COLUMN customers.note IS '@mask text';
    COMMENT ON COLUMN customers.phone IS '@mask null';
    COMMENT ON COLUMN customers.plan IS '@mask keep';";

const ROWS: &str = "
    INSERT INTO customers (email, name, note, phone, plan)
    SELECT 'private' || n || '@acme.test', 'Private ' || n, 'private note', 'private', 'gold' FROM generate_series(1, 50) AS n;
    INSERT INTO customers (email) VALUES ('private@acme.test');
    INSERT INTO orders (id, customer) SELECT id, email FROM customers;";

/// Names that are easy to mistake for one another, for `COPY`'s own words or for those of `TABLES`.
const LOOKALIKES: &str = r#"
    CREATE SCHEMA "Old";
    CREATE TABLE "Old".customers (gone text, plan text, "Plan" text, "a"", b) FROM stdin" text, born date, tags jsonb UNIQUE);
    ALTER TABLE "Old".customers DROP gone;
    COMMENT ON COLUMN "Old".customers.plan IS '@mask text';
    COMMENT ON COLUMN "Old".customers."Plan" IS '@mask keep';
    COMMENT ON COLUMN "Old".customers."a"", b) FROM stdin" IS '@mask name';
    COMMENT ON COLUMN "Old".customers.born IS '@MASK NULL';
    COMMENT ON COLUMN "Old".customers.tags IS '@mask text';
    INSERT INTO "Old".customers SELECT 'private', 'gold', 'private', '1970-01-02', jsonb_build_array('private', n) FROM generate_series(1, 2) AS n;"#;

#[tokio::test]
async fn each_rule_masks_its_own_column_and_nulls_stay() {
    let world = Setup::default().empty().await;
    world.write("V1__tables.sql", TABLES);
    world.migrate("").await.ok();
    world.create_both().await;
    for slug in ["acme", "globex"] {
        world.session(&format!("{slug} --owner")).await.batch_execute(ROWS).await.unwrap();
    }
    world.session("acme --owner").await.batch_execute(LOOKALIKES).await.unwrap();

    for slug in ["acme", "globex"] {
        world.json(&format!("tenant clone {slug} {slug}-copy --mask")).await;
        let session = world.session(&format!("{slug}-copy --owner")).await;
        for (sql, expected) in [
            ("SELECT count(*) FROM customers c WHERE c::text ~* 'private' OR phone IS NOT NULL", "0"),
            ("SELECT count(*) FROM customers WHERE email ~ '^[a-z]+@example[.]com$'", "51"),
            (
                "SELECT count(*) FROM customers WHERE name ~ '^[A-Z][a-z]+ [A-Z][a-z]+$' AND note <> '' AND plan = 'gold'",
                "50",
            ),
            ("SELECT id FROM customers WHERE num_nulls(name, note, plan) = 3", "51"),
            ("SELECT count(*) FROM orders o JOIN customers c ON (c.id, c.email) = (o.id, o.customer)", "51"),
            ("SELECT name FROM refinery_schema_history", "tables"),
            ("INSERT INTO customers (email) VALUES ('new@acme.test') RETURNING id", "52"),
        ] {
            assert_eq!(first_value(&session, sql).await, expected, "{slug}: {sql}");
        }
    }
    let masked =
        r#"SELECT count(*) FROM "Old".customers c WHERE c::text !~ 'private' AND "Plan" = 'gold' AND born IS NULL"#;
    assert_eq!(world.sql("acme-copy --owner", masked).await, "2");
    for format in ["sql", "csv"] {
        world.json(&format!("tenant export acme --mask --format {format} -o {format}")).await;
        assert_nowhere_in(&world.home.path().join(format), &[REAL, "1970-01-02"]).await;
    }
}
