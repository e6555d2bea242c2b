//! Byte streams that fail if anything that feeds them has failed.

use std::{
    io::{self, BufWriter, Read, Write},
    pin::Pin,
};

use bytes::{Buf, Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    sync::mpsc,
};
use tokio_util::{io::StreamReader, task::AbortOnDropHandle};

use crate::Error;

pub type Reader = Pin<Box<dyn AsyncRead + Send>>;

pub(crate) const CHUNK_BYTES: usize = 256 << 10;

/// Recovers the error that a stream of this crate failed with.
pub(crate) fn stream_error(error: io::Error) -> Error {
    error.downcast().unwrap_or_else(|error| Error::Failed(format!("cannot read the archive: {error}")))
}

/// Passes a stream through blocking code, on a thread of its own and in bounded memory.
pub(crate) fn through_thread(
    mut input: impl AsyncRead + Send + Unpin + 'static,
    work: impl FnOnce(&mut dyn Read, &mut dyn Write) -> io::Result<()> + Send + 'static,
) -> Reader {
    let (to_thread, chunks) = mpsc::channel(4);
    let (from_thread, mut output) = mpsc::channel(4);
    let pump = AbortOnDropHandle::new(tokio::spawn(async move {
        let mut buffer = BytesMut::new();
        loop {
            if buffer.capacity() < CHUNK_BYTES / 4 {
                buffer = BytesMut::with_capacity(CHUNK_BYTES);
            }
            let chunk = input.read_buf(&mut buffer).await.map(|_| buffer.split().freeze());
            let is_last = chunk.as_ref().map_or(true, Bytes::is_empty);
            if to_thread.send(chunk).await.is_err() || is_last {
                return;
            }
        }
    }));
    let thread = tokio::task::spawn_blocking(move || {
        let mut writer = BufWriter::with_capacity(CHUNK_BYTES, ChannelWriter(from_thread));
        work(&mut ChannelReader { chunks, unread: Bytes::new(), ended: false }, &mut writer)
            .and_then(|()| writer.flush())
    });
    let outcome = async move {
        let _pump = pump;
        thread.await.map_err(io::Error::other)?.map(|()| Bytes::new())
    };
    Box::pin(StreamReader::new(stream::poll_fn(move |cx| output.poll_recv(cx)).map(Ok).chain(stream::once(outcome))))
}

struct ChannelReader {
    /// An empty chunk is the end. A channel that closes without one was cut off.
    chunks: mpsc::Receiver<io::Result<Bytes>>,
    unread: Bytes,
    ended: bool,
}

impl Read for ChannelReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.unread.is_empty() && !self.ended {
            self.unread = self.chunks.blocking_recv().ok_or(io::ErrorKind::BrokenPipe)??;
            self.ended = self.unread.is_empty();
        }
        let length = buffer.len().min(self.unread.len());
        self.unread.copy_to_slice(&mut buffer[..length]);
        Ok(length)
    }
}

struct ChannelWriter(mpsc::Sender<Bytes>);

impl Write for ChannelWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.blocking_send(Bytes::copy_from_slice(bytes)).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
