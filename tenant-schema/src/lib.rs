//! One tenant's storage on a PostgreSQL cluster: its names, roles and grants, and how it is created, cloned,
//! described and dropped. This crate knows nothing of the catalog or of HTTP.
//!
//! Invariants:
//! - DDL is built from [`Ident`] and [`literal`] alone.
//! - Every operation on a [`Cluster`] is safe to repeat.
//! - Nothing of a tenant is granted to `PUBLIC` or to a role that tenants share.
//!
//! It is a part of tenantry, not a library of its own: only what `tenantry-router` re-exports is stable.

#![warn(unreachable_pub)]

mod connect;
mod error;
mod names;
mod placement;
mod secret;
mod shape;
pub mod sql;
mod storage;

pub use connect::{
    Cluster, Endpoint, Hangup, Login, Pipeline, SaltedPassword, Server, Session, SslMode, Warrant, can_write,
    url_settings,
};
pub use error::{Error, explain};
pub use names::{Ident, InvalidSlug, Slug, TenantId, array_text, literal};
pub use placement::{Adopted, Host, Isolation, Limits, Passwords, Placement, search_path};
pub use secret::{Secret, random_bytes};
pub use shape::{Difference, Shape};
pub use storage::{
    AUDIT_TABLE, AllowedExtensions, CHANGE_TABLE, CHANGE_TRIGGER, Capabilities, Extension, Inventory, Locale, Owners,
    Survey,
};

/// Where refinery records a tenant's migrations.
pub const HISTORY_TABLE: &str = "refinery_schema_history";

/// The schema that holds a database's extensions, last on every tenant's `search_path`.
pub const EXTENSIONS_SCHEMA: &str = "extensions";

/// A SQL condition: is the `pg_class` row `c` one of tenantry's own tables?
pub const OWN_TABLE_SQL: &str = r"(c.relname = 'refinery_schema_history' OR c.relname LIKE 'tenantry\_%')";

/// Whether a table in a tenant's storage is tenantry's rather than the application's.
pub fn is_own_table(name: &str) -> bool {
    name == HISTORY_TABLE || name.starts_with("tenantry_")
}
