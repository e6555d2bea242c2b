//! The control plane's side of routing: the directory that routers ask, and the tokens that they check.

mod directory;
mod equip;
pub mod pgbouncer;

pub use directory::CatalogDirectory;
pub use equip::equip;
