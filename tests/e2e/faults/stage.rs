//! The servers of a run. tenantry and the writers reach each of the others through a relay.

use std::{
    fs,
    net::UdpSocket,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use reqwest::{Method, RequestBuilder};
use serde_json::json;
use tokio::sync::Mutex;

use super::relay::Relay;
use crate::{harness::*, moves::LOGICAL};

/// With one second, leases lapse by themselves on a very busy machine, and no long step ever ends.
pub const LEASE: Duration = Duration::from_secs(2);
const PART_BYTES: usize = 8 << 10;
pub const CLUSTERS: [(&str, Part); 2] = [("east", Part::East), ("west", Part::West)];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Part {
    Catalog,
    East,
    West,
    Store,
}

pub struct Stage {
    /// A fault holds the lock of what it harms.
    pub servers: [Mutex<Server>; 2],
    postgres: [Arc<Mutex<Postgres>>; 3],
    relays: [Relay; 4],
    pub store: Moto,
    admin_urls: [String; 2],
    router_urls: [String; 2],
    pub sql_addresses: [String; 2],
    admin_requests: AtomicUsize,
    http: reqwest::Client,
    _ports: Vec<UdpSocket>,
    home: tempfile::TempDir,
}

fn port_of(url: &str) -> u16 {
    url::Url::parse(url).unwrap().port().unwrap()
}

impl Stage {
    pub async fn start(spares: usize) -> Self {
        // Several moves at once, and no long wait for replication to come back or for a server to stop.
        let settings = [
            LOGICAL,
            "max_worker_processes=24",
            "max_logical_replication_workers=16",
            "max_replication_slots=20",
            "max_wal_senders=20",
            "wal_retrieve_retry_interval=500ms",
            "wal_sender_timeout=10s",
        ];
        let postgres = [
            Postgres::start(15, &[]).await,
            Postgres::start(15, &settings).await,
            Postgres::start(18, &settings).await,
        ];
        let [catalog, east, west] = &postgres;
        catalog.execute("postgres", "CREATE DATABASE catalog OWNER plain").await;
        west.execute("postgres", "ALTER ROLE plain REPLICATION BYPASSRLS; GRANT pg_create_subscription TO plain").await;
        let store = Moto::with_least_part(PART_BYTES).await;
        let ports = [catalog.port, east.port, west.port, port_of(&store.endpoint)];
        let relays = ports.map(Relay::to);
        let relayed = |part: Part, url: &str| {
            let mut url = url::Url::parse(url).unwrap();
            url.set_port(Some(relays[part as usize].port)).unwrap();
            url.as_str().trim_end_matches('/').to_owned()
        };

        let setup = Setup::default()
            .with_bucket(&relayed(Part::Store, &store.endpoint))
            .with("TENANTRY_LEASE", &format!("{}s", LEASE.as_secs()))
            .with("TENANTRY_MOVE_GRACE", "3s")
            .with("TENANTRY_PART_BYTES", &PART_BYTES.to_string())
            .with("TENANTRY_SPARES", &spares.to_string());
        let (home, catalog_url) =
            (tempfile::tempdir().unwrap(), relayed(Part::Catalog, &catalog.url(Admin::Plain, "catalog")));
        let mut servers = [(); 2].map(|()| setup.server(home.path(), &catalog_url));
        let admin_urls = servers.each_ref().map(|server| server.admin_url.clone());
        let router_urls = servers.each_ref().map(|server| server.router_url.clone());
        let sql_addresses = servers.each_ref().map(|server| server.sql_address.clone());
        let sql_urls = sql_addresses.each_ref().map(|address| format!("postgres://{address}"));
        let listeners = admin_urls.iter().chain(&router_urls).chain(&sql_urls).map(|url| port_of(url));
        let _ports = listeners.chain(ports).filter_map(reserve_port).collect();
        for server in &mut servers {
            server.start().await;
        }
        let cluster_urls = [
            relayed(Part::East, &east.url(Admin::Superuser, "postgres")),
            relayed(Part::West, &west.url(Admin::Plain, "postgres")),
        ];
        let stage = Self {
            servers: servers.map(Mutex::new),
            postgres: postgres.map(|server| Arc::new(Mutex::new(server))),
            relays,
            store,
            admin_urls,
            router_urls,
            sql_addresses,
            admin_requests: AtomicUsize::new(0),
            http: http(),
            _ports,
            home,
        };
        for ((name, _), url) in CLUSTERS.iter().zip(cluster_urls) {
            let reply =
                Reply::to(stage.admin(Method::POST, "/v1/clusters").json(&json!({ "name": name, "url": url }))).await;
            assert_eq!(reply.status, 201, "{reply:?}");
        }
        stage
    }

    pub fn postgres(&self, part: Part) -> Arc<Mutex<Postgres>> {
        self.postgres[part as usize].clone()
    }

    pub fn relay(&self, part: Part) -> &Relay {
        &self.relays[part as usize]
    }

    /// Goes to each process in turn, as through a load balancer that does not know which are down.
    pub fn admin(&self, method: Method, path: &str) -> RequestBuilder {
        let url = &self.admin_urls[self.admin_requests.fetch_add(1, Ordering::Relaxed) % 2];
        self.http.request(method, format!("{url}{path}")).bearer_auth(ADMIN_TOKEN)
    }

    pub fn routed(&self, server: usize, method: Method, slug: &str, path: &str) -> RequestBuilder {
        let url = &self.router_urls[server];
        self.http.request(method, format!("{url}{path}")).header("host", format!("{slug}.example.com"))
    }

    /// Breaks tenantry on purpose, to show that the checks notice.
    pub fn switch_off(&self, guard: &str) {
        assert!(matches!(guard, "fence" | "lease"), "FAULTS_BREAK must be `fence` or `lease`");
        fs::write(self.home.path().join("failpoints"), format!("{guard}=off")).unwrap();
    }

    pub async fn save_logs(&self, folder: &Path) {
        fs::create_dir_all(folder).unwrap();
        for (at, server) in self.servers.iter().enumerate() {
            fs::write(folder.join(format!("tenantry-{at}.log")), server.lock().await.log()).unwrap();
        }
    }
}
