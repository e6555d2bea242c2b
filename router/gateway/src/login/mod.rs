//! From a new socket to a client that has logged in, or to a cancel request.

mod exchange;
mod startup;

use std::{net::IpAddr, pin::pin, sync::Arc, time::Duration};

use aws_lc_rs::digest;
use exchange::Exchange;
use ipnet::IpNet;
pub(crate) use startup::Startup;
use tenantry_protocol::{GatewayUser, Grant, GrantKey};
use tenantry_tenant_schema::ScramVerifier;
use tokio::{
    io::AsyncWriteExt,
    net::TcpStream,
    time::{sleep, timeout},
};

use crate::{
    access::Access,
    buffers::say_last,
    error::{Result, SqlError, Stop, shown, violation},
    message::Reader,
    registry::Signal,
    session::Admitted,
    settings::Settings,
    shared::Shared,
    sql::{TENANT_SETTING, TOKEN_SETTING},
    throttle,
};

const SERVICE_USER: &str = "service";
const FLEET_DATABASE: &str = "_fleet";

/// What stands in place of the protocol's version.
const CANCEL: u32 = 80877102;
const SSL: u32 = 80877103;
const GSS: u32 = 80877104;
/// The first byte of a TLS handshake.
const TLS_RECORD: u8 = 0x16;

/// How long a refusal takes, once an address has failed too often.
const THROTTLED_DELAY: Duration = Duration::from_millis(500);
const CANCEL_TIMEOUT: Duration = Duration::from_secs(5);

/// `None` if the connection is over: it was refused, or only brought a cancel request.
pub(crate) async fn admit(shared: &Shared, socket: TcpStream, peer: IpAddr) -> Option<Admitted> {
    let limit = shared.options.login_timeout;
    let mut first = [0];
    timeout(limit, socket.peek(&mut first)).await.ok()?.ok()?;
    let mut exchange = Exchange::new(Box::new(socket), peer);
    let error = match timeout(limit, log_in(shared, &mut exchange, first == [TLS_RECORD])).await {
        Ok(Ok(admitted)) => return Some(admitted),
        Ok(Err(Stop::Error(error) | Stop::Fatal(error))) => error,
        Ok(Err(_)) => return None,
        Err(_) => SqlError::new("57014", "the login has not finished in time").into(),
    };
    tracing::debug!(%peer, code = error.code, cause = %error.message, "refused a login at the gateway");
    error.write("FATAL", &mut exchange.output);
    say_last(&mut *exchange.socket, &exchange.output.0).await;
    None
}

async fn log_in(shared: &Shared, exchange: &mut Exchange, starts_with_tls: bool) -> Result<Admitted> {
    let Startup { user, database, mut settings, .. } = negotiate(shared, exchange, starts_with_tls).await?;
    let mut access = authenticate(shared, exchange, &user).await?;
    exchange.output.message(b'R', &[&[0; 4]]);

    let pipeline = &shared.pipeline;
    let mut home = None;
    if user != SERVICE_USER || database != FLEET_DATABASE {
        let choice = access.by_name(pipeline, &database).await?;
        access.home = Some(choice.tenant.id());
        home = Some(Arc::new(choice));
    }
    let mut choice = home.clone();
    if let Some(name) = settings.remove(TENANT_SETTING) {
        choice = Some(access.by_name(pipeline, &name).await?.into());
    }
    if let Some(token) = settings.remove(TOKEN_SETTING) {
        choice = Some(access.by_token(pipeline, &token, choice.as_deref()).await?.into());
    }
    // A reset must not drop a token that the connection was opened with, and its limits.
    let home = home.and(choice.clone());
    exchange.flush().await?;
    let client = shared.registry.add(shared.options.max_clients, access.home, access.expires()).ok_or_else(|| {
        SqlError::new("53300", "this gateway has too many clients")
            .hint("Raise TENANTRY_SQL_MAX_CLIENTS, or add a server.")
    })?;
    // A change that has arrived since the password was checked found no client to tell.
    client.signal(Signal::Recheck);
    let socket = std::mem::replace(&mut exchange.socket, Box::new(tokio::io::empty()));
    Ok(Admitted { socket, user, client, access, home, choice, settings: Settings::new(settings) })
}

