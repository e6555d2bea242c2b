//! Eight clients do random things on two connections for each tenant, and each checks that it sees only its own.

use futures_util::future::join_all;

use super::*;

const SLY: &str = "
    CREATE VIEW sly AS SELECT set_config('app.sly', current_setting('app.me'), false);
    CREATE FUNCTION mark(text) RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.mark', $1, false) $$;";

struct Actor<'a> {
    stage: &'a Stage,
    client: Raw,
    /// Changes with each connection.
    name: String,
    random: u64,
    mark: String,
    zone: &'static str,
}

impl<'a> Actor<'a> {
    async fn connect(stage: &'a Stage, random: u64) -> Self {
        let name = format!("c{random:x}");
        let mut client = stage.client("_fleet").await;
        let prepare = format!(
            "P mine SELECT '{name}', body FROM notes WHERE id = 1 | P shared SELECT current_setting('app.mark', true) | \
             P choose SELECT set_config('tenantry.tenant', $1, true) | S"
        );
        client.run(&prepare).await;
        Self { stage, client, name, random, mark: String::new(), zone: "" }
    }

    fn below(&mut self, bound: u64) -> u64 {
        self.random = self.random.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (self.random >> 33) % bound
    }

    async fn expect(&mut self, sql: &str, expected: &str) {
        assert_eq!(self.client.sql(sql).await, expected, "{}: {sql}", self.name);
    }

    async fn check(&mut self, slug: &str) {
        let sql = format!(
            "SELECT string_agg(body, ''), current_setting('app.mark', true), nullif(current_setting('timezone'), '{}'), \
             coalesce(current_setting('app.sly', true), '') IN ('', '{}'), to_regclass('pg_temp.secret'), \
             (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()) FROM notes",
            if self.zone.is_empty() { "UTC" } else { self.zone },
            self.name
        );
        self.expect(&sql, &format!("{slug},{},,t,,0", self.mark)).await;
    }

    async fn take_turn(&mut self) {
        let slug = ["acme", "globex"][self.below(2) as usize];
        let name = self.name.clone();
        // Half of the turns choose for the session, and run each statement as a transaction of its own.
        let in_block = self.below(2) == 0;
        let choose = if in_block {
            format!("Q BEGIN | B - choose {slug} | E - | S")
        } else {
            format!("Q SET tenantry.tenant = {slug}")
        };
        assert!(!self.client.run(&choose).await.contains("E:"));
        self.check(slug).await;
        let mark = format!("{name}-{}", self.below(1000));
        let before = (self.mark.clone(), self.zone);
        let action = self.below(12);
        if action < 3 {
            self.mark.clone_from(&mark);
        }
        match action {
            0 => self.expect(&format!("SET app.mark = '{mark}'"), "").await,
            1 => self.expect(&format!("SELECT mark('{mark}')"), &mark).await,
            2 => assert!(
                self.client
                    .run(&format!("P - SELECT set_config($1, $2, false) | B - - app.mark {mark} | E - | S"))
                    .await
                    .contains(&mark)
            ),
            3 => {
                self.zone = ["Asia/Tokyo", "CET", ""][self.below(3) as usize];
                let zone = if self.zone.is_empty() { "DEFAULT".into() } else { format!("'{}'", self.zone) };
                self.expect(&format!("SET TIME ZONE {zone}"), "").await;
            }
            4 => {
                self.expect(
                    &format!("SELECT set_config('app.me', '{name}', true), (TABLE sly)"),
                    &format!("{name},{name}"),
                )
                .await
            }
            5 | 6 => {
                let answer = self.client.run("B - mine | E - | B - shared | E - | S").await;
                assert!(
                    answer.starts_with(&format!("2 D:{name},{slug} C:SELECT_1 2 D:{} ", self.mark)),
                    "{name}: {answer}"
                );
            }
            7 => {
                let script = format!(
                    "P - SET app.mark = '{mark}' | B - - | E - | B - missing | P late SELECT | S | B - late | S"
                );
                assert!(self.client.run(&script).await.contains("E:26000"));
                return self.expect("ROLLBACK", "").await;
            }
            8 => {
                // It may come before the statement, during it or after it.
                self.client.send("Q SELECT pg_sleep(0.02)").await;
                tokio::time::sleep(std::time::Duration::from_millis(self.below(30))).await;
                self.client.cancel_at(&self.stage.server.sql_address).await;
                self.client.until(b'Z').await;
                return self.expect("ROLLBACK", "").await;
            }
            9 => {
                let hold = format!(
                    "CREATE TEMP TABLE secret AS SELECT '{name}'; SELECT pg_advisory_lock({})",
                    self.random >> 1
                );
                self.expect(&hold, "").await;
                self.expect("TABLE secret", &name).await;
                self.expect("DROP TABLE secret; SELECT pg_advisory_unlock_all()", "").await;
            }
            _ => {
                let dirty = format!(
                    "SET app.mark = '{mark}'; CREATE TEMP TABLE secret (); SELECT pg_advisory_lock({})",
                    self.random >> 1
                );
                let last = [
                    format!("Q {dirty}"),
                    format!("Q BEGIN; {dirty}; INSERT INTO notes (body) VALUES ('{name}')"),
                    format!("P - INSERT INTO notes (body) VALUES ('{name}') | B - - | E - | H"),
                    format!("Q COPY notes (body) FROM STDIN | d {name}\n"),
                    "Q SELECT generate_series(1, 300000)".into(),
                ];
                let last = &last[self.below(5) as usize];
                self.client.send(last).await;
                tokio::time::sleep(std::time::Duration::from_millis(self.below(20))).await;
                return *self = Self::connect(self.stage, self.random).await;
            }
        }
        self.check(slug).await;
        if in_block && self.below(3) == 0 {
            self.expect("ROLLBACK", "").await;
            (self.mark, self.zone) = before;
        } else if in_block {
            self.expect("COMMIT", "").await;
        }
    }
}

on_both_versions!(no_row_setting_or_statement_crosses_to_another_client);
async fn no_row_setting_or_statement_crosses_to_another_client(setup: Setup) {
    let seed: u64 = std::env::var("GATEWAY_SEED").map_or(1, |seed| seed.parse().unwrap());
    let setup = setup.with("TENANTRY_CONNECTION_LIMIT", "4").with("TENANTRY_CONNECTION_WAIT", "1m");
    let stage = Stage::start(setup.postgres("timezone=UTC"), SLY).await;
    let act = async |number| {
        let mut actor = Actor::connect(&stage, seed * 1000 + number).await;
        for _ in 0..120 {
            actor.take_turn().await;
        }
    };
    join_all((0..8).map(act)).await;
    assert!(!stage.server.log().contains("panicked"));
}
