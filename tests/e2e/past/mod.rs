//! Restores of what no backup holds: from a provider's copy of a cluster, and to a moment.

mod moments;
mod server;

use serde_json::{Value, json};

use crate::harness::*;

const BODIES: &str = "SELECT string_agg(body, ' ' ORDER BY id) FROM notes";

async fn note(world: &World, slug: &str, body: &str) {
    world.sql(slug, &format!("INSERT INTO notes (body) VALUES ('{body}')")).await;
}

/// In RFC 3339.
async fn now(world: &World) -> String {
    world.postgres.value("SELECT to_jsonb(clock_timestamp()) #>> '{}'").await
}

async fn reasons(world: &World, slug: &str) -> Vec<Value> {
    world.backups(slug).await.iter().map(|backup| backup["reason"].clone()).collect()
}
