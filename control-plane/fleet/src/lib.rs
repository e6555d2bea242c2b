//! Clusters, tenants, placements and releases: what the catalog says of them, and every change to that.
//!
//! Invariants:
//! - Each table has one module that writes it. The states of a tenant are in `tenants/state.rs`, and those of a
//!   placement in `placements/state.rs`.
//! - Intent is written before action: a placement is recorded, with the job that builds it, before it exists.
//!
//! This crate knows nothing of HTTP, of people, or of the steps of any job.

pub mod clusters;
mod context;
pub mod drift_patterns;
pub mod gateways;
pub mod history;
pub mod leases;
pub mod leftovers;
pub mod origins;
pub mod placements;
pub mod platform;
pub mod relay;
pub mod releases;
pub mod servers;
pub mod tenants;
pub mod usage;

pub use context::Fleet;
