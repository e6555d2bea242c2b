//! The one way that a tenant is copied: a [`Source`] gives a `pg_dump` archive as a stream, and [`load`] puts such a
//! stream into a fresh placement. Nothing touches the disk in between.
//!
//! `pg_restore` cannot rename a schema, and function bodies may name it. So where the name must change, the placement
//! is built by its migrations instead, and [`refill`] gives it only the rows.

mod child;
mod load;
mod rename;
mod snapshot;
mod source;
mod tables;

pub(crate) use load::refill_steps;
pub use load::{load, refill};
pub use snapshot::Snapshot;
pub use source::{Origin, Source};
pub use tables::{Digests, Table, analyse, compare, digests_of_copy};
pub(crate) use tables::{EXACT_VALUES, digests, printing_sql};
