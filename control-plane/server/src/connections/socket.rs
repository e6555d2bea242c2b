//! A client's socket with a write timeout: it fails once the client has read nothing for too long.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    time::{Sleep, sleep},
};

/// State that a connection's requests share with its socket.
pub(super) struct Client {
    pub has_asked: AtomicBool,
    /// Its last answer is a stream of lines, which a person may be reading in a pager.
    pub reads_lines: AtomicBool,
    timeout: Duration,
}

impl Client {
    pub(super) fn new(timeout: Duration) -> Arc<Self> {
        Arc::new(Self { has_asked: false.into(), reads_lines: false.into(), timeout })
    }

    pub(super) fn patience(&self, reads_lines: bool) -> Duration {
        self.timeout * if reads_lines { 10 } else { 1 }
    }
}

pub(super) struct Socket {
    stream: TcpStream,
    client: Arc<Client>,
    /// Runs while a write is blocked.
    stall: Option<Pin<Box<Sleep>>>,
}

impl Socket {
    pub(super) fn new(stream: TcpStream, client: Arc<Client>) -> Self {
        let _ = stream.set_nodelay(true);
        Self { stream, client, stall: None }
    }

    /// Waits for it, and leaves it unread. It is 0 if the client has closed.
    pub(super) async fn first_byte(&self) -> io::Result<u8> {
        let mut first = [0];
        self.stream.peek(&mut first).await?;
        Ok(first[0])
    }

    fn timed(&mut self, task: &mut Context<'_>, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if written.is_ready() {
            self.stall = None;
            return written;
        }
        let patience = self.client.patience(self.client.reads_lines.load(Relaxed));
        ready!(self.stall.get_or_insert_with(|| Box::pin(sleep(patience))).as_mut().poll(task));
        // Resets the connection on close. Otherwise the kernel would keep the unsent data and go on retransmitting.
        let _ = self.stream.set_zero_linger();
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, task: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(task, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, task: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(task, data);
        self.timed(task, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(task, data);
        self.timed(task, written)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(task)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(task)
    }
}
