//! One connection, from its socket to the exit of its server process.

use std::{
    io,
    ops::{Deref, DerefMut},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    sync::oneshot,
    time::timeout,
};
use tokio_postgres::{Client, SimpleQueryMessage};

use super::{
    Backend, Login,
    handshake::{Opened, start_driver, unreachable},
    primary,
};
use crate::{Error, explain};

/// How long a dropped session may take to finish what it sent before its statement is cancelled.
const GRACE: Duration = Duration::from_millis(100);
/// How long to wait for the server process to exit.
pub(super) const EXIT_WAIT: Duration = Duration::from_secs(5);

/// An open connection. Dropping it cancels whatever it is running.
pub struct Session {
    client: Client,
    guard: ConnectionGuard,
}

/// A guard that closes its connection when it is dropped.
pub struct ConnectionGuard {
    _signal: oneshot::Sender<()>,
}

impl Session {
    pub fn into_parts(self) -> (Client, ConnectionGuard) {
        (self.client, self.guard)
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

/// False on a standby, and where `default_transaction_read_only` is on.
pub async fn can_write(client: &Client) -> Result<bool, Error> {
    let messages = client.simple_query("SHOW transaction_read_only").await?;
    Ok(messages.iter().any(|message| matches!(message, SimpleQueryMessage::Row(row) if row.get(0) == Some("off"))))
}

impl Login {
    /// Connects with `settings` as startup options, which override the role's own settings.
    ///
    /// `permit` is dropped only when the server process is gone, so whoever counts permits counts real connections.
    pub async fn connect(&self, settings: &[(&str, &str)], permit: impl Send + 'static) -> Result<Session, Error> {
        let opening = self.open(settings);
        let (reply, replied) = oneshot::channel();
        tokio::spawn(async move {
            match opening.await {
                Ok(opened) => run_connection(opened, reply).await,
                Err(error) => drop(reply.send(Err(error))),
            }
            drop(permit);
        });
        replied.await.unwrap_or_else(|_| Err(unreachable(&self.server, "the process is stopping")))
    }

    pub(super) fn open(&self, settings: &[(&str, &str)]) -> impl Future<Output = Result<Opened, Error>> + use<> {
        // PostgreSQL splits the options at any white space.
        let escape = |value: &str| {
            "\\ \t\n\r\x0b\x0c".chars().fold(value.to_owned(), |text, sign| text.replace(sign, &format!("\\{sign}")))
        };
        let options: Vec<String> =
            settings.iter().map(|(name, value)| format!("-c {name}={}", escape(value))).collect();
        let login = self.clone();
        let options = options.join(" ");
        async move {
            let mut parameters = vec![("client_encoding", "UTF8")];
            // PgBouncer refuses the parameter even when it is empty.
            if !options.is_empty() {
                parameters.push(("options", &options));
            }
            primary::open(&login, &parameters).await
        }
    }

    /// Logs in for another driver, which reads the stream as the answer to its startup message with these
    /// `parameters`. Also returns the address of the host that was chosen.
    pub async fn open_stream(
        &self,
        parameters: &[(&str, &str)],
    ) -> Result<(impl AsyncRead + AsyncWrite + Unpin + Send + use<>, String), Error> {
        primary::open(self, parameters).await.map(|opened| (opened.stream, opened.server.address()))
    }
}

/// Sends the session to the caller, and polls the connection until it closes.
async fn run_connection(opened: Opened, reply: oneshot::Sender<Result<Session, Error>>) {
    let backend = Backend::of(&opened);
    let Opened { server, stream, returned, .. } = opened;
    {
        let (client, connection) = match start_driver(stream).await {
            Ok(started) => started,
            Err(error) => return drop(reply.send(Err(unreachable(&server, explain(&error))))),
        };
        let (signal, hung_up) = oneshot::channel();
        let _ = reply.send(Ok(Session { client, guard: ConnectionGuard { _signal: signal } }));
        let abandoned = async {
            let _ = hung_up.await;
            tokio::time::sleep(GRACE).await;
            let _ = backend.cancel().await;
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
}
