//! A cluster's archive: its WAL and base backups in a store, and a scratch server that replays them to a moment.
//!
//! An unbroken run of WAL is a [`Chain`], and has a folder of its own:
//!
//! ```text
//! archives/CHAIN/chain.json.zst.age                  written first
//! archives/CHAIN/wal/SEGMENT.zst.age                 a whole segment, or a timeline's history, by PostgreSQL's name
//! archives/CHAIN/tail/SEGMENT.FROM.TO.TIME.zst.age   those bytes of a segment that is not full yet
//! archives/CHAIN/base/BASE/NUMBER.tar.zst.age        pg_basebackup's tar, cut between databases
//! archives/CHAIN/base/BASE/index.json.zst.age        written last
//! ```
//!
//! A position in the WAL is its LSN as a number.

mod base;
mod chain;
mod link;
mod primary;
mod scratch;
mod supply;
mod survey;
mod tar;
mod writer;

pub use base::{BaseIndex, take_base};
pub use chain::Chain;
pub use link::{Fork, Link};
pub use primary::{DEFAULT_SLOT_LIMIT, Facts, Mark, Primary, Slot, drop_slot};
pub use scratch::{Replay, Replayed, check_programs, check_scratch, sweep_scratch};
pub use supply::Span;
pub use writer::Writer;
