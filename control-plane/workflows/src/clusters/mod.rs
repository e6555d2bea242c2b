//! Work on a cluster as a whole.

mod remove;
mod verifiers;

pub use remove::{REMOVE, Removal, remove};
pub use verifiers::upgrade_verifiers;
