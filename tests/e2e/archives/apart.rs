//! A fleet whose catalog has a server of its own, so that its cluster can be quiet, stopped or lost.

use std::fs;

use chrono::{DateTime, Utc};
use serde_json::Value;

use super::{Archived, allow_replication};
use crate::harness::{Admin, NOTES, Postgres, S3, Setup, World, eventually, http, text};

/// With it, the slot is a lasting one.
pub const SLOT_LIMIT: &str = "max_slot_wal_keep_size=1GB";

impl Archived {
    /// As [`Self::start`], for the cluster on `postgres`, whose URL also names the `standbys`. `world.postgres` is that
    /// cluster. Also returns the catalog's server.
    pub async fn apart(postgres: Postgres, standbys: &[&Postgres], bucket: Option<&S3>) -> (Self, Postgres) {
        let (catalog, folder, home) =
            (Postgres::start(15, &[]).await, tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        catalog.execute("postgres", "CREATE DATABASE catalog OWNER plain").await;
        allow_replication(&postgres).await;
        let setup = Setup::default().with("TENANTRY_SCRATCH_DIR", folder.path().join("scratch").to_str().unwrap());
        // A trial restore would put a second server in the scratch folder.
        let setup = setup.with("TENANTRY_VERIFY_INTERVAL", "0");
        let setup = match bucket {
            Some(bucket) => setup.with_bucket(&bucket.endpoint),
            None => setup.with_store(&folder.path().join("store")),
        };
        let mut server = setup.server(home.path(), &catalog.url(Admin::Plain, "catalog"));
        server.start().await;
        let hosts: Vec<_> = [&postgres].iter().chain(standbys).map(|host| format!("127.0.0.1:{}", host.port)).collect();
        let world = World { server, postgres, http: http(), home };
        world.put_off_the_night().await;
        world.json(&format!("cluster add main postgres://plain:plain-password@{}/postgres", hosts.join(","))).await;
        world.write("V1__notes.sql", NOTES);
        world.migrate("").await.ok();
        world.create_both().await;
        world.json("cluster archive main --keep 1h").await;
        (Self { world, folder }, catalog)
    }

    /// The first and last moment of each part of the window.
    pub async fn windows(&self) -> Vec<[DateTime<Utc>; 2]> {
        let ends = |window: &Value| ["from", "to"].map(|end| text(&window[end]).parse().unwrap());
        self.archive().await["windows"].as_array().unwrap().iter().map(ends).collect()
    }

    /// Waits until the present moment is in the archive, and returns the number of the window's parts.
    pub async fn caught_up(&self) -> usize {
        let (now, mut windows) = (Utc::now(), Vec::new());
        eventually("the window reaches the present", async || {
            tokio::time::sleep(std::time::Duration::from_millis(150)).await;
            windows = self.windows().await;
            windows.last().is_some_and(|[_, end]| *end > now)
        })
        .await;
        windows.len()
    }

    /// Has one more base backup taken.
    pub async fn take_base(&self) {
        let count = async || self.archive().await["baseBackups"].as_u64();
        let before = count().await;
        self.json("cluster archive main --base-every 5s").await;
        eventually("another base backup", async || count().await > before).await;
        self.json("cluster archive main --base-every 59m").await;
    }
}

/// Ends so many segments.
pub async fn fill_segments(postgres: &Postgres, count: usize) {
    let session = postgres.superuser("postgres").await;
    for _ in 0..count {
        session
            .batch_execute("SELECT pg_logical_emit_message(false, 'test', ''); SELECT pg_switch_wal()")
            .await
            .unwrap();
    }
}

/// Since it last started.
pub fn log_of(postgres: &Postgres) -> String {
    fs::read_to_string(postgres.data_folder().with_file_name("postgres.log")).unwrap()
}
