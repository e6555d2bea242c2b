//! What a store alone tells about its chains, for when the catalog's record of them is old or gone.

use std::collections::BTreeSet;

use chrono::DateTime;
use uuid::Uuid;

use super::{Chain, Mark, chain::Piece};
use crate::{Error, Store};

impl Chain {
    /// The ids of the chains of which the store has anything.
    pub async fn ids_in(store: &Store) -> Result<BTreeSet<Uuid>, Error> {
        Ok(store.list("archives/").await?.iter().filter_map(|key| key.split('/').nth(1)?.parse().ok()).collect())
    }

    /// The name that its cluster had, if that can be read.
    pub async fn cluster_name(&self) -> Option<String> {
        let description = self.get(&self.key("chain.json.zst.age")).await.ok()??;
        Some(serde_json::from_slice::<serde_json::Value>(&description).ok()?["cluster"].as_str()?.to_owned())
    }

    pub async fn has_base(&self, id: Uuid) -> Result<bool, Error> {
        Ok(self.store.read(&self.index_key(id)).await?.is_some())
    }

    /// The last mark that is stored of this timeline. A piece is written after all the WAL before it.
    pub async fn last_mark(&self, timeline: u32) -> Result<Option<Mark>, Error> {
        let own = format!("{timeline:08X}");
        let mark = |piece: Piece| {
            let micros = piece.key.strip_suffix(".zst.age")?.rsplit('.').next()?.parse().ok()?;
            let position = self.position_of(&piece.segment)? + piece.to as u64;
            Some(Mark { time: DateTime::from_timestamp_micros(micros)?, position })
        };
        let pieces = self.pieces().await?.into_iter().filter(|piece| piece.segment.starts_with(&own));
        Ok(pieces.filter_map(mark).max_by_key(|mark| mark.position))
    }
}
