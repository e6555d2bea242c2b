//! Writes one timeline's WAL to a chain: whole segments, and the pieces of the last.

use super::{Chain, Link, Mark, chain::Piece};
use crate::Error;

pub struct Writer {
    chain: Chain,
    timeline: u32,
    /// The start of the first segment that is not stored whole.
    start: u64,
    /// What has been fetched from there on, and how much of that is stored in pieces.
    wal: Vec<u8>,
    in_pieces: usize,
    pieces: Vec<String>,
    /// Pieces that the next one makes needless.
    superseded: Vec<String>,
    /// The piece that ends where this writer goes on.
    last: Option<Piece>,
}

impl Writer {
    /// Goes on from `position`. It fetches that segment from its start, so its first piece replaces all earlier ones.
    pub async fn resume(chain: &Chain, timeline: u32, position: u64) -> Result<Self, Error> {
        let own = format!("{timeline:08X}");
        let mut pieces = chain.pieces().await?;
        pieces.retain(|piece| piece.segment.starts_with(&own));
        let is_last =
            |piece: &Piece| chain.position_of(&piece.segment).map(|it| it + piece.to as u64) == Some(position);
        Ok(Self {
            chain: chain.clone(),
            timeline,
            start: chain.segment_start(position),
            wal: Vec::new(),
            in_pieces: 0,
            pieces: Vec::new(),
            superseded: pieces.iter().map(|piece| piece.key.clone()).collect(),
            last: pieces.into_iter().rfind(is_last),
        })
    }

    /// Whether the server has other WAL than the store, just before where this writer goes on. One that was put back to
    /// a snapshot keeps its identifier and its timeline, and may have written past that position again.
    pub async fn has_diverged(&mut self, link: &mut Link) -> Result<bool, Error> {
        let Some(piece) = self.last.take() else { return Ok(false) };
        let stored = match self.chain.get(&piece.key).await {
            Ok(Some(stored)) => stored,
            Err(error) if error.is_transient() => return Err(error),
            // The next piece replaces one that is damaged.
            _ => return Ok(false),
        };
        self.fetch(link, self.start + piece.to as u64).await?;
        Ok(self.wal.get(piece.from..piece.to) != Some(&stored))
    }

    async fn fetch(&mut self, link: &mut Link, until: u64) -> Result<(), Error> {
        let from = self.start + self.wal.len() as u64;
        if from < until { link.fetch(self.timeline, from, until, &mut self.wal).await } else { Ok(()) }
    }

    /// Stores the next segment if it ends at or before `limit`, and returns its end.
    pub async fn store_segment(&mut self, link: &mut Link, limit: u64) -> Result<Option<u64>, Error> {
        let end = self.start + self.chain.segment_size;
        if end > limit {
            return Ok(None);
        }
        self.fetch(link, end).await?;
        let rest = self.wal.split_off(self.chain.segment_size as usize);
        let key = self.chain.wal_key(&self.chain.segment_name(self.timeline, self.start));
        self.chain.put(&key, std::mem::replace(&mut self.wal, rest)).await?;
        (self.start, self.in_pieces) = (end, 0);
        self.superseded.append(&mut self.pieces);
        Ok(Some(end))
    }

    /// Stores the WAL up to the mark, which lies in the next segment.
    pub async fn store_piece(&mut self, link: &mut Link, mark: &Mark) -> Result<(), Error> {
        let (from, to) = (self.in_pieces, mark.position.saturating_sub(self.start) as usize);
        if to <= from {
            return Ok(());
        }
        self.fetch(link, mark.position).await?;
        let segment = self.chain.segment_name(self.timeline, self.start);
        // With the time in its name, the store alone tells how far a restore can go.
        let key =
            self.chain.key(&format!("tail/{segment}.{from:08X}.{to:08X}.{}.zst.age", mark.time.timestamp_micros()));
        self.chain.put(&key, self.wal[from..to].to_vec()).await?;
        self.in_pieces = to;
        self.pieces.push(key);
        Ok(())
    }

    /// Deletes the pieces that later objects have made needless.
    pub async fn tidy(&mut self) -> Result<(), Error> {
        if self.pieces.is_empty() { Ok(()) } else { self.chain.delete(std::mem::take(&mut self.superseded)).await }
    }
}
