//! The tenants that the clients use, and the ways in to them.

use std::{
    fs,
    sync::atomic::{AtomicUsize, Ordering},
};

use futures_util::future::select_all;

use super::languages::source;
use crate::harness::*;

/// The server connections that the gateway has for each login: half of the connection limit.
const POOL: usize = 3;
/// A database tenant and a schema tenant.
pub const TENANTS: [&str; 2] = ["acme", "globex"];
/// The tenant that moves.
pub const NOMAD: &str = "nomad";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    /// To PostgreSQL itself, which shows that a case asks for no more than PostgreSQL does.
    Direct,
    TenantUrl,
    ServiceToken,
    Fleet,
}

pub struct Fleet {
    pub world: World,
    /// A member of both [`TENANTS`].
    pub user_id: String,
    service_token: String,
    migrations: AtomicUsize,
}

pub const USER: &str = "ann@example.com";

impl Fleet {
    pub async fn start(setup: Setup) -> Self {
        let world = setup.with("TENANTRY_CONNECTION_LIMIT", &(POOL * 2).to_string()).start().await;
        tokio::join!(world.create_both(), world.create(NOMAD, "database"));
        // After the tenants exist, or copies of one template would share their types' ids.
        world.write("V2__clients.sql", fs::read(source("schema.sql")).unwrap());
        world.migrate("").await.ok();
        let user_id = world.user(USER).await;
        for slug in TENANTS {
            world.sql(slug, &format!("INSERT INTO whose VALUES ('{slug}')")).await;
            world.json(&format!("member set {slug} {USER}")).await;
        }
        let service_token = text(&world.json("service-token create clients --all-tenants").await["token"]);
        Self { world, user_id, service_token, migrations: AtomicUsize::new(2) }
    }

    pub async fn url(&self, way: Way, slug: &str) -> String {
        let service =
            |name| format!("postgres://service:{}@{}/{name}", self.service_token, self.world.server.sql_address);
        match way {
            Way::Direct => self.world.url(slug).await,
            Way::TenantUrl => self.world.url(&format!("{slug} --gateway")).await,
            Way::ServiceToken => service(slug),
            Way::Fleet => service("_fleet"),
        }
    }

    pub async fn migrate(&self, sql: &str) {
        let version = self.migrations.fetch_add(1, Ordering::Relaxed) + 1;
        self.world.write(&format!("V{version}__change.sql"), sql);
        self.world.migrate("").await.ok();
    }

    /// Into the other isolation, which needs no second cluster.
    pub async fn move_nomad(&self) {
        let now = self.world.json(&format!("tenant show {NOMAD}")).await;
        let isolation = if now["isolation"] == "schema" { "database" } else { "schema" };
        self.world.json(&format!("tenant move {NOMAD} --to main --isolation {isolation} --offline")).await;
    }

    /// Does `work` while other clients keep the tenant's whole pool busy, so that a server connection changes hands
    /// after each transaction. They check that nothing of `work` reaches them.
    pub async fn among_neighbours<T>(&self, slug: &str, work: impl Future<Output = T>) -> T {
        let url = self.url(Way::ServiceToken, slug).await;
        let neighbour = async |number: usize| {
            let session = connect(&url).await.unwrap();
            let colour = if number == 0 { "" } else { "grey" };
            if number > 0 {
                session.batch_execute("SET app.colour = 'grey'").await.unwrap();
            }
            let sees = "SELECT concat(slug, '/', current_setting('app.colour', true), '/',
                               current_setting('app.user_id', true))
                        FROM whose, pg_sleep(0.015)";
            loop {
                assert_eq!(first_value(&session, sees).await, format!("{slug}/{colour}/"), "a neighbour's view");
            }
        };
        tokio::select! {
            done = work => done,
            _ = select_all((0..POOL).map(|number| Box::pin(neighbour(number)))) => unreachable!(),
        }
    }
}
