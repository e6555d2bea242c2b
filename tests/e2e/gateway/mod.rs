//! The SQL gateway, through messages that the tests write themselves. `clients.rs` has the real drivers.

mod events;
mod fleet;
mod logins;
mod mix;
mod protocol;
mod sessions;

use reqwest::Method;

use crate::harness::*;

/// The database tenant `acme` and the schema tenant `globex`, each with one note that names it.
struct Stage {
    world: World,
    token: String,
}

impl std::ops::Deref for Stage {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

impl Stage {
    async fn start(setup: Setup, more_sql: &str) -> Self {
        let world = setup.empty().await;
        world.write("V1__notes.sql", format!("{NOTES}{more_sql}"));
        world.migrate("").await.ok();
        world.create_both().await;
        for slug in ["acme", "globex"] {
            world.sql(slug, &format!("INSERT INTO notes (body) VALUES ('{slug}')")).await;
        }
        let token = text(&world.json("service-token create app --all-tenants").await["token"]);
        Self { world, token }
    }

    fn url_with(&self, token: &str, database: &str) -> String {
        format!("postgres://service:{token}@{}/{database}", self.server.sql_address)
    }

    async fn client(&self, database: &str) -> Raw {
        Raw::connect(&self.url_with(&self.token, database)).await
    }

    async fn metric(&self, series: &str) -> u32 {
        let page = self.metrics().await;
        page.lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok()).unwrap_or_default()
    }
}

/// Each tenant has one server connection, so clients that take turns are sure to share it.
fn pool_of_one(setup: Setup) -> Setup {
    setup.with("TENANTRY_CONNECTION_LIMIT", "2")
}

const FIRST_NOTE: &str = "SELECT body FROM notes ORDER BY id LIMIT 1";
