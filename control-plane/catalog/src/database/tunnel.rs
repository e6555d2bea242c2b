//! A loopback proxy that connects sqlx through our own connection code, for URL options that sqlx does not support.
//!
//! sqlx takes no stream from outside. So it connects to a port of this process on loopback, and gives a random key as
//! its user's name. Each such connection is logged in to the catalog's primary, and from then on its bytes are copied.

use std::{io, net::Ipv4Addr, sync::Arc, time::Duration};

use anyhow::Context;
use aws_lc_rs::constant_time::verify_slices_are_equal;
use parking_lot::Mutex;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use tenantry_tenant_schema::{Error, Login, Secret};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional},
    net::{TcpListener, TcpStream},
    sync::watch,
    time::{sleep, timeout},
};

/// PostgreSQL's own limit.
const MAX_STARTUP_BYTES: u32 = 10_000;
const STARTUP_TIMEOUT: Duration = Duration::from_secs(10);

struct Tunnel {
    login: Login,
    key: Secret,
    /// Where the latest connection has gone.
    primary: watch::Sender<String>,
    /// The last connection error, kept so that it is logged once. The pool retries without logging.
    failure: Mutex<Option<String>>,
}

/// Starts the proxy, which runs for the life of the process. Returns `options`, pointed at it.
pub(super) async fn open(login: Login, options: PgConnectOptions) -> anyhow::Result<PgConnectOptions> {
    let local = Ipv4Addr::LOCALHOST;
    let listener = TcpListener::bind((local, 0)).await.context("cannot listen on 127.0.0.1, for the catalog")?;
    let tunnel = Arc::new(Tunnel { login, key: Secret::generate(), primary: Default::default(), failure: None.into() });
    let options = options.host(&local.to_string()).hostaddr(local).port(listener.local_addr()?.port());
    let options = options.ssl_mode(PgSslMode::Disable).username(tunnel.key.expose()).password("");
    tokio::spawn(async move {
        loop {
            match listener.accept().await {
                Ok((client, _)) => drop(tokio::spawn(tunnel.clone().carry(client))),
                // Such as when the process has no file descriptor left.
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    });
    Ok(options)
}

impl Tunnel {
    async fn carry(self: Arc<Self>, mut client: TcpStream) -> io::Result<()> {
        client.set_nodelay(true)?;
        let startup = timeout(STARTUP_TIMEOUT, read_startup(&mut client)).await??;
        let words: Vec<&str> = startup.split('\0').collect();
        let mut parameters: Vec<_> = words.as_chunks().0.iter().map(|[name, value]| (*name, *value)).collect();
        let is_key = |text: &str| verify_slices_are_equal(text.as_bytes(), self.key.expose().as_bytes()).is_ok();
        if !parameters.iter().any(|(name, value)| *name == "user" && is_key(value)) {
            return Ok(());
        }
        parameters.retain(|(name, _)| !matches!(*name, "" | "user" | "database"));

        let (mut server, address) = match self.login.open_stream(&parameters).await {
            Ok(opened) => opened,
            Err(error) => {
                let cause = error.to_string();
                if self.failure.lock().replace(cause.clone()).as_ref() != Some(&cause) {
                    tracing::warn!(cause, "cannot connect to the catalog");
                }
                return client.write_all(&error_message(&error)).await;
            }
        };
        *self.failure.lock() = None;
        self.primary.send_replace(address.clone());
        let mut primary = self.primary.subscribe();
        tokio::select! {
            copied = copy_bidirectional(&mut client, &mut server) => copied.map(drop),
            // A host that has vanished would keep a query waiting for many minutes.
            _ = primary.wait_for(|primary| *primary != address) => Ok(()),
        }
    }
}

/// The names and values of a startup message, each ended by a NUL.
async fn read_startup(client: &mut TcpStream) -> io::Result<String> {
    let length = client.read_u32().await?;
    let _version = client.read_u32().await?;
    let mut text = String::new();
    client.take(length.min(MAX_STARTUP_BYTES).saturating_sub(8).into()).read_to_string(&mut text).await?;
    Ok(text)
}

/// An `ErrorResponse`.
fn error_message(error: &Error) -> Vec<u8> {
    // After "cannot connect now", sqlx's pool tries again, as it does when it finds a port closed.
    let code = error.code().map_or(if error.is_transient() { "57P03" } else { "08001" }, |code| code.code());
    let fields = format!("SFATAL\0VFATAL\0C{code}\0M{}\0\0", error.to_string().replace('\0', ""));
    [b"E", &(fields.len() as u32 + 4).to_be_bytes()[..], fields.as_bytes()].concat()
}
