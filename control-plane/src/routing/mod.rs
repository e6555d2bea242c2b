//! The control plane's side of routing: the directory that routers ask, and the tokens that they check.

mod directory;
mod directory_routes;
mod leases;
mod router_tokens;
mod signing;

pub use directory::CatalogDirectory;
pub use directory_routes::routes as directory_routes;
pub use router_tokens::require_router_token;
pub use signing::ensure_signing_key;

pub fn token_routes() -> crate::api::Routes {
    signing::routes().merge(router_tokens::routes())
}
