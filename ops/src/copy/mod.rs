//! The one way that a tenant is copied: a [`Source`] gives a `pg_dump` archive as a stream, and [`load`] puts such a
//! stream into a fresh placement. Nothing touches the disk in between.
//!
//! `pg_restore` cannot rename a schema, and function bodies may name it. So where the name must change, the placement
//! is built by its migrations instead, and [`refill`] gives it only the rows.
//!
//! What an archive lacks, such as the locale, the settings and the privileges, is kept in the [`Origin`]. So is the
//! [`Mask`] of a masked copy.

pub(crate) mod child;
mod extension_rows;
mod load;
mod mask;
mod objects;
mod reader;
mod relations;
mod rename;
mod script;
mod settings;
mod snapshot;
mod source;
mod tables;
mod traits;
mod views;

pub(crate) use load::refill_steps;
pub use load::{load, load_schema, refill};
pub use mask::Mask;
pub(crate) use mask::Masker;
pub use objects::{conform, conform_steps, first_other_object};
pub(crate) use reader::DumpReader;
pub(crate) use relations::{HASHED_BY_ID, relations};
pub(crate) use script::{Part, Script};
pub(crate) use settings::{OF_SERVER, unshared_settings};
pub use snapshot::Snapshot;
pub use source::{Origin, Source};
pub use tables::{Digests, Table, analyse, require_same_rows};
pub(crate) use tables::{EXACT_VALUES, compare, digests, printing_sql};
pub(crate) use traits::{Traits, checks};
pub(crate) use views::View;

/// Turns off the timeouts that a tenant's server, database or roles may set. Older servers lack some.
pub(crate) const NO_TIME_LIMITS: &str = "SELECT pg_catalog.set_config(name, '0', false) FROM pg_catalog.pg_settings
                         WHERE name IN ('transaction_timeout', 'idle_session_timeout');";
