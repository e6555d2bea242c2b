//! The names of a chain's objects, and reading, writing and removing them.

use std::{
    io::Cursor,
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::timeout;
use uuid::Uuid;

use crate::{Error, Keys, Store, encryption::read_all};

/// A store that hangs must not hold the WAL up for good. A write gets a second more for each megabyte.
const WRITE_TIMEOUT: Duration = Duration::from_secs(20);
const DELETIONS_AT_ONCE: usize = 8;

/// An unbroken run of one cluster's WAL, with the base backups that it continues.
#[derive(Clone)]
pub struct Chain {
    pub id: Uuid,
    pub store: Arc<Store>,
    pub keys: Keys,
    pub segment_size: u64,
}

/// A part of a segment that was not full yet.
pub(super) struct Piece {
    pub key: String,
    pub segment: String,
    /// Offsets in the segment.
    pub from: usize,
    pub to: usize,
}

impl Chain {
    pub(super) fn key(&self, name: &str) -> String {
        format!("archives/{}/{name}", self.id)
    }

    pub(super) fn wal_key(&self, name: &str) -> String {
        self.key(&format!("wal/{name}.zst.age"))
    }

    pub fn segment_start(&self, position: u64) -> u64 {
        position - position % self.segment_size
    }

    /// PostgreSQL's name for the segment that holds `position`.
    pub(super) fn segment_name(&self, timeline: u32, position: u64) -> String {
        format!("{timeline:08X}{:08X}{:08X}", position >> 32, (position & 0xFFFF_FFFF) / self.segment_size)
    }

    /// Where the segment starts whose name `name` begins with.
    pub(super) fn position_of(&self, name: &str) -> Option<u64> {
        let part = |range| u64::from_str_radix(name.get(range)?, 16).ok();
        Some((part(8..16)? << 32) + part(16..24)? * self.segment_size)
    }

    pub(super) async fn put(&self, key: &str, bytes: Vec<u8>) -> Result<(), Error> {
        let limit = WRITE_TIMEOUT + Duration::from_secs(bytes.len() as u64 >> 20);
        let sealed = read_all(self.keys.seal(Cursor::new(bytes)).0).await?;
        let slow = |_| Error::Interrupted(format!("{} took no write within {} s", self.store.url, limit.as_secs()));
        timeout(limit, self.store.put(key, &sealed)).await.map_err(slow)?
    }

    pub(super) async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Error> {
        let Some(sealed) = self.store.read(key).await? else { return Ok(None) };
        read_all(self.keys.open(key, sealed, None)).await.map(Some)
    }

    pub(super) fn missing(&self, key: &str) -> Error {
        Error::Failed(format!("{key} is missing from {}", self.store.url))
    }

    /// Writes the object that says whose WAL this is. A store that lacks it later has lost the chain.
    pub async fn begin(&self, description: &serde_json::Value) -> Result<(), Error> {
        self.put(&self.key("chain.json.zst.age"), description.to_string().into_bytes()).await
    }

    pub async fn is_in_store(&self) -> Result<bool, Error> {
        Ok(self.store.read(&self.key("chain.json.zst.age")).await?.is_some())
    }

    pub async fn put_history(&self, timeline: u32, history: String) -> Result<(), Error> {
        self.put(&self.wal_key(&format!("{timeline:08X}.history")), history.into_bytes()).await
    }

    pub(super) async fn pieces(&self) -> Result<Vec<Piece>, Error> {
        let piece = |key: String| {
            let mut parts = key.rsplit('/').next()?.split('.');
            let segment = parts.next()?.to_owned();
            let mut offset = || usize::from_str_radix(parts.next()?, 16).ok();
            Some(Piece { segment, from: offset()?, to: offset()?, key })
        };
        Ok(self.store.list(&self.key("tail/")).await?.into_iter().filter_map(piece).collect())
    }

    pub(super) async fn delete(&self, keys: Vec<String>) -> Result<(), Error> {
        let deletions = stream::iter(keys).map(async |key| self.store.delete(&key).await);
        deletions.buffer_unordered(DELETIONS_AT_ONCE).try_collect().await
    }

    /// Removes all base backups but `bases`, the segments that end at or before `floor`, and those of timelines before
    /// `timeline`. No base backup may be under way.
    pub async fn prune(&self, bases: &[Uuid], floor: u64, timeline: u32) -> Result<(), Error> {
        let first = format!("{timeline:08X}");
        let folder = self.key("");
        let is_unwanted = |key: &String| match key[folder.len()..].split('/').collect::<Vec<_>>()[..] {
            ["base", base, _] => !base.parse().is_ok_and(|base| bases.contains(&base)),
            ["wal" | "tail", name] => {
                self.position_of(name).is_some_and(|start| start + self.segment_size <= floor || *name < *first)
            }
            _ => false,
        };
        self.delete(self.store.list(&folder).await?.into_iter().filter(is_unwanted).collect()).await?;
        self.store.abandon(&self.key("base/"), None).await?;
        self.store.abandon_old(&folder, SystemTime::now() - Duration::from_secs(600)).await
    }

    pub async fn remove(&self) -> Result<(), Error> {
        self.delete(self.store.list(&self.key("")).await?).await?;
        self.store.abandon(&self.key(""), None).await
    }
}
