//! Clusters' archives, and restores from them to a moment.

mod apart;
mod damage;
mod failovers;
mod ledger;
mod lifecycle;
mod moments;
mod outages;
mod recovery;
mod scratch;
mod window;

use std::path::PathBuf;

use serde_json::Value;

use crate::harness::{Postgres, Setup, World, files_in};

/// A fleet whose store and scratch folder are the test's own.
pub struct Archived {
    pub world: World,
    folder: tempfile::TempDir,
}

impl Archived {
    /// With the database tenant `acme` and the schema tenant `globex`. Its admin may replicate, and the cluster `main` is
    /// not archived yet.
    pub async fn before(setup: Setup) -> Self {
        Self::with_trials(setup, "0").await
    }

    /// As [`Self::before`], with this time between trial restores.
    pub async fn with_trials(setup: Setup, interval: &str) -> Self {
        let setup = setup.with("TENANTRY_VERIFY_INTERVAL", interval);
        let folder = tempfile::tempdir().unwrap();
        let scratch = folder.path().join("scratch").display().to_string();
        let setup = setup.with_store(&folder.path().join("store")).with("TENANTRY_SCRATCH_DIR", &scratch);
        let world = setup.with_tenants().await;
        allow_replication(&world.postgres).await;
        Self { world, folder }
    }

    /// As [`Self::before`], with a limit on slots and an archive that keeps an hour.
    pub async fn start(setup: Setup) -> Self {
        let archived = Self::before(setup.postgres("max_slot_wal_keep_size=1GB")).await;
        archived.run("cluster archive main --keep 1h").await.ok();
        archived
    }

    pub fn store(&self) -> PathBuf {
        self.folder.path().join("store")
    }

    pub fn scratch(&self) -> PathBuf {
        self.folder.path().join("scratch")
    }

    /// The archive's objects under a folder of this name: `wal`, `tail` or `base`.
    pub fn objects(&self, kind: &str) -> Vec<PathBuf> {
        let all = files_in(&self.store().join("archives")).into_iter();
        all.filter(|path| path.iter().any(|part| part == kind)).collect()
    }

    /// Waits until the gauge `tenantry_archive_NAME` of `main` has this value.
    pub async fn gauge_becomes(&self, name: &str, value: i64) {
        let line = format!("tenantry_archive_{name}{{cluster=\"main\"}} {value}\n");
        crate::harness::eventually(&line, async || self.metrics().await.contains(&line)).await;
    }

    pub async fn archive(&self) -> Value {
        self.json("cluster archive main").await
    }
}

impl std::ops::Deref for Archived {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

pub async fn allow_replication(postgres: &Postgres) {
    postgres.execute("postgres", "ALTER ROLE plain REPLICATION").await;
}

pub fn now() -> String {
    chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Micros, true)
}
