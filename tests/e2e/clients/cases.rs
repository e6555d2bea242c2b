//! The cases that all clients share. Each opens its own connections.

use std::{collections::HashSet, fmt::Debug};

use tokio::sync::Barrier;
use uuid::Uuid;

use super::{
    driver::{Answer, Connection, Driver, Failure},
    fleet::{Fleet, NOMAD, TENANTS, USER, Way},
};
use crate::harness::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Case {
    Query,
    Parameters,
    Prepared,
    PreparedAcrossMigration,
    Transactions,
    ErrorAndRecovery,
    Batch,
    CopyInAndOut,
    Cancel,
    StartupOptions,
    Set,
    SetConfig,
    AdvisoryLock,
    Listen,
    Enums,
    SharedConnections,
    EnumsAcrossMove,
    SwitchTenants,
    UserToken,
    NoTenant,
    TenantChangeRefused,
    EnumsAcrossTenants,
    EnumsAsTextAcrossTenants,
}

use Case::*;

impl Case {
    pub fn all_for(way: Way, slug: &str) -> Vec<Self> {
        let anywhere = [
            Query,
            Parameters,
            Prepared,
            PreparedAcrossMigration,
            Transactions,
            ErrorAndRecovery,
            Batch,
            CopyInAndOut,
            Cancel,
            StartupOptions,
            Set,
            SetConfig,
            AdvisoryLock,
            Listen,
            Enums,
        ];
        let more: &[Self] = match way {
            Way::Direct => &[],
            // A move is slow, and its tenant is not `slug`.
            Way::TenantUrl if slug == TENANTS[0] => &[SharedConnections, EnumsAcrossMove],
            Way::TenantUrl | Way::ServiceToken => &[SharedConnections],
            Way::Fleet => &[
                SharedConnections,
                SwitchTenants,
                UserToken,
                NoTenant,
                TenantChangeRefused,
                EnumsAcrossTenants,
                EnumsAsTextAcrossTenants,
            ],
        };
        [&anywhere, more].concat()
    }

    /// It has a slow step that several clients can share.
    pub fn changes_the_fleet(self) -> bool {
        matches!(self, PreparedAcrossMigration | EnumsAcrossMove)
    }
}

pub type Outcome = Result<(), Failure>;

/// Enough for a client to meet each connection of the pool.
const TURNS: usize = 4;
const WHOSE: &str = "SELECT slug FROM whose";
const INSERT: &str = "INSERT INTO items VALUES ($1)";
const ITEMS: &str = "SELECT name FROM items ORDER BY name";
const COLOUR: &str = "SELECT current_setting('app.colour', true)";
const FEEL: &str = "INSERT INTO feelings (mood, moods) VALUES ($1, $2) RETURNING mood, moods";
const CHOOSE_TENANT: &str = "SELECT set_config('tenantry.tenant', $1, true)";

#[track_caller]
pub fn ensure(holds: bool, found: impl Debug) -> Outcome {
    let place = std::panic::Location::caller();
    if holds { Ok(()) } else { Err(Failure::Wrong(format!("{place}: {:.300}", format!("{found:?}")))) }
}

#[track_caller]
fn is(answer: Answer, expected: &str) -> Outcome {
    let found = answer?;
    ensure(found == expected, format_args!("{found:.100} in place of {expected:.100}"))
}

/// Expects an error whose SQLSTATE starts with `class`.
#[track_caller]
fn refused(answer: Answer, class: &str) -> Outcome {
    match &answer {
        Err(Failure::Unsupported) => answer.map(drop),
        Err(Failure::Error { sqlstate, .. }) => ensure(sqlstate.len() == 5 && sqlstate.starts_with(class), &answer),
        _ => ensure(false, &answer),
    }
}

/// One client, on one way in to one tenant.
pub struct Run<'a> {
    pub fleet: &'a Fleet,
    pub driver: &'a Driver,
    pub way: Way,
    pub slug: &'a str,
    pub url: &'a str,
    /// For all the clients that run the case at once.
    pub group: &'a Barrier,
    /// How the client reads the answer to [`FEEL`].
    pub enums: &'a str,
    /// It replaces its connection after an error, and so loses what `SET` has chosen.
    pub reconnects: bool,
}

