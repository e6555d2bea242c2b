//! Logging in to one host: TLS, authentication, and the parameters that the server then reports.
//!
//! The driver gets the connection afterwards, and sees a server that asks for no password.

use std::{io, time::Duration};

use aws_lc_rs::constant_time::verify_slices_are_equal;
use bytes::{Buf, BytesMut};
use postgres_protocol::{authentication::md5_hash, message::frontend};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::oneshot,
    time::timeout,
};
use tokio_postgres::{Client, Config, Connection, NoTls, config::SslMode as Wire, tls::NoTlsStream};

use super::{
    Login, Server, SslMode,
    scram::Exchange,
    socket::{AuthenticatedStream, ReclaimableSocket, Socket, dial},
    tls,
};
use crate::{Error, explain};

/// The most that a server may send before it is ready for queries.
const MAX_GREETING_BYTES: usize = 1 << 20;
/// The message `AuthenticationOk`.
const AUTHENTICATION_OK: &[u8] = b"R\0\0\0\x08\0\0\0\0";

/// A connection that is ready for statements.
pub(super) struct Opened {
    /// Lists only the host that was connected to.
    pub server: Server,
    pub stream: AuthenticatedStream,
    pub encrypted: bool,
    /// The bare socket, once the stream is dropped.
    pub returned: oneshot::Receiver<Box<dyn Socket>>,
    /// What the server has reported, as names and values.
    pub parameters: Vec<(String, String)>,
    /// The process id and the secret of a cancel request.
    pub key: (i32, i32),
    pub standby: bool,
    /// `default_transaction_read_only` is on.
    pub read_only: bool,
}

/// Tries the transports that the `sslmode` allows, in libpq's order.
pub(super) async fn log_in(server: &Server, login: &Login, parameters: &[(&str, &str)]) -> Result<Opened, Error> {
    let (first, second) = match server.ssl_mode {
        _ if server.is_unix_socket() => (Wire::Disable, None),
        SslMode::Disable => (Wire::Disable, None),
        SslMode::Allow => (Wire::Disable, Some(Wire::Require)),
        SslMode::Prefer => (Wire::Prefer, Some(Wire::Disable)),
        SslMode::Require | SslMode::VerifyCa | SslMode::VerifyFull => (Wire::Require, None),
    };
    let attempt = async |wire| {
        let limit = Duration::from_secs(server.connect_timeout_secs);
        let timed_out = |_| unreachable(server, format_args!("no answer within {} s", limit.as_secs()));
        let socket = timeout(limit, dial(server)).await.map_err(timed_out)?;
        let socket = socket.map_err(|error| unreachable(server, error))?;
        timeout(limit, log_in_over(socket, wire, server, login, parameters)).await.map_err(timed_out)?
    };
    match (attempt(first).await, second) {
        // SQLSTATE 28000: pg_hba.conf has rejected this transport.
        (Err(error), Some(second))
            if matches!(error, Error::Tls { .. }) || error.code().is_some_and(|code| code.code() == "28000") =>
        {
            attempt(second).await.map_err(|_| error)
        }
        (result, _) => result,
    }
}

/// Starts TLS where `wire` and the server agree on it.
pub(super) async fn secure(mut socket: ReclaimableSocket, wire: Wire, server: &Server) -> Result<Handshake<'_>, Error> {
    let failed = |cause: String| Error::Tls { address: server.address(), cause };
    let mut encrypted = false;
    if wire != Wire::Disable {
        let mut request = BytesMut::new();
        frontend::ssl_request(&mut request);
        socket.write_all(&request).await.map_err(|error| unreachable(server, error))?;
        // One byte and no more, so that nothing that was sent in the clear is taken as protected.
        encrypted = socket.read_u8().await.map_err(|error| unreachable(server, error))? == b'S';
    }
    let (stream, binding): (Box<dyn Socket>, _) = match wire {
        _ if encrypted => tls::start(socket, server).await.map_err(failed)?,
        Wire::Require => return Err(failed("server does not support TLS".into())),
        _ => (Box::new(socket), None),
    };
    Ok(Handshake { server, stream, encrypted, binding, unread: BytesMut::new(), bytes_left: MAX_GREETING_BYTES })
}

async fn log_in_over(
    socket: Box<dyn Socket>,
    wire: Wire,
    server: &Server,
    login: &Login,
    parameters: &[(&str, &str)],
) -> Result<Opened, Error> {
    let (socket, returned) = ReclaimableSocket::new(socket);
    let mut handshake = secure(socket, wire, server).await?;
    let mut startup = vec![("user", login.user.as_str()), ("database", login.database.as_str())];
    startup.extend(parameters);
    handshake.send(|out| frontend::startup_message(startup, out)).await?;
    handshake.authenticate(login).await?;

    let mut greeting = BytesMut::from(AUTHENTICATION_OK);
    let mut parameters = Vec::new();
    let mut key = (0, 0);
    loop {
        let message = handshake.receive().await?;
        greeting.extend_from_slice(&message);
        match (message[0], &message[5..]) {
            (b'S', body) => {
                let mut texts = body.split(|byte| *byte == 0).map(|text| String::from_utf8_lossy(text).into_owned());
                parameters.extend(texts.next().zip(texts.next()));
            }
            (b'K', mut body) if body.len() == 8 => key = (body.get_i32(), body.get_i32()),
            (b'Z', _) => break,
            _ => {}
        }
    }
    greeting.extend_from_slice(&handshake.unread);
    let encrypted = handshake.encrypted;
    let stream = AuthenticatedStream::new(greeting.freeze(), handshake.stream);
    let is_on = |wanted: &str| parameters.iter().any(|(name, value)| name == wanted && value == "on");
    let (standby, read_only) = (is_on("in_hot_standby"), is_on("default_transaction_read_only"));
    Ok(Opened { server: server.clone(), stream, encrypted, returned, parameters, key, standby, read_only })
}

