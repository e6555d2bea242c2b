//! Real PostgreSQL clients on the SQL gateway. `tests/clients/README.md` says how the parts fit.

mod cases;
mod driver;
mod fleet;
pub mod frameworks;
mod languages;
mod programs;
mod stacks;
mod with_sqlx;

use cases::{
    Case::{self, *},
    Outcome, Run,
};
use driver::{Driver, Failure};
use fleet::{Fleet, TENANTS, Way};
use futures_util::future::join_all;
use languages::{go, java, javascript, python, ruby};
use tokio::sync::Barrier;

use crate::harness::*;

const GATEWAY: [Way; 3] = [Way::TenantUrl, Way::ServiceToken, Way::Fleet];
/// For a driver that keeps each type's id for the life of its connection.
const KEEPS_TYPE_IDS: &[(Way, Case)] = &[(Way::TenantUrl, EnumsAcrossMove), (Way::Fleet, EnumsAcrossTenants)];
/// For one that also looks them up outside of any transaction, where `_fleet` has no tenant.
const LOOKS_UP_TYPES_APART: &[(Way, Case)] =
    &[(Way::TenantUrl, EnumsAcrossMove), (Way::Fleet, Enums), (Way::Fleet, EnumsAcrossTenants)];

/// A client must pass every case that is not listed here.
struct Client {
    name: &'static str,
    driver: Driver,
    /// Its API does not have the feature.
    lacks: &'static [Case],
    /// It keeps the ids of types, and must fail these, as the table in `docs/stacks.md` says.
    fails: &'static [(Way, Case)],
    enums: &'static str,
    reconnects: bool,
}

impl Client {
    fn new(name: &'static str, driver: Driver) -> Self {
        Self { name, driver, lacks: &[], fails: &[], enums: "glad|[glad sad]", reconnects: false }
    }

    fn lacks(self, lacks: &'static [Case]) -> Self {
        Self { lacks, ..self }
    }

    fn fails(self, fails: &'static [(Way, Case)]) -> Self {
        Self { fails, ..self }
    }

    /// It does not decode an array of a type that it does not know.
    fn reads_enum_arrays_as_text(self) -> Self {
        Self { enums: "glad|{glad,sad}", ..self }
    }

    fn reconnects_after_an_error(self) -> Self {
        Self { reconnects: true, ..self }
    }

    fn is_as_listed(&self, way: Way, case: Case, outcome: &Outcome) -> bool {
        let (lacks, fails) = (self.lacks.contains(&case), self.fails.contains(&(way, case)));
        match outcome {
            Ok(()) => !lacks && !fails,
            Err(Failure::Unsupported) => lacks,
            Err(_) => fails,
        }
    }
}

/// Returns the cases that did not end as listed.
async fn run_cases(fleet: &Fleet, clients: &[Client], way: Way, slug: &str) -> Vec<String> {
    let url = fleet.url(way, slug).await;
    let run = async |client: &Client, case: Case, group: &Barrier| {
        let Client { name, driver, enums, reconnects, .. } = client;
        let outcome =
            Run { fleet, driver, way, slug, url: &url, group, enums, reconnects: *reconnects }.case(case).await;
        let result = outcome.as_ref().map_or_else(Failure::to_string, |()| "passed".into());
        let report = format!("{name} by {way:?} in {slug}, {case:?}: {result}");
        println!("{report}");
        (!client.is_as_listed(way, case, &outcome)).then_some(report)
    };
    let mut surprises = Vec::new();
    for case in Case::all_for(way, slug) {
        // Without the gateway, the login has too few connections for all of them.
        let at_once = if case.changes_the_fleet() && way != Way::Direct { clients.len() } else { 1 };
        let barrier = Barrier::new(at_once);
        for group in clients.chunks(at_once) {
            let reports = join_all(group.iter().map(|client| run(client, case, &barrier))).await;
            surprises.extend(reports.into_iter().flatten());
        }
    }
    surprises
}

async fn pass_the_cases(major: u32, clients: &[Client]) {
    let fleet = Fleet::start(Setup::on(major, Admin::Plain)).await;
    // First, while the gateway holds none of the login's connections.
    let mut surprises = run_cases(&fleet, clients, Way::Direct, TENANTS[0]).await;
    for slug in TENANTS {
        for way in GATEWAY {
            surprises.extend(fleet.among_neighbours(slug, run_cases(&fleet, clients, way, slug)).await);
        }
    }
    assert!(surprises.is_empty(), "\n{}\n", surprises.join("\n"));
}

#[tokio::test]
async fn psql_psycopg_and_asyncpg_pass_the_cases() {
    let psql = Driver::program(python("drivers/with_psql.py").arg(postgres_program("psql")));
    let clients = [
        Client::new("psql", psql).reads_enum_arrays_as_text(),
        Client::new("psycopg", Driver::program(&mut python("drivers/with_psycopg.py"))).reads_enum_arrays_as_text(),
        Client::new("asyncpg", Driver::program(&mut python("drivers/with_asyncpg.py"))),
    ];
    pass_the_cases(18, &clients).await;
}

#[tokio::test]
async fn node_postgres_postgres_js_and_prisma_pass_the_cases() {
    let driver = async |file, argument| Driver::program(javascript(file).await.arg(argument));
    let clients = [
        Client::new("node-postgres", driver("drivers/with_node_postgres.js", "").await)
            .lacks(&[Batch])
            .reads_enum_arrays_as_text(),
        Client::new("node-postgres in pipeline mode", driver("drivers/with_node_postgres.js", "pipeline").await)
            .lacks(&[CopyInAndOut, Cancel])
            .reads_enum_arrays_as_text(),
        Client::new("postgres.js 4", driver("drivers/with_postgres_js.js", "postgres").await)
            .fails(LOOKS_UP_TYPES_APART),
        Client::new("postgres.js 3", driver("drivers/with_postgres_js.js", "postgres-3").await)
            .fails(LOOKS_UP_TYPES_APART)
            .lacks(&[CopyInAndOut]),
        Client::new("Prisma", driver("drivers/with_prisma.js", "").await)
            .lacks(&[CopyInAndOut, Cancel, Listen])
            .reconnects_after_an_error(),
    ];
    pass_the_cases(15, &clients).await;
}

#[tokio::test]
async fn pgjdbc_pgx_sqlx_and_active_record_pass_the_cases() {
    let clients = [
        Client::new("pgJDBC", Driver::program(&mut java("drivers/WithJdbc.java").await)).fails(KEEPS_TYPE_IDS),
        Client::new("pgx", Driver::program(&mut go("drivers/with_pgx.go").await)).reads_enum_arrays_as_text(),
        Client::new("sqlx", Driver::sqlx()).lacks(&[Batch, Cancel]).fails(KEEPS_TYPE_IDS),
        Client::new("Active Record", Driver::program(&mut ruby("drivers/with_active_record.rb").await)).lacks(&[
            Batch,
            CopyInAndOut,
            Cancel,
            Listen,
        ]),
    ];
    pass_the_cases(18, &clients).await;
}

on_both_versions!(pgbench_passes_its_cases_and_pg_dump_writes_what_it_does_without_the_gateway);
async fn pgbench_passes_its_cases_and_pg_dump_writes_what_it_does_without_the_gateway(setup: Setup) {
    let fleet = Fleet::start(setup).await;
    for slug in TENANTS {
        programs::pgbench(&fleet, Way::Direct, slug).await;
        for way in GATEWAY {
            programs::pgbench(&fleet, way, slug).await;
        }
        programs::pg_dump(&fleet, slug).await;
    }
}
