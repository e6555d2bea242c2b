//! A connection with no driver, for a caller that speaks PostgreSQL's protocol itself.

use std::{any::Any, sync::Arc, time::Duration};

use bytes::BytesMut;
use postgres_protocol::message::frontend;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::timeout,
};
use tokio_postgres::config::SslMode;

use super::{
    Login, Server,
    handshake::{Opened, secure, unreachable},
    session::EXIT_WAIT,
    socket::{ReclaimableSocket, Socket, dial},
};
use crate::Error;

/// An open connection that is ready for its first query. Dropping it ends the server process.
pub struct Wire {
    stream: Box<dyn Socket>,
    /// What the server reported at the start, as names and values.
    pub parameters: Vec<(String, String)>,
    pub backend: Arc<Backend>,
    /// A statement may be running, or a message be half sent. Dropping the connection then cancels first.
    pub is_busy: bool,
    permit: Option<Box<dyn Any + Send>>,
}

/// The server process of a connection.
pub struct Backend {
    server: Server,
    encrypted: bool,
    pub pid: i32,
    secret: i32,
}

impl Backend {
    pub(super) fn of(opened: &Opened) -> Self {
        let (pid, secret) = opened.key;
        Self { server: opened.server.clone(), encrypted: opened.encrypted, pid, secret }
    }

    /// Cancels its statement. After `Ok`, the process has been signalled, so no later statement can be hit.
    pub async fn cancel(&self) -> Result<(), Error> {
        let server = &self.server;
        let lost = |error| unreachable(server, error);
        let cancel = async {
            let socket = ReclaimableSocket::new(dial(server).await.map_err(lost)?).0;
            let mode = if self.encrypted { SslMode::Require } else { SslMode::Disable };
            let mut stream = secure(socket, mode, server).await?.stream;
            let mut request = BytesMut::new();
            frontend::cancel_request(self.pid, self.secret, &mut request);
            stream.write_all(&request).await.map_err(lost)?;
            stream.flush().await.map_err(lost)?;
            // PostgreSQL answers nothing, and closes the socket once it has sent the signal.
            let _ = stream.read_u8().await;
            Ok(())
        };
        let limit = Duration::from_secs(server.connect_timeout_secs);
        timeout(limit, cancel).await.map_err(|_| unreachable(server, "no answer to a cancel request"))?
    }
}

impl Wire {
    pub fn stream(&mut self) -> &mut dyn Socket {
        &mut *self.stream
    }
}

impl Login {
    /// As [`Self::connect`], with no driver.
    pub async fn connect_wire(&self, settings: &[(&str, &str)], permit: impl Send + 'static) -> Result<Wire, Error> {
        let opening = self.open(settings);
        // In a task, so that the permit outlives a login that the caller stops waiting for.
        let wire = tokio::spawn(async move {
            let opened = opening.await?;
            let backend = Arc::new(Backend::of(&opened));
            let stream = opened.stream.without_greeting();
            Ok(Wire { stream, parameters: opened.parameters, backend, is_busy: false, permit: Some(Box::new(permit)) })
        });
        wire.await.unwrap_or_else(|_| Err(unreachable(&self.server, "the process is stopping")))
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let mut stream = std::mem::replace(&mut self.stream, Box::new(tokio::io::empty()));
        let running = self.is_busy.then(|| self.backend.clone());
        let permit = self.permit.take();
        // PostgreSQL keeps the socket open until the process has given up its connection slot.
        let exit = async move {
            if running.is_none() {
                stream.write_all(b"X\0\0\0\x04").await?;
            }
            stream.shutdown().await?;
            if let Some(backend) = running {
                let _ = backend.cancel().await;
            }
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        runtime.spawn(async move {
            let _ = timeout(EXIT_WAIT, exit).await;
            drop(permit);
        });
    }
}
