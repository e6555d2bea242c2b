//! Which paths of the router listener go to the application at `TENANTRY_UPSTREAM`.

use std::net::{IpAddr, SocketAddr};

use anyhow::ensure;
use tenantry_proxy::{FrontDoor, PublicPaths, Upstream};
use tenantry_settings::Settings;

use crate::app::App;

/// The router's in full, so that a route which a later version adds takes nothing from an application.
const OWN_PREFIXES: [&str; 2] = ["/auth/v1", "/tls/v1"];
const DATA_API_PREFIXES: [&str; 2] = ["/rest/v1", "/live/v1"];

pub(crate) fn open(app: &App) -> anyhow::Result<Option<FrontDoor>> {
    let settings = &app.settings.front_door;
    let Some(url) = &settings.upstream else { return Ok(None) };
    ensure!(
        !is_listener(url.host_str(), url.port_or_known_default(), app.settings.router_listen),
        "TENANTRY_UPSTREAM is the router's own address; set it to where your application listens"
    );
    Ok(Some(FrontDoor {
        frontend: app.router.frontend().clone(),
        upstream: Upstream::new(url.as_str(), settings.upstream_timeout)?,
        public_paths: PublicPaths::new(settings.public_paths.clone()),
        stopping: app.stopping.clone(),
    }))
}

/// Whether a path stays with the router although none of its routes matches.
pub(crate) fn is_reserved(path: &str, settings: &Settings) -> bool {
    let prefixes = OWN_PREFIXES.iter().chain(DATA_API_PREFIXES.iter().filter(|_| settings.data_api));
    prefixes.filter_map(|prefix| path.strip_prefix(prefix)).any(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Catches the plain ways to make the router pass each request to itself for ever.
fn is_listener(host: Option<&str>, port: Option<u16>, listener: SocketAddr) -> bool {
    let host = host.unwrap_or_default().trim_matches(['[', ']']);
    let is_same = |address: IpAddr| address == listener.ip() || address.is_loopback() && listener.ip().is_unspecified();
    port == Some(listener.port()) && if host == "localhost" { "127.0.0.1" } else { host }.parse().is_ok_and(is_same)
}