/// Settles encryption and the protocol's version.
async fn negotiate(shared: &Shared, exchange: &mut Exchange, starts_with_tls: bool) -> Result<Startup> {
    let certificate = shared.options.certificate.as_deref();
    if starts_with_tls {
        exchange.start_tls(certificate.ok_or(Stop::Closed)?, true).await?;
    }
    // A client may ask for GSS and for TLS, once each.
    for _ in 0..3 {
        let packet = exchange.read_packet().await?;
        let mut reader = Reader(&packet);
        match (reader.u32().unwrap_or_default(), certificate) {
            (SSL | GSS, _) if exchange.is_encrypted => break,
            (SSL, Some(certificate)) => {
                exchange.output.0.push(b'S');
                exchange.flush().await?;
                exchange.start_tls(certificate, false).await?;
            }
            (SSL | GSS, _) => exchange.output.0.push(b'N'),
            (CANCEL, _) => {
                if let Ok(key) = reader.0.try_into().map(u64::from_be_bytes) {
                    cancel_anywhere(shared, key, exchange.peer).await;
                }
                let _ = exchange.socket.shutdown().await;
                return Err(Stop::Closed);
            }
            (version, _) if version >> 16 == 3 => {
                let startup = Startup::read(reader.0)?;
                if version & 0xffff > 0 || !startup.extensions.is_empty() {
                    let names: String = startup.extensions.iter().map(|name| format!("{name}\0")).collect();
                    let count = (startup.extensions.len() as u32).to_be_bytes();
                    exchange.output.message(b'v', &[&(3u32 << 16).to_be_bytes(), &count, names.as_bytes()]);
                }
                return Ok(startup);
            }
            _ => return Err(SqlError::new("0A000", "unsupported frontend protocol: the gateway speaks 3.0").fatal()),
        }
    }
    Err(violation("too many requests for encryption"))
}

async fn authenticate(shared: &Shared, exchange: &mut Exchange, user: &str) -> Result<Access> {
    const CLEARTEXT: u32 = 3;
    let cache = &shared.pipeline.cache;
    let peer = exchange.peer;
    let is_throttled = shared.throttle.is_over(peer, Some(user));
    // Someone else's failures at the same address do not lock out a login that is known to this process.
    let look_up = async |key: GrantKey| {
        let may_ask = !is_throttled || cache.has_granted(&key).await;
        let grant = if may_ask { cache.grant(&key).await? } else { None };
        Ok::<_, Stop>(grant.map(|grant| (key, grant)))
    };
    let granted = if user == SERVICE_USER {
        if !exchange.is_encrypted && !is_near(peer, &shared.options.trusted_proxies) {
            let error = SqlError::new(
                "28000",
                "a service token is accepted only over TLS, or from loopback or a trusted proxy",
            );
            return Err(error
                .hint("Add sslmode=require, and give the server TENANTRY_TLS_CERT and TENANTRY_TLS_KEY.")
                .fatal());
        }
        let answer = exchange.ask(CLEARTEXT, &[]).await?;
        let token = Reader(&answer).text().ok_or_else(|| violation("invalid password packet"))?;
        look_up(GrantKey::ServiceToken(digest::digest(&digest::SHA256, token).as_ref().into())).await?
    } else {
        let found = match GatewayUser::parse(user) {
            Some(user) => look_up(GrantKey::User(user)).await?,
            None => None,
        };
        let verifier = match found.as_ref().map(|(_, grant)| &**grant) {
            Some(Grant::User { password }) => ScramVerifier::of(password),
            _ => ScramVerifier::decoy(user),
        };
        let knows_password = exchange.scram(&verifier).await?;
        found.filter(|_| knows_password)
    };
    if let Some((key, grant)) = granted {
        let access = Access::new(key, grant);
        return access.check(&shared.pipeline).await.map(|()| access);
    }
    shared.throttle.count(peer, Some(user));
    if is_throttled {
        sleep(THROTTLED_DELAY).await;
        let message = format!("too many failed logins; try again in {} s", throttle::WINDOW.as_secs());
        return Err(SqlError::new("28000", message).fatal());
    }
    tracing::info!(%peer, "a login at the gateway has failed");
    let error = SqlError::new("28P01", format!("password authentication failed for user \"{}\"", shown(user)));
    let hint = "Use the URL of `tenantry tenant url SLUG --gateway`, or the user service with a service token. \
                A user's JWT is no password.";
    Err(error.hint(hint).fatal())
}

/// Whether nobody else can read what this peer sends in the clear.
fn is_near(peer: IpAddr, trusted_proxies: &[IpNet]) -> bool {
    peer.is_loopback() || trusted_proxies.iter().any(|proxies| proxies.contains(&peer))
}

/// A load balancer may have sent the request to another process than its client.
async fn cancel_anywhere(shared: &Shared, key: u64, peer: IpAddr) {
    if !cancel(shared, key).await && !shared.throttle.is_over(peer, None) {
        shared.throttle.count(peer, None);
        shared.pipeline.directory.pass_cancel_on(key).await;
    }
}

/// Waits until it is done, since a client sends its next statement as soon as its request is closed. False if the key
/// is not of this process.
pub(crate) async fn cancel(shared: &Shared, key: u64) -> bool {
    let Some(client) = shared.registry.find(key) else { return false };
    let cancelled = pin!(client.cancelled.notified());
    client.signal(Signal::Cancel);
    let _ = timeout(CANCEL_TIMEOUT, cancelled).await;
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_and_trusted_proxies_are_near() {
        let near = |peer: &str| is_near(peer.parse().unwrap(), &["10.0.0.0/8".parse().unwrap()]);
        assert_eq!(["127.0.0.1", "::1", "10.1.2.3", "192.0.2.1"].map(near), [true, true, true, false]);
    }
}
