//! Request → tenant → caller → permission → connection, for any axum application.
//!
//! ```no_run
//! use axum::{Router, routing::get};
//! use tenantry_router::{Tenancy, TenantDb};
//!
//! async fn count_notes(db: TenantDb) -> String {
//!     match db.query_one("SELECT count(*) FROM notes", &[]).await {
//!         Ok(row) => row.get::<_, i64>(0).to_string(),
//!         Err(error) => error.to_string(),
//!     }
//! }
//!
//! # async fn start(router_token: &str) -> Result<(), Box<dyn std::error::Error>> {
//! let tenancy = Tenancy::connect("http://127.0.0.1:7400", router_token).await?;
//! let app = Router::new().route("/notes/count", get(count_notes)).layer(tenancy);
//! axum::serve(tokio::net::TcpListener::bind("127.0.0.1:3000").await?, app).await?;
//! # Ok(())
//! # }
//! ```
//!
//! This crate is the stable interface: the axum layer, its extractors, and re-exports from the crates below it.
//!
//! Invariants:
//! - A connection belongs to one tenant for its whole life, and nothing that a request did to it reaches the next.
//! - Connections stay within this process's slice of each cluster's budget.
//! - A warm request does not touch the control plane.
//!
//! This crate never sees the catalog's tables or the master key.

#![warn(missing_docs, unreachable_pub)]

mod caller;
mod control;
mod db;
mod extract;
mod forward_auth;
#[doc(hidden)]
pub mod internal;
mod remote;
mod require;
mod tenancy;

pub use caller::Caller;
pub use db::{AnonymousDb, TenantDb};
pub use extract::HostTenant;
pub use remote::{Builder, ConnectError};
pub use require::{Require, require};
pub use tenancy::Tenancy;
pub use tenantry_protocol::{Rank, Site, SiteLevel};
pub use tenantry_router_core::Tenant;
pub use tenantry_router_http::Refusal;
pub use tenantry_tenant_schema::{InvalidSlug, Slug, TenantId};
pub use tokio_postgres;
