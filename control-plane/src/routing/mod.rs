//! The control plane's side of routing: the directory that routers ask, and the tokens that they check.

mod callers;
mod directory;
mod directory_routes;
mod equip;
mod leases;
pub mod pgbouncer;
mod router_tokens;
pub mod service_tokens;
pub mod signing;
pub mod tls;

pub(crate) use callers::rights_json;
pub use directory::CatalogDirectory;
pub use directory_routes::routes;
pub use router_tokens::require_router_token;

use crate::api::Routes;

pub fn token_routes() -> Routes {
    signing::routes().merge(router_tokens::routes())
}
