//! Reads the tar format that `pg_basebackup` writes, an entry at a time.

use std::path::{Component, PathBuf};

use tokio::io::{self, AsyncBufRead, AsyncReadExt, AsyncWrite};

use crate::{Error, stream::stream_error};

pub(super) const BLOCK: usize = 512;

pub(super) struct Entry {
    pub header: ::tar::Header,
    /// Relative, and with no `.` or `..`.
    pub path: PathBuf,
    pub size: u64,
}

impl Entry {
    /// `None` at the end, which it reads to: only there does a stream tell that it was whole.
    pub(super) async fn next(tar: &mut (impl AsyncBufRead + Unpin)) -> Result<Option<Self>, Error> {
        let mut header = ::tar::Header::new_old();
        tar.read_exact(header.as_mut_bytes()).await.map_err(stream_error)?;
        if header.as_bytes() == &[0; BLOCK] {
            return io::copy_buf(tar, &mut io::sink()).await.map(|_| None).map_err(stream_error);
        }
        let named = header.path().map_err(stream_error)?;
        let parts = named.components().filter(|part| *part != Component::CurDir);
        if !parts.clone().all(|part| matches!(part, Component::Normal(_))) {
            return Err(Error::Failed(format!("the base backup has a file outside its folder: {}", named.display())));
        }
        let (path, size) = (parts.collect(), header.entry_size().map_err(stream_error)?);
        Ok(Some(Self { header, path, size }))
    }

    /// The zeros that follow its content.
    pub(super) fn padding(&self) -> u64 {
        self.size.next_multiple_of(BLOCK as u64) - self.size
    }
}

/// Copies exactly `bytes`.
pub(super) async fn pass(
    from: &mut (impl AsyncBufRead + Unpin),
    to: &mut (impl AsyncWrite + Unpin),
    bytes: u64,
) -> io::Result<()> {
    if io::copy_buf(&mut from.take(bytes), to).await? == bytes {
        Ok(())
    } else {
        Err(io::ErrorKind::UnexpectedEof.into())
    }
}
