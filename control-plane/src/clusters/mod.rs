//! The PostgreSQL servers that hold tenants.

mod remove;
mod verifiers;

pub use remove::{REMOVE, Removal, remove};
pub use verifiers::upgrade_verifiers;
