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
//! Invariants:
//! - A connection belongs to one tenant for its whole life, and nothing that a request did to it reaches the next.
//! - Connections stay within this process's slice of each cluster's budget.
//! - A warm request does not touch the control plane.
//!
//! This crate never sees the catalog's tables or the master key.

#![warn(missing_docs, unreachable_pub)]

mod audit;
mod background;
mod browser;
mod budget;
mod cache;
mod caller;
mod check;
mod checkout;
mod connection;
mod context;
mod control;
mod csv_shape;
mod directory;
mod extract;
mod fuzzing;
mod host;
mod http;
mod identify;
mod live;
mod memory;
mod meter;
mod permission;
mod provider;
mod rate;
mod refusal;
mod remote;
mod require;
mod rest;
mod sites;
mod supervise;
mod tenancy;
mod tokens;

pub use caller::Caller;
pub use connection::{AnonymousDb, TenantDb};
pub use extract::{HostTenant, Tenant};
pub use permission::Rank;
pub use refusal::Refusal;
pub use remote::{Builder, ConnectError};
pub use require::{Require, require};
pub use sites::{Site, SiteLevel};
pub use tenancy::Tenancy;
pub use tenantry_tenant_schema::{InvalidSlug, Slug, TenantId};
pub use tokio_postgres;

/// What the control plane needs of the router. It is not part of the stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        audit::{AuditEntry, request_id},
        browser::{TOKEN_COOKIE, cookie, require_own_origin},
        budget::Reservation,
        control::Control,
        csv_shape::check_csv,
        directory::*,
        fuzzing::{check_host, check_query_string},
        host::{client_address, normalise_host, requested as requested_host},
        http::{bearer, client_for, with_advice},
        memory::{Hold, Memory, Need, Party, SMALL_ANSWER_BYTES, no_memory, paced},
        permission::{Pattern, Rights},
        sites::ALL_SITES,
        supervise::{restarts, supervise},
        tenancy::Options,
        tokens::{API_TOKEN_PREFIX, Actor, Claims},
    };
}
