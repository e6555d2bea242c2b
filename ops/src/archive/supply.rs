//! Hands a scratch server the WAL that it asks for, a little ahead of its need, so that little of it is on the disk.

use std::{collections::BTreeMap, sync::Arc};

use tokio_util::task::AbortOnDropHandle;

use super::Chain;
use crate::Error;

/// The scratch server asks by creating `NAME.wanted`, and is answered with `NAME` or `NAME.none`.
pub(super) const RESTORE_COMMAND: &str = "rm -f ../wal/%f.none; : > ../wal/%f.wanted; \
     until [ -e ../wal/%f ]; do [ -e ../wal/%f.none ] || [ ! -d ../wal ] && exit 1; sleep 0.005; done; mv ../wal/%f %p";
const AHEAD_BYTES: u64 = 64 << 20;

/// The stretch of a chain's WAL that one timeline wrote.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub timeline: u32,
    pub start: u64,
    pub end: u64,
}

pub(super) struct Supply {
    chain: Arc<Chain>,
    /// Oldest first. The last is the timeline to follow.
    spans: Vec<Span>,
    ahead: BTreeMap<u64, AbortOnDropHandle<Result<Vec<u8>, Error>>>,
}

impl Supply {
    pub(super) fn new(chain: &Chain, spans: &[Span]) -> Self {
        Self { chain: Arc::new(chain.clone()), spans: spans.to_vec(), ahead: BTreeMap::new() }
    }

    /// The span that the segment at `start` is read from. A timeline's first segment has its parent's part too.
    fn span_of(&self, start: u64) -> Option<Span> {
        let span = self.spans.iter().rfind(|span| self.chain.segment_start(span.start) <= start)?;
        (start < span.end).then_some(*span)
    }

    /// `None` for a file that is no part of the way to the moment. One that is, and cannot be read, is an error.
    pub(super) async fn get(&mut self, name: &str) -> Result<Option<Vec<u8>>, Error> {
        if self.spans.iter().any(|span| span.timeline > 1 && name == format!("{:08X}.history", span.timeline)) {
            let key = self.chain.wal_key(name);
            return self.chain.get(&key).await?.ok_or_else(|| self.chain.missing(&key)).map(Some);
        }
        let is_meant = |start: &u64| {
            self.span_of(*start).is_some_and(|span| name == self.chain.segment_name(span.timeline, *start))
        };
        let Some(first) = self.chain.position_of(name).filter(is_meant) else { return Ok(None) };
        for start in (first..first + AHEAD_BYTES).step_by(self.chain.segment_size as usize) {
            let Some(span) = self.span_of(start) else { break };
            let fetch = || AbortOnDropHandle::new(tokio::spawn(segment(self.chain.clone(), span, start)));
            self.ahead.entry(start).or_insert_with(fetch);
        }
        self.ahead.remove(&first).expect("it has just been started").await?.map(Some)
    }
}

/// The segment at `start`: whole, or put together from its pieces and filled with zeros.
async fn segment(chain: Arc<Chain>, span: Span, start: u64) -> Result<Vec<u8>, Error> {
    let name = chain.segment_name(span.timeline, start);
    let (key, needed) = (chain.wal_key(&name), (span.end - start).min(chain.segment_size) as usize);
    // The writer may replace the pieces while they are read.
    for _ in 0..3 {
        if let Some(whole) = chain.get(&key).await? {
            return Ok(whole);
        }
        let mut wal = Vec::new();
        for piece in chain.pieces().await? {
            if piece.segment == name && (piece.from..piece.to).contains(&wal.len()) && wal.len() < needed {
                let Some(bytes) = chain.get(&piece.key).await? else { continue };
                if bytes.len() != piece.to - piece.from {
                    return Err(Error::Failed(format!("{} is damaged: it has another length", piece.key)));
                }
                wal.extend_from_slice(&bytes[wal.len() - piece.from..]);
            }
        }
        if wal.len() >= needed {
            wal.resize(chain.segment_size as usize, 0);
            return Ok(wal);
        }
    }
    Err(chain.missing(&key))
}
