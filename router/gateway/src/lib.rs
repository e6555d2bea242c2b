//! The router in PostgreSQL's protocol: one address for every tenant, pooled by transaction within the budget.
//!
//! Invariants:
//! - A server connection belongs to one tenant for its whole life. A client may change tenants between transactions.
//! - A server connection that changes clients is reset first, and one in any doubt is closed.
//! - Rows and `COPY` data pass as bytes, through buffers of a fixed size.
//! - A user's token chooses a tenant and a caller. It is never a password, and never reaches a cluster.
//!
//! This crate knows neither the catalog nor HTTP. It is a part of tenantry, not a library of its own.

#![warn(unreachable_pub)]

mod access;
mod buffers;
mod error;
mod fuzzing;
mod gateway;
mod login;
mod message;
mod registry;
mod server;
mod session;
mod settings;
mod shared;
mod sql;
mod statement;
mod throttle;

pub use fuzzing::check_input;
pub use gateway::Gateway;
pub use shared::Options;
