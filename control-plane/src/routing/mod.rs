//! The control plane's side of routing: the directory that routers ask, and the tokens that they check.

mod callers;
mod directory;
mod equip;
pub mod pgbouncer;
mod router_tokens;
pub mod service_tokens;
pub mod signing;

pub use callers::member;
pub(crate) use callers::rights_json;
pub use directory::CatalogDirectory;
pub use equip::equip;
pub use router_tokens::{NewRouterToken, RouterToken, check, create, list, revoke};