/// The messages before a connection is ready.
pub(super) struct Handshake<'a> {
    server: &'a Server,
    pub stream: Box<dyn Socket>,
    encrypted: bool,
    binding: Option<Vec<u8>>,
    unread: BytesMut,
    /// How many more bytes the server may send.
    bytes_left: usize,
}

impl Handshake<'_> {
    fn refused(&self, cause: impl std::fmt::Display) -> Error {
        Error::Refused(format!("cannot log in to PostgreSQL at {}: {cause}", self.server.address()))
    }

    async fn send(&mut self, write: impl FnOnce(&mut BytesMut) -> io::Result<()>) -> Result<(), Error> {
        let mut message = BytesMut::new();
        write(&mut message).map_err(|error| self.refused(error))?;
        self.stream.write_all(&message).await.map_err(|error| unreachable(self.server, error))?;
        self.stream.flush().await.map_err(|error| unreachable(self.server, error))
    }

    /// A whole message, with its tag and length. One that reports an error becomes that error.
    async fn receive(&mut self) -> Result<BytesMut, Error> {
        loop {
            if let [tag, a, b, c, d, ..] = self.unread[..] {
                let length = u32::from_be_bytes([a, b, c, d]) as usize;
                if !(4..self.bytes_left).contains(&length) {
                    return Err(unreachable(self.server, "what answers there does not speak its protocol"));
                }
                if self.unread.len() > length {
                    self.bytes_left -= length;
                    let message = self.unread.split_to(length + 1);
                    return if tag == b'E' { Err(reported(self.server, message).await) } else { Ok(message) };
                }
            }
            self.unread.reserve(1024);
            if self.stream.read_buf(&mut self.unread).await.map_err(|error| unreachable(self.server, error))? == 0 {
                return Err(unreachable(self.server, "connection closed"));
            }
        }
    }

    /// The kind and the content of the server's next message about authentication.
    async fn request(&mut self) -> Result<(u8, Vec<u8>), Error> {
        match &self.receive().await?[..] {
            [b'R', _, _, _, _, 0, 0, 0, kind, content @ ..] => Ok((*kind, content.to_vec())),
            _ => Err(unreachable(self.server, "unexpected message from server")),
        }
    }

    async fn expect(&mut self, kind: u8) -> Result<Vec<u8>, Error> {
        let (found, content) = self.request().await?;
        if found == kind { Ok(content) } else { Err(self.refused("it has left out a step of authentication")) }
    }

    async fn authenticate(&mut self, login: &Login) -> Result<(), Error> {
        const OK: u8 = 0;
        const CLEARTEXT: u8 = 3;
        const MD5: u8 = 5;
        const SASL: u8 = 10;
        let (kind, content) = self.request().await?;
        let offers = |name: &str| kind == SASL && content.split(|byte| *byte == 0).any(|one| one == name.as_bytes());
        let exchange = Exchange::new(self.binding.take(), offers(Exchange::BOUND));
        if self.server.require_channel_binding && exchange.mechanism != Exchange::BOUND {
            return Err(self.refused("the URL has channel_binding=require, and the server did not use channel binding"));
        }
        let password = login.password.expose().as_bytes();
        match (kind, &content[..]) {
            (OK, _) => return Ok(()),
            (CLEARTEXT, _) => self.send(|out| frontend::password_message(password, out)).await?,
            (MD5, &[a, b, c, d]) => {
                let hash = md5_hash(login.user.as_str().as_bytes(), password, [a, b, c, d]);
                self.send(|out| frontend::password_message(hash.as_bytes(), out)).await?;
            }
            _ if offers(exchange.mechanism) => self.scram(&exchange, login).await?,
            _ => return Err(self.refused("it asks for a kind of authentication other than a password")),
        }
        self.expect(OK).await.map(drop)
    }

    async fn scram(&mut self, exchange: &Exchange, login: &Login) -> Result<(), Error> {
        const CONTINUE: u8 = 11;
        const FINAL: u8 = 12;
        let opening = exchange.opening();
        self.send(|out| frontend::sasl_initial_response(exchange.mechanism, opening.as_bytes(), out)).await?;
        let challenge = self.expect(CONTINUE).await?;
        let (answer, expected) = exchange.answer(login, &challenge).map_err(|cause| self.refused(cause))?;
        self.send(|out| frontend::sasl_response(answer.as_bytes(), out)).await?;
        let last = self.expect(FINAL).await?;
        let signature = last.split(|byte| *byte == b',').next().unwrap_or_default();
        verify_slices_are_equal(signature, expected.as_bytes())
            .map_err(|_| self.refused("the server has not proved that it knows the password"))
    }
}

pub(super) async fn start_driver(
    stream: AuthenticatedStream,
) -> Result<(Client, Connection<AuthenticatedStream, NoTlsStream>), tokio_postgres::Error> {
    Config::new().user("nobody").ssl_mode(Wire::Disable).connect_raw(stream, NoTls).await
}

/// Only the driver can construct a `tokio_postgres::Error`, so the server's message is replayed to it.
async fn reported(server: &Server, message: BytesMut) -> Error {
    match start_driver(AuthenticatedStream::new(message.freeze(), Box::new(tokio::io::empty()))).await {
        Err(error) if error.as_db_error().is_some() => Error::Postgres(error),
        Err(error) => unreachable(server, explain(&error)),
        Ok(_) => unreachable(server, "unexpected message from server"),
    }
}

pub(super) fn unreachable(server: &Server, cause: impl ToString) -> Error {
    Error::Unreachable { address: server.address(), cause: cause.to_string() }
}
