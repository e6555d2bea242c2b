//! Starts PostgreSQL and tenantry for one test, and hands out ready clients.

mod command;
mod postgres;
mod s3;
mod server;
mod tools;
mod world;

use std::{
    net::TcpListener,
    sync::atomic::{AtomicU16, Ordering},
    time::{Duration, Instant},
};

pub use command::{Ran, binary};
pub use postgres::{Admin, Postgres, connect, first_value, refusal};
pub use s3::{Moto, S3};
pub use server::{MASTER_KEY, Server};
pub use tools::debian_program;
pub use world::{Reply, Setup, World, files_in, fixture};

/// Runs a test on both ends of the supported versions, with both kinds of admin.
macro_rules! on_every_cluster {
    ($test:ident) => {
        mod $test {
            use crate::harness::{Admin, Setup};

            #[tokio::test]
            async fn postgres_15_superuser() {
                super::$test(Setup::on(15, Admin::Superuser)).await;
            }

            #[tokio::test]
            async fn postgres_15_plain_admin() {
                super::$test(Setup::on(15, Admin::Plain)).await;
            }

            #[tokio::test]
            async fn postgres_18_superuser() {
                super::$test(Setup::on(18, Admin::Superuser)).await;
            }

            #[tokio::test]
            async fn postgres_18_plain_admin() {
                super::$test(Setup::on(18, Admin::Plain)).await;
            }
        }
    };
}
pub(crate) use on_every_cluster;

/// Below the range that the system gives to outgoing connections, so it stays free while a server restarts.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let first = 20_000 + (std::process::id() % 12) as u16 * 1000;
    let mut ports = std::iter::repeat_with(|| first + NEXT.fetch_add(1, Ordering::Relaxed) % 1000);
    ports.find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

/// Waits for something that happens in the background. The limit only keeps a broken test from hanging.
pub async fn eventually(what: &str, mut has_happened: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !has_happened().await {
        assert!(Instant::now() < deadline, "never happened: {what}");
        tokio::time::sleep(Duration::from_millis(40)).await;
    }
}
