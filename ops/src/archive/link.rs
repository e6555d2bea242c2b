//! A physical replication connection, from which WAL is fetched a stretch at a time.
//!
//! `pg_receivewal` would need the local disk, and moves a slot on for what is only there. Nor does this connection ever
//! confirm a position, or stay in streaming mode. So it cannot become a synchronous standby or hold up a shutdown, and
//! commits do not wake its server process.

use std::{io, time::Duration};

use bytes::Buf;
use tenantry_tenant_schema::{Login, Socket};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    time::timeout,
};

use crate::{Error, stream::CHUNK_BYTES};

const SILENCE_LIMIT: Duration = Duration::from_secs(10);
/// A server sends at most 128 kB of WAL in a message.
const MAX_MESSAGE_BYTES: usize = 16 << 20;

pub struct Link {
    stream: BufReader<Box<dyn Socket>>,
    message: Vec<u8>,
    /// The code of the error that the server last answered with.
    state: String,
}

/// The position at which a timeline ended and the next began.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fork {
    pub parent: u32,
    pub child: u32,
    pub position: u64,
}

pub(super) fn lsn(text: &str) -> Option<u64> {
    let (high, low) = text.split_once('/')?;
    Some(u64::from_str_radix(high, 16).ok()? << 32 | u64::from_str_radix(low, 16).ok()?)
}

impl Fork {
    /// All that led to `timeline`, from its history file.
    pub fn list(timeline: u32, history: &str) -> Vec<Self> {
        let entry = |line: &str| {
            let mut words = line.split_whitespace();
            Some((words.next()?.parse().ok()?, lsn(words.next()?)?))
        };
        let entries: Vec<(u32, u64)> = history.lines().filter_map(entry).collect();
        let children = entries.iter().skip(1).map(|(child, _)| *child).chain([timeline]);
        entries.iter().zip(children).map(|(&(parent, position), child)| Self { parent, child, position }).collect()
    }
}

fn broken(cause: impl std::fmt::Display) -> Error {
    Error::Interrupted(format!("the replication connection failed: {cause}"))
}

impl Link {
    /// It counts against the server's `max_wal_senders`, and so is outside the cluster's budget.
    pub async fn open(login: &Login, session_name: &str) -> Result<Self, Error> {
        let parameters = [("replication", "true"), ("application_name", session_name)];
        let stream = Box::new(login.open_stream(&parameters).await?.0) as Box<dyn Socket>;
        let stream = BufReader::with_capacity(CHUNK_BYTES, stream);
        let mut link = Self { stream, message: Vec::new(), state: String::new() };
        while link.receive().await? != b'Z' {}
        Ok(link)
    }

    async fn send(&mut self, tag: u8, body: &[u8]) -> Result<(), Error> {
        let message = [&[tag][..], &(body.len() as u32 + 4).to_be_bytes(), body].concat();
        self.stream.write_all(&message).await.map_err(broken)?;
        self.stream.flush().await.map_err(broken)
    }

    /// Reads a message into `self.message`, and returns its tag.
    async fn receive(&mut self) -> Result<u8, Error> {
        let read = async {
            let (tag, length) = (self.stream.read_u8().await?, self.stream.read_u32().await? as usize);
            if !(4..MAX_MESSAGE_BYTES).contains(&length) {
                return Err(io::ErrorKind::InvalidData.into());
            }
            self.message.resize(length - 4, 0);
            self.stream.read_exact(&mut self.message).await.map(|_| tag)
        };
        let tag = timeout(SILENCE_LIMIT, read).await.map_err(|_| broken("the server is silent"))?.map_err(broken)?;
        if tag != b'E' {
            return Ok(tag);
        }
        let field = |kind: u8| {
            let found = self.message.split(|byte| *byte == 0).find_map(|field| field.strip_prefix(&[kind]));
            String::from_utf8_lossy(found.unwrap_or_default()).into_owned()
        };
        let cause = field(b'M');
        self.state = field(b'C');
        Err(broken(cause))
    }

    /// The values of the one row that the command answers with.
    async fn ask(&mut self, command: &str) -> Result<Vec<String>, Error> {
        self.send(b'Q', format!("{command}\0").as_bytes()).await?;
        let mut values = Vec::new();
        loop {
            match self.receive().await? {
                b'Z' => return Ok(values),
                b'D' => {
                    let mut row = self.message.get(2..).unwrap_or_default();
                    while let Ok(length) = row.try_get_i32() {
                        let value;
                        (value, row) = row.split_at((length.max(0) as usize).min(row.len()));
                        values.push(String::from_utf8_lossy(value).into_owned());
                    }
                }
                _ => {}
            }
        }
    }

    /// The server's system identifier and timeline.
    pub async fn identify(&mut self) -> Result<(String, u32), Error> {
        match &self.ask("IDENTIFY_SYSTEM").await?[..] {
            [system, timeline, ..] => Ok((system.clone(), timeline.parse().map_err(broken)?)),
            _ => Err(broken("the server did not identify itself")),
        }
    }

    /// The timeline's history file. The first timeline has an empty one.
    pub async fn history(&mut self, timeline: u32) -> Result<String, Error> {
        if timeline == 1 {
            return Ok(String::new());
        }
        self.ask(&format!("TIMELINE_HISTORY {timeline}")).await?.pop().ok_or_else(|| broken("it sent no history"))
    }

    /// Appends the WAL from `from` on to `wal`, as far as `until` or a little further.
    pub(super) async fn fetch(&mut self, timeline: u32, from: u64, until: u64, wal: &mut Vec<u8>) -> Result<(), Error> {
        let start = format!("START_REPLICATION PHYSICAL {:X}/{:X} TIMELINE {timeline}\0", from >> 32, from as u32);
        self.send(b'Q', start.as_bytes()).await?;
        let (mut next, mut has_ended) = (from, false);
        loop {
            let tag = self.receive().await?;
            if tag == b'Z' {
                return if next >= until { Ok(()) } else { Err(broken("the timeline ended early")) };
            }
            if let (b'd', [b'w', message @ ..]) = (tag, &self.message[..]) {
                // Its position, the server's and the time.
                match message.split_at_checked(24) {
                    Some((header, bytes)) if header[..8] == next.to_be_bytes() => {
                        wal.extend_from_slice(bytes);
                        next += bytes.len() as u64;
                    }
                    _ => return Err(broken("the WAL came out of order")),
                }
            }
            if !has_ended && (next >= until || tag == b'c') {
                has_ended = true;
                self.send(b'c', &[]).await?;
            }
        }
    }

    /// Whether the last fetch failed because the server has removed that WAL.
    pub fn wal_is_gone(&self) -> bool {
        self.state == "58P01"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_history_gives_each_fork_with_the_timeline_that_follows() {
        let history = "1\t0/3000148\tno recovery target specified\n\n# a note\n4\t1A/20\tbefore 2027-01-02\n";
        assert_eq!(
            Fork::list(7, history),
            [
                Fork { parent: 1, child: 4, position: 0x300_0148 },
                Fork { parent: 4, child: 7, position: 0x1A_0000_0020 }
            ]
        );
        assert_eq!(Fork::list(1, ""), []);
    }
}
