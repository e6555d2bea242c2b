//! Work on a cluster as a whole.

mod remove;
mod verifiers;

pub(crate) use remove::REMOVE;
pub use remove::{Removal, remove};
pub use verifiers::upgrade_verifiers;
