use std::net::SocketAddr;

use clap::Parser;
use tenantry_router::Tenancy;
use timber::Platform;
use tokio::signal::unix::{SignalKind, signal};

/// An example on tenantry: timber companies that trade, each with its own database
#[derive(Parser)]
struct Settings {
    /// Where to serve
    #[arg(long, env = "TIMBER_LISTEN", default_value = "127.0.0.1:3000")]
    listen: SocketAddr,
    /// tenantry's admin listener
    #[arg(long, env = "TENANTRY_URL", default_value = "http://127.0.0.1:7400")]
    admin_url: String,
    /// tenantry's router listener, where people sign in
    #[arg(long, env = "TENANTRY_ROUTER_URL", default_value = "http://127.0.0.1:7401")]
    router_url: String,
    /// The same as tenantry's
    #[arg(long, env = "TENANTRY_BASE_DOMAIN", default_value = "localhost")]
    base_domain: String,
    /// From `tenantry router-token create timber`
    #[arg(long, env = "TENANTRY_ROUTER_TOKEN", hide_env_values = true)]
    router_token: String,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let settings = Settings::parse();
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let tenancy = Tenancy::connect(&settings.admin_url, &settings.router_token).await?;
    let routes = timber::routes(&tenancy, Platform::new(&settings.router_url, &settings.base_domain)?);
    let listener = tokio::net::TcpListener::bind(settings.listen).await?;
    tracing::info!("serving on http://{}:{}", settings.base_domain, listener.local_addr()?.port());
    tokio::spawn(timber::sweep_outboxes(tenancy.clone()));

    let (mut terminate, live) = (signal(SignalKind::terminate())?, tenancy.clone());
    let stop = async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = tokio::signal::ctrl_c() => {}
        }
        live.end_subscriptions();
    };
    axum::serve(listener, routes.into_make_service_with_connect_info::<SocketAddr>())
        .with_graceful_shutdown(stop)
        .await?;
    tenancy.shutdown().await;
    Ok(())
}
