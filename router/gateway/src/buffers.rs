//! The buffers of one socket. They grow under load, and shrink again when the connection is idle.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use bytes::BytesMut;
use tenantry_tenant_schema::Socket;
use tokio::{io::AsyncWriteExt, time::timeout};

use crate::message::Output;

const SMALL_BYTES: usize = 2 << 10;
/// The most that is read at once, and the output past which nothing is read for it.
pub(crate) const LARGE_BYTES: usize = 64 << 10;

pub(crate) struct Buffers {
    pub input: BytesMut,
    pub output: Output,
    /// How much of the output has been written.
    written: usize,
    /// TLS has a buffer of its own.
    needs_flush: bool,
    read_size: usize,
    /// Nothing more will arrive.
    pub has_ended: bool,
}

impl Default for Buffers {
    fn default() -> Self {
        let (input, output) = Default::default();
        Self { input, output, written: 0, needs_flush: false, read_size: SMALL_BYTES, has_ended: false }
    }
}

impl Buffers {
    pub(crate) fn is_full(&self) -> bool {
        self.output.0.len() - self.written >= LARGE_BYTES
    }

    pub(crate) fn is_flushed(&self) -> bool {
        self.output.0.is_empty() && !self.needs_flush
    }

    /// Reads once, if that needs no waiting. Returns whether bytes or the end have arrived.
    pub(crate) fn read(&mut self, mut socket: &mut dyn Socket, task: &mut Context) -> bool {
        if self.has_ended {
            return false;
        }
        self.input.reserve(self.read_size);
        let Poll::Ready(read) = tokio_util::io::poll_read_buf(Pin::new(&mut socket), task, &mut self.input) else {
            return false;
        };
        match read {
            Ok(0) | Err(_) => self.has_ended = true,
            Ok(count) if count >= self.read_size => self.read_size = (count * 2).min(LARGE_BYTES),
            Ok(_) => {}
        }
        true
    }

    /// Writes what needs no waiting. Returns whether anything was written.
    pub(crate) fn write(&mut self, socket: &mut dyn Socket, task: &mut Context) -> io::Result<bool> {
        let mut socket = Pin::new(socket);
        let output = &mut self.output.0;
        let before = self.written;
        while self.written < output.len()
            && let Poll::Ready(count) = socket.as_mut().poll_write(task, &output[self.written..])?
        {
            if count == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            self.written += count;
            self.needs_flush = true;
        }
        let has_written = self.written > before;
        if self.written * 2 >= output.len() {
            output.drain(..std::mem::take(&mut self.written));
        }
        self.needs_flush = self.needs_flush && socket.poll_flush(task)?.is_pending();
        Ok(has_written)
    }

    pub(crate) fn take_unwritten(&mut self) -> Vec<u8> {
        self.output.0.drain(..).skip(std::mem::take(&mut self.written)).collect()
    }

    pub(crate) fn shrink(&mut self) {
        if self.read_size > SMALL_BYTES && self.input.is_empty() {
            (self.input, self.read_size) = (BytesMut::new(), SMALL_BYTES);
        }
        if self.output.0.capacity() > 2 * SMALL_BYTES && self.output.0.is_empty() {
            self.output = Output::default();
        }
    }
}

/// Sends the last bytes of a connection, within a second.
pub(crate) async fn say_last(socket: &mut dyn Socket, bytes: &[u8]) {
    let say = async {
        socket.write_all(bytes).await?;
        socket.shutdown().await?;
        // Closing with input unread would reset the connection, and the client could lose an error.
        tokio::io::copy(socket, &mut tokio::io::sink()).await
    };
    let _ = timeout(Duration::from_secs(1), say).await;
}
