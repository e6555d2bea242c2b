//! The router as an application's front door: it resolves the host, checks the caller as forward auth does, and passes
//! the request on, with streams and WebSockets.
//!
//! Invariants:
//! - The headers that name the tenant, the caller and the client are the router's own, in any spelling.
//! - A path counts as public only if no server could read it as another path.
//! - No body is held in memory, in either direction.
//!
//! This crate runs no SQL, and does not know which paths are the router's own. It is a part of tenantry, not a library
//! of its own.

#![warn(unreachable_pub)]

mod access;
mod answer;
mod door;
mod headers;
mod public_paths;
mod upload;
mod upstream;
mod websocket;

pub use door::FrontDoor;
pub use public_paths::PublicPaths;
pub use upstream::{Upstream, UpstreamError};
