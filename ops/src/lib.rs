//! Moves one tenant's data: copies, replicates, exports and splits it, and keeps encrypted backups in a store. It also
//! archives and replays a cluster's WAL, finds PostgreSQL's programs, and runs the private server of `tenantry dev`.
//!
//! It must not know the catalog, jobs, releases' SQL, or the HTTP APIs.
//!
//! Invariants:
//! - A copy is complete or it fails. It never silently lacks rows.
//! - A tenant's own SQL runs only in a session that can reach no other tenant.
//! - No password is among a child process's arguments.
//!
//! It is a part of tenantry, not a library of its own: its interface is not stable.

#![warn(unreachable_pub)]

pub mod archive;
mod binaries;
pub mod copy;
mod copy_text;
mod encryption;
mod error;
pub mod export;
mod local;
pub mod missing_rows;
pub mod objects;
pub mod project_dump;
pub mod replication;
pub mod split;
mod store;
mod stream;

pub use binaries::Binaries;
pub use encryption::{Fingerprint, Keys};
pub use error::Error;
pub use local::LocalPostgres;
pub use store::{Listed, Store, StoreUrl};
pub use stream::Reader;
