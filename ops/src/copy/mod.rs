//! The one way that a tenant is copied: a [`Source`] gives a `pg_dump` archive as a stream, and [`load`] puts such a
//! stream into a fresh placement. Nothing touches the disk in between.

mod child;
mod load;
mod source;

pub use load::load;
pub use source::{Origin, Source};
