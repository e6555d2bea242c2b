//! The socket under a connection.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpStream, UnixStream},
    sync::oneshot,
};

use super::Server;

/// A byte stream, with or without TLS.
pub trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Socket for T {}

pub(super) async fn dial(server: &Server) -> io::Result<Box<dyn Socket>> {
    if server.is_unix_socket() {
        return Ok(Box::new(UnixStream::connect(format!("{}/.s.PGSQL.{}", server.host, server.port)).await?));
    }
    let socket = match server.host_address {
        Some(address) => TcpStream::connect((address, server.port)).await?,
        None => TcpStream::connect((server.host.as_str(), server.port)).await?,
    };
    socket.set_nodelay(true)?;
    // Without keepalives, a server that vanishes would hold a waiting statement for ever.
    let keepalive =
        socket2::TcpKeepalive::new().with_time(Duration::from_secs(15)).with_interval(Duration::from_secs(5));
    socket2::SockRef::from(&socket).set_tcp_keepalive(&keepalive)?;
    Ok(Box::new(socket))
}

/// A socket that is sent back through a channel when the driver drops it, so that we can wait for the server to close
/// it.
pub(super) struct ReclaimableSocket(Option<(Box<dyn Socket>, SocketSender)>);

type SocketSender = oneshot::Sender<Box<dyn Socket>>;

impl ReclaimableSocket {
    pub(super) fn new(socket: Box<dyn Socket>) -> (Self, oneshot::Receiver<Box<dyn Socket>>) {
        let (sender, returned) = oneshot::channel();
        (Self(Some((socket, sender))), returned)
    }

    fn socket(&mut self) -> Pin<&mut dyn Socket> {
        Pin::new(self.0.as_mut().expect("held until dropped").0.as_mut())
    }
}

impl Drop for ReclaimableSocket {
    fn drop(&mut self) {
        if let Some((socket, sender)) = self.0.take() {
            let _ = sender.send(socket);
        }
    }
}

impl AsyncRead for ReclaimableSocket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.socket().poll_read(cx, buffer)
    }
}

impl AsyncWrite for ReclaimableSocket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.socket().poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket().poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket().poll_shutdown(cx)
    }
}

/// A stream that is logged in already, for a driver that expects to log in itself. The server's startup messages
/// (`greeting`) are replayed to the driver, and its writes are discarded until it has read them.
pub(super) struct AuthenticatedStream {
    greeting: Bytes,
    stream: Box<dyn Socket>,
}

impl AuthenticatedStream {
    pub(super) fn new(greeting: Bytes, stream: Box<dyn Socket>) -> Self {
        Self { greeting, stream }
    }

    pub(super) fn without_greeting(self) -> Box<dyn Socket> {
        self.stream
    }
}

impl AsyncRead for AuthenticatedStream {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.greeting.is_empty() {
            return Pin::new(&mut self.stream).poll_read(cx, buffer);
        }
        let length = self.greeting.len().min(buffer.remaining());
        buffer.put_slice(&self.greeting.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for AuthenticatedStream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if self.greeting.is_empty() {
            Pin::new(&mut self.stream).poll_write(cx, bytes)
        } else {
            Poll::Ready(Ok(bytes.len()))
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
