//! The `tenantry` binary: the catalog, jobs, the admin API and the command line.
//!
//! Invariants:
//! - Intent is written before action: whatever changes a cluster is a job in the catalog.
//! - We drop only what the catalog says we made.
//! - Secrets in the catalog are sealed, and never reach a log or an error.
//!
//! It decides what happens and when. How a step is done on a cluster is for the other crates.

mod admin;
mod adoption;
mod api;
mod app;
mod apply;
mod audit;
mod backups;
mod clusters;
mod command_line;
mod console;
mod copies;
mod dev;
mod doctor;
mod error;
mod fleet;
mod heartbeat;
mod listener;
mod listeners;
mod monitoring;
mod moves;
mod page_headers;
mod placements;
mod reference;
mod registry;
mod rollouts;
mod route;
mod routing;
mod run;
mod server;
mod sign_in;
mod splits;
mod tenants;
mod tls;
mod upkeep;
mod visitor;
mod webhooks;

/// It gives freed memory back. With the C library's, a server grows by each large import, rollout and listing.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    command_line::main()
}
