//! The `tenantry` binary: the catalog, jobs, the admin API and the command line.
//!
//! Invariants:
//! - Intent is written before action: whatever changes a cluster is a job in the catalog.
//! - We drop only what the catalog says we made.
//! - Secrets in the catalog are sealed, and never reach a log or an error.
//!
//! It decides what happens and when. How a step is done on a cluster is for the other crates.

mod api;
mod app;
mod backups;
mod catalog;
mod cli;
mod clusters;
mod dev;
mod error;
mod fleet;
mod jobs;
mod placements;
mod releases;
mod rollouts;
mod routing;
mod server;
mod settings;
mod tenants;
mod upkeep;

fn main() -> std::process::ExitCode {
    cli::main()
}
