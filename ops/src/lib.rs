//! Carries one tenant's data somewhere, and runs the private PostgreSQL of `tenantry dev`. This crate knows nothing of
//! the catalog or of HTTP.
//!
//! Invariants:
//! - A copy is whole or it fails. It is never short.
//! - A tenant's own SQL runs only in a session that can reach no other tenant.
//! - No password is among a child process's arguments.
//!
//! It is a part of tenantry, not a library of its own: its interface is not stable.

#![warn(unreachable_pub)]

mod binaries;
pub mod copy;
mod error;
pub mod export;
mod local;
pub mod replication;
pub mod split;
mod store;
mod stream;
mod vault;

pub use binaries::Binaries;
pub use error::Error;
pub use local::LocalPostgres;
pub use store::{Store, StoreUrl};
pub use stream::Reader;
pub use vault::{Fingerprint, Keys};