impl Run<'_> {
    pub async fn case(&self, case: Case) -> Outcome {
        let outcome = match case {
            Query => self.query().await,
            Parameters => self.parameters().await,
            Prepared => self.prepared().await,
            PreparedAcrossMigration => self.prepared_across_migration().await,
            Transactions => self.transactions().await,
            ErrorAndRecovery => self.error_and_recovery().await,
            Batch => self.batch().await,
            CopyInAndOut => self.copy().await,
            Cancel => self.cancel().await,
            StartupOptions => self.startup_options().await,
            Set => self.setting("query", &["SET app.colour = 'teal'"]).await,
            SetConfig => self.setting("bind", &["SELECT set_config('app.colour', $1, false)", "teal"]).await,
            AdvisoryLock => self.advisory_lock().await,
            Listen => self.listen().await,
            Enums => self.enums().await,
            SharedConnections => self.shared_connections().await,
            EnumsAcrossMove => self.enums_across_move().await,
            SwitchTenants => self.switch_tenants().await,
            UserToken => self.user_token().await,
            NoTenant => self.no_tenant().await,
            TenantChangeRefused => self.tenant_change_refused().await,
            EnumsAcrossTenants => self.enums_across_tenants().await,
            EnumsAsTextAcrossTenants => self.enums_as_text_across_tenants().await,
        };
        self.driver.close_all().await;
        outcome
    }

    /// A connection that is in the tenant for good.
    async fn open_with(&self, options: &str) -> Result<Connection<'_>, Failure> {
        if self.way == Way::Fleet && self.reconnects {
            return self.driver.connect(self.url, format!("{options} -c tenantry.tenant={}", self.slug).trim()).await;
        }
        let connection = self.driver.connect(self.url, options).await?;
        if self.way == Way::Fleet {
            connection.query(&format!("SET tenantry.tenant = '{}'", self.slug)).await?;
        }
        Ok(connection)
    }

    async fn open(&self) -> Result<Connection<'_>, Failure> {
        self.open_with("").await
    }

    async fn open_with_no_items(&self) -> Result<Connection<'_>, Failure> {
        let connection = self.open().await?;
        connection.query("DELETE FROM items").await?;
        Ok(connection)
    }

    /// Once every client of the group is here, one of them does `change`. So none may fail before it has called this.
    async fn together(&self, change: impl Future<Output = ()>) {
        if self.group.wait().await.is_leader() {
            change.await;
        }
        self.group.wait().await;
    }

    fn other_slug(&self) -> &str {
        TENANTS[usize::from(self.slug == TENANTS[0])]
    }

    async fn query(&self) -> Outcome {
        let client = self.open().await?;
        is(client.query(WHOSE).await, self.slug)?;
        is(client.query("SELECT slug FROM whose WHERE false").await, "")?;
        let numbers: Vec<_> = (1..=20_000).map(|number| number.to_string()).collect();
        is(client.query("SELECT generate_series(1, 20000)::text").await, &numbers.join(","))
    }

    async fn parameters(&self) -> Outcome {
        let client = self.open().await?;
        for value in ["it's a \"Žluťoučký\" \\ 象; --".to_owned(), "long".repeat(30_000)] {
            let answer = client.ask("bind", &["SELECT $1::text AS value, slug FROM whose", &value]).await;
            is(answer, &format!("{value}|{}", self.slug))?;
        }
        let typed = "SELECT concat_ws(' ', $1::int + 1, encode($2::bytea, 'hex'), $3::text IS NULL)";
        is(client.ask("typed", &[typed]).await, "42 00ff t")
    }

    /// Drivers that number their statements give these two the same name.
    async fn prepared(&self) -> Outcome {
        let clients = [(self.open().await?, "upper", "AB"), (self.open().await?, "lower", "ab")];
        for turn in 0..TURNS {
            for (client, function, expected) in clients {
                let sql = format!("SELECT {function}($1::text) FROM whose");
                if turn % 2 == 0 {
                    client.begin().await?;
                }
                is(client.ask("prepared", &[&sql, "aB"]).await, expected)?;
                if turn % 2 == 0 {
                    client.commit().await?;
                }
            }
        }
        Ok(())
    }

    async fn prepared_across_migration(&self) -> Outcome {
        let named = ["SELECT name FROM shapes WHERE name = $1", "circle"];
        let starred = ["SELECT * FROM shapes WHERE name = $1", "circle"];
        let prepare = async || {
            let old = self.open().await?;
            let before = old.ask("prepared", &starred).await?;
            for _ in 0..TURNS {
                is(old.ask("prepared", &named).await, "circle")?;
                is(old.ask("prepared", &starred).await, &before)?;
            }
            Ok::<_, Failure>((old, before))
        };
        let prepared = prepare().await;
        let add_column = format!("ALTER TABLE shapes ADD COLUMN c{} text DEFAULT 'new';", Uuid::new_v4().simple());
        self.together(self.fleet.migrate(&add_column)).await;
        let (old, before) = prepared?;
        let after = format!("{before}|new");

        // A new client must not inherit the old statement's columns, not even where it could not try again.
        let new = self.open().await?;
        for _ in 0..TURNS {
            is(old.ask("prepared", &named).await, "circle")?;
            new.begin().await?;
            is(new.ask("prepared", &starred).await, &after)?;
            new.commit().await?;
        }
        // PostgreSQL refuses a statement whose columns have changed, and some drivers then prepare it again.
        match old.ask("prepared", &starred).await {
            Ok(row) => is(Ok(row), &after),
            refusal => refused(refusal, "0A000"),
        }
    }

    async fn transactions(&self) -> Outcome {
        let (client, other) = (self.open_with_no_items().await?, self.open().await?);
        client.begin().await?;
        client.ask("bind", &[INSERT, "kept"]).await?;
        client.query("SAVEPOINT here").await?;
        client.ask("bind", &[INSERT, "taken back"]).await?;
        client.query("ROLLBACK TO here").await?;
        is(other.query(ITEMS).await, "")?;
        client.commit().await?;
        client.begin().await?;
        client.ask("bind", &[INSERT, "lost"]).await?;
        is(client.query(ITEMS).await, "kept,lost")?;
        client.rollback().await?;
        is(other.query(ITEMS).await, "kept")
    }

    async fn error_and_recovery(&self) -> Outcome {
        let client = self.open_with_no_items().await?;
        refused(client.query("SELECT (1 / 0)::text").await, "22012")?;
        for _ in 0..2 {
            refused(client.ask("prepared", &["SELECT nothing FROM whose WHERE slug = $1", "x"]).await, "42703")?;
        }
        client.begin().await?;
        client.ask("prepared", &[INSERT, "twice"]).await?;
        refused(client.ask("prepared", &[INSERT, "twice"]).await, "23505")?;
        refused(client.query(WHOSE).await, "25P02")?;
        client.rollback().await?;
        client.ask("prepared", &[INSERT, "once"]).await?;
        is(client.query(ITEMS).await, "once")
    }

    async fn batch(&self) -> Outcome {
        let client = self.open_with_no_items().await?;
        let names = names(40);
        client.ask("batch", &after(INSERT, &names)).await?;
        is(client.query(ITEMS).await, &names.join(","))?;
        client.begin().await?;
        refused(client.ask("batch", &[INSERT, "before", &names[0], "after"]).await, "23505")?;
        client.rollback().await?;
        is(client.query(ITEMS).await, &names.join(","))
    }

    async fn copy(&self) -> Outcome {
        let client = self.open_with_no_items().await?;
        let names = names(5_000);
        client.ask("copy_in", &after("items", &names)).await?;
        is(client.ask("copy_out", &[ITEMS]).await, &names.join(","))?;
        is(client.query("SELECT count(*)::text FROM items").await, "5000")
    }

    async fn cancel(&self) -> Outcome {
        let (client, world) = (self.open().await?, &self.fleet.world);
        client.ask("start", &["SELECT pg_sleep(300)::text"]).await?;
        let sleepers = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND query ~ 'sleep.300'";
        eventually("the statement runs", async || world.postgres.value(sleepers).await == "1").await;
        refused(client.ask("cancel", &[]).await, "57014")?;
        eventually("the statement ends", async || world.postgres.value(sleepers).await == "0").await;
        is(client.query(WHOSE).await, self.slug)
    }

    async fn startup_options(&self) -> Outcome {
        let (client, other) = (self.open_with("-c app.colour=teal -c work_mem=5MB").await?, self.open().await?);
        for _ in 0..TURNS {
            is(client.query(COLOUR).await, "teal")?;
            is(client.query("SHOW work_mem").await, "5MB")?;
            is(other.query("SHOW work_mem").await, "4MB")?;
        }
        client.query("SET app.colour = 'red'").await?;
        client.query("RESET app.colour").await?;
        is(client.query(COLOUR).await, "teal")
    }

    async fn setting(&self, operation: &str, arguments: &[&str]) -> Outcome {
        let (client, other) = (self.open().await?, self.open().await?);
        client.ask(operation, arguments).await?;
        client.begin().await?;
        client.query("SET app.colour = 'rolled back'").await?;
        client.rollback().await?;
        for _ in 0..TURNS {
            is(client.query(COLOUR).await, "teal")?;
            is(other.query(COLOUR).await, "")?;
        }
        Ok(())
    }

    async fn advisory_lock(&self) -> Outcome {
        let (holder, other) = (self.open().await?, self.open().await?);
        let try_lock = "SELECT pg_try_advisory_xact_lock(7)::text";
        holder.query("SELECT pg_advisory_lock(7)::text").await?;
        for _ in 0..TURNS {
            is(holder.query(WHOSE).await, self.slug)?;
            is(other.query(try_lock).await, "false")?;
        }
        is(holder.query("SELECT pg_advisory_unlock(7)::text").await, "true")?;
        is(other.query(try_lock).await, "true")
    }

    async fn listen(&self) -> Outcome {
        // Some drivers listen on a connection that they open themselves, so `SET` cannot choose its tenant.
        let tenant = if self.way == Way::Fleet { format!("-c tenantry.tenant={}", self.slug) } else { String::new() };
        let (listener, other) = (self.driver.connect(self.url, &tenant).await?, self.open().await?);
        listener.ask("listen", &["news"]).await?;
        other.query("NOTIFY news, 'hello'").await?;
        is(listener.ask("notification", &[]).await, "hello")
    }

    async fn feel(&self, client: Connection<'_>) -> Outcome {
        // pgJDBC changes its ways at a statement's fifth run.
        for _ in 0..6 {
            is(client.ask("enums", &[FEEL]).await, self.enums)?;
        }
        // A statement that the driver has not seen, so that it meets the types' present ids.
        is(client.ask("enums", &[&format!("{FEEL} /* {} */", Uuid::new_v4())]).await, self.enums)
    }

    async fn enums(&self) -> Outcome {
        self.feel(self.open().await?).await
    }

    async fn shared_connections(&self) -> Outcome {
        let client = self.open().await?;
        let mut servers = HashSet::new();
        for _ in 0..200 {
            servers.insert(client.query("SELECT pg_backend_pid()::text FROM whose").await?);
            if servers.len() > 1 {
                break;
            }
        }
        ensure(servers.len() > 1, "it never had another server connection")
    }

    async fn enums_across_move(&self) -> Outcome {
        let client = self.driver.connect(&self.fleet.url(self.way, NOMAD).await, "").await.unwrap();
        self.feel(client).await.expect("before the move");
        self.together(self.fleet.move_nomad()).await;
        self.feel(client).await
    }

    async fn switch_tenants(&self) -> Outcome {
        let client = self.driver.connect(self.url, "").await?;
        for turn in 0..TURNS {
            for slug in [self.slug, self.other_slug()] {
                client.begin().await?;
                match turn % 3 {
                    0 => client.query(&format!("SET LOCAL tenantry.tenant = '{slug}'")).await?,
                    1 => client.ask("bind", &[CHOOSE_TENANT, slug]).await?,
                    _ => client.ask("prepared", &[CHOOSE_TENANT, slug]).await?,
                };
                is(client.ask("prepared", &["SELECT slug FROM whose WHERE slug <> $1", "x"]).await, slug)?;
                is(client.query("SHOW tenantry.tenant").await, slug)?;
                client.commit().await?;
            }
        }
        Ok(())
    }

    async fn user_token(&self) -> Outcome {
        let client = self.driver.connect(self.url, "").await?;
        let caller = "SELECT slug, current_setting('app.user_id', true) FROM whose";
        let token = self.fleet.world.member_token(self.slug, USER).await;
        let bound = ["SELECT set_config('tenantry.token', $1, true)", &token];
        let literal = format!("SET LOCAL tenantry.token = '{token}'");
        for (operation, arguments) in [("bind", &bound[..]), ("query", &[&literal])] {
            client.begin().await?;
            client.ask(operation, arguments).await?;
            is(client.query(caller).await, &format!("{}|{}", self.slug, self.fleet.user_id))?;
            client.commit().await?;
        }
        client.begin().await?;
        client.ask("bind", &[CHOOSE_TENANT, self.slug]).await?;
        is(client.query(caller).await, &format!("{}|", self.slug))?;
        client.commit().await?;
        client.begin().await?;
        refused(client.ask("bind", &[bound[0], &token[..token.len() - 4]]).await, "")?;
        client.rollback().await.map(drop)
    }

    async fn no_tenant(&self) -> Outcome {
        let client = self.driver.connect(self.url, "").await?;
        let prepared = ["SELECT slug FROM whose WHERE slug <> $1", "x"];
        is(client.query("SELECT typname::text FROM pg_type WHERE oid = 25").await, "text")?;
        refused(client.query(WHOSE).await, "")?;
        client.begin().await?;
        client.ask("bind", &[CHOOSE_TENANT, self.slug]).await?;
        is(client.ask("prepared", &prepared).await, self.slug)?;
        client.commit().await?;
        refused(client.ask("prepared", &prepared).await, "")?;
        client.query(&format!("SET tenantry.tenant = '{}'", self.slug)).await?;
        is(client.query(WHOSE).await, self.slug)?;
        client.query("RESET tenantry.tenant").await?;
        refused(client.query(WHOSE).await, "")
    }

    async fn tenant_change_refused(&self) -> Outcome {
        let client = self.driver.connect(self.url, "").await?;
        let literal = format!("SET LOCAL tenantry.tenant = '{}'", self.other_slug());
        for (operation, arguments) in [("bind", &[CHOOSE_TENANT, self.other_slug()][..]), ("query", &[&literal])] {
            client.begin().await?;
            client.ask("bind", &[CHOOSE_TENANT, self.slug]).await?;
            is(client.query(WHOSE).await, self.slug)?;
            refused(client.ask(operation, arguments).await, "")?;
            refused(client.query(WHOSE).await, "25P02")?;
            client.rollback().await?;
        }
        Ok(())
    }

    async fn enums_across_tenants(&self) -> Outcome {
        let client = self.driver.connect(self.url, "").await?;
        for slug in [self.slug, self.other_slug(), self.slug] {
            client.begin().await?;
            client.ask("bind", &[CHOOSE_TENANT, slug]).await?;
            self.feel(client).await?;
            client.commit().await?;
        }
        Ok(())
    }

    /// What the guide advises for drivers that fail the case above.
    async fn enums_as_text_across_tenants(&self) -> Outcome {
        let client = self.driver.connect(self.url, "").await?;
        let sql = "INSERT INTO feelings (mood, moods) VALUES ($1::text::mood, $2::text::mood[]) \
                   RETURNING mood::text, moods::text";
        for slug in [self.slug, self.other_slug(), self.slug] {
            client.begin().await?;
            client.ask("bind", &[CHOOSE_TENANT, slug]).await?;
            is(client.ask("prepared", &[sql, "glad", "{glad,sad}"]).await, "glad|{glad,sad}")?;
            client.commit().await?;
        }
        Ok(())
    }
}

/// In sorted order.
fn names(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("item{number:05}")).collect()
}

fn after<'a>(first: &'a str, rest: &'a [String]) -> Vec<&'a str> {
    std::iter::once(first).chain(rest.iter().map(String::as_str)).collect()
}
