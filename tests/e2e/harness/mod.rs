//! Starts PostgreSQL and tenantry for one test, and hands out ready clients.

mod address;
mod audit;
mod chromium;
mod command;
mod events;
mod gate;
mod inbox;
mod node;
mod people;
mod postgres;
mod s3;
mod server;
mod template;
mod tools;
mod wire;
mod world;
mod writers;

use std::{
    net::{TcpListener, UdpSocket},
    sync::atomic::{AtomicU16, Ordering},
    time::{Duration, Instant},
};

pub use address::Address;
pub use chromium::{Chromium, REACHABLE};
pub use command::{Ran, binary};
pub use gate::Caught;
pub use inbox::{Inbox, verify_webhook};
pub use node::{node, npm};
pub use people::{PASSWORD, text};
pub use postgres::{Admin, Postgres, column, connect, first_value, postgres_program, refusal};
pub use s3::{Moto, S3};
pub use server::{ADMIN_TOKEN, MASTER_KEY, Server};
pub use tools::{debian_packages, debian_program, provide};
pub use wire::{Raw, at};
pub use world::{NOTES, Reply, Setup, World, files_in, fixture, http};

/// Makes a module with one test for each name, version and kind of admin.
macro_rules! on_clusters {
    ($test:ident, $($name:ident = $major:literal $admin:ident),+) => {
        mod $test {
            use crate::harness::{Admin, Setup};

            $(#[tokio::test]
            async fn $name() {
                super::$test(Setup::on($major, Admin::$admin)).await;
            })+
        }
    };
}
pub(crate) use on_clusters;

/// Runs a test on both ends of the supported versions, with both kinds of admin.
macro_rules! on_every_cluster {
    ($test:ident) => {
        crate::harness::on_clusters!(
            $test,
            postgres_15_superuser = 15 Superuser,
            postgres_15_plain_admin = 15 Plain,
            postgres_18_superuser = 18 Superuser,
            postgres_18_plain_admin = 18 Plain
        );
    };
}
pub(crate) use on_every_cluster;

/// The same, with only the plain admin.
macro_rules! on_both_versions {
    ($test:ident) => {
        crate::harness::on_clusters!($test, postgres_15 = 15 Plain, postgres_18 = 18 Plain);
    };
}
pub(crate) use on_both_versions;

/// Below the range that the system gives to outgoing connections, so it stays free while a server restarts.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let first = 20_000 + (std::process::id() % 12) as u16 * 1000;
    let mut ports = std::iter::repeat_with(|| first + NEXT.fetch_add(1, Ordering::Relaxed) % 1000);
    ports
        .find(|port| UdpSocket::bind(("127.0.0.1", *port)).is_ok() && TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}

/// Keeps [`free_port`], in any process, from handing out the port of a server that is often down.
pub fn reserve_port(port: u16) -> Option<UdpSocket> {
    UdpSocket::bind(("127.0.0.1", port)).ok()
}

/// Serves on a free port for the rest of the test, and returns the URL.
pub async fn serve(routes: axum::Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(
        axum::serve(listener, routes.into_make_service_with_connect_info::<std::net::SocketAddr>()).into_future(),
    );
    url
}

/// Waits for something that happens in the background. The limit only keeps a broken test from hanging.
pub async fn eventually(what: &str, mut has_happened: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !has_happened().await {
        assert!(Instant::now() < deadline, "never happened: {what}");
        tokio::time::sleep(Duration::from_millis(40)).await;
    }
}
