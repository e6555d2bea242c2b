//! One connection, from its socket to the exit of its server process.

use std::{
    error::Error as _,
    io,
    ops::{Deref, DerefMut},
    time::Duration,
};

use tokio::{io::AsyncWriteExt, sync::oneshot, time::timeout};
use tokio_postgres::{
    Client, Config,
    config::{ChannelBinding, SslMode as Wire},
    tls::MakeTlsConnect,
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    Login, Server, SslMode,
    socket::{Lent, dial},
    tls,
};
use crate::{Error, explain};

/// How long a dropped session may take to finish what it sent before its statement is cancelled.
const GRACE: Duration = Duration::from_millis(100);
/// How long to wait for the server process to exit.
const EXIT_WAIT: Duration = Duration::from_secs(5);

/// An open connection. Dropping it cancels whatever it is running.
pub struct Session {
    client: Client,
    hangup: Hangup,
}

/// Ends its connection when it is dropped.
pub struct Hangup {
    _signal: oneshot::Sender<()>,
}

impl Session {
    pub fn into_parts(self) -> (Client, Hangup) {
        (self.client, self.hangup)
    }
}

impl Deref for Session {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl DerefMut for Session {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.client
    }
}

impl Login {
    /// Connects with `settings` in force from the start, above anything that the role has set for itself.
    ///
    /// `permit` is dropped only when the server process is gone, so whoever counts permits counts real connections.
    pub async fn connect(&self, settings: &[(&str, &str)], permit: impl Send + 'static) -> Result<Session, Error> {
        let mut config = Config::new();
        config.user(self.user.as_str()).password(self.password.expose()).dbname(self.database.as_str());
        // PostgreSQL splits the options at any white space.
        let escape = |value: &str| {
            "\\ \t\n\r\x0b\x0c".chars().fold(value.to_owned(), |text, sign| text.replace(sign, &format!("\\{sign}")))
        };
        let options: Vec<String> =
            settings.iter().map(|(name, value)| format!("-c {name}={}", escape(value))).collect();
        // PgBouncer refuses the parameter even when it is empty.
        if !options.is_empty() {
            config.options(options.join(" "));
        }
        if self.server.require_channel_binding {
            config.channel_binding(ChannelBinding::Require);
        }
        let server = self.server.clone();
        let (reply, replied) = oneshot::channel();
        tokio::spawn(async move {
            run(&server, config, reply).await;
            drop(permit);
        });
        replied.await.unwrap_or_else(|_| Err(unreachable(&self.server, "the process is stopping")))
    }
}

type Reply = oneshot::Sender<Result<Session, Error>>;

/// Tries the transports that the `sslmode` allows, in libpq's order.
async fn run(server: &Server, mut config: Config, reply: Reply) {
    let transports: &[Wire] = match server.ssl_mode {
        _ if server.is_unix_socket() => &[Wire::Disable],
        SslMode::Disable => &[Wire::Disable],
        SslMode::Allow => &[Wire::Disable, Wire::Require],
        SslMode::Prefer => &[Wire::Prefer, Wire::Disable],
        SslMode::Require | SslMode::VerifyCa | SslMode::VerifyFull => &[Wire::Require],
    };
    let mut reply = Some(reply);
    let mut first_error = None;
    for transport in transports {
        let Err(error) = converse(server, config.ssl_mode(*transport), &mut reply).await else { return };
        // 28000 is how pg_hba.conf turns a transport away.
        let other_may_work =
            matches!(error, Error::Tls { .. }) || error.code().is_some_and(|code| code.code() == "28000");
        first_error.get_or_insert(error);
        if !other_may_work {
            break;
        }
    }
    if let (Some(reply), Some(error)) = (reply, first_error) {
        let _ = reply.send(Err(error));
    }
}

/// Logs in, hands the session over, and drives it to its end. Fails only before the hand-over.
async fn converse(server: &Server, config: &Config, reply: &mut Option<Reply>) -> Result<(), Error> {
    let patience = Duration::from_secs(server.connect_timeout_secs);
    let silent = |_| unreachable(server, format_args!("no answer within {} s", patience.as_secs()));
    let socket = timeout(patience, dial(server)).await.map_err(silent)?.map_err(|error| unreachable(server, error))?;
    let (socket, returned) = Lent::new(socket);
    {
        let handshake = timeout(patience, config.connect_raw(socket, tls_for(server)));
        let (client, connection) = handshake.await.map_err(silent)?.map_err(|error| classify(server, error))?;
        let cancel = client.cancel_token();
        let (signal, hung_up) = oneshot::channel();
        if let Some(reply) = reply.take() {
            let _ = reply.send(Ok(Session { client, hangup: Hangup { _signal: signal } }));
        }
        let abandoned = async {
            let _ = hung_up.await;
            tokio::time::sleep(GRACE).await;
            if let Ok(Ok(socket)) = timeout(patience, dial(server)).await {
                let _ = timeout(patience, cancel.cancel_query_raw(Lent::new(socket).0, tls_for(server))).await;
            }
        };
        tokio::select! {
            ended = connection => if let Err(error) = ended {
                tracing::debug!(cause = explain(&error), "a connection ended");
            },
            () = abandoned => {}
        }
    }
    // PostgreSQL keeps the socket open until the process has given up its connection slot.
    let exit = async {
        let mut socket = returned.await.map_err(io::Error::other)?;
        socket.shutdown().await?;
        tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
    };
    let _ = timeout(EXIT_WAIT, exit).await;
    Ok(())
}

fn tls_for(server: &Server) -> <MakeRustlsConnect as MakeTlsConnect<Lent>>::TlsConnect {
    let Ok(connect) = MakeTlsConnect::<Lent>::make_tls_connect(&mut tls::connector(server), &server.host);
    connect
}

fn unreachable(server: &Server, cause: impl ToString) -> Error {
    Error::Unreachable { address: server.address(), cause: cause.to_string() }
}

fn classify(server: &Server, error: tokio_postgres::Error) -> Error {
    // The driver keeps its kinds of error private, so its words are all there is to go by.
    let words = error.to_string();
    if error.as_db_error().is_some() {
        Error::Postgres(error)
    } else if words.contains("TLS") {
        let cause = error.source().map_or(words, ToString::to_string);
        let cause = if cause.contains("UnsupportedCertVersion") {
            "its certificate is X.509 version 1; issue one with a subjectAltName".to_owned()
        } else {
            cause
        };
        Error::Tls { address: server.address(), cause }
    } else if words.contains("authentication") || words.contains("configuration") {
        Error::Refused(format!("cannot log in to PostgreSQL at {}: {}", server.address(), explain(&error)))
    } else {
        unreachable(server, explain(&error))
    }
}
