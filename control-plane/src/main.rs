//! The `tenantry` binary: the catalog, jobs, the admin API and the command line.
//!
//! Invariants:
//! - Intent is written before action: whatever changes a cluster is a job in the catalog.
//! - We drop only what the catalog says we made.
//! - Secrets in the catalog are sealed, and never reach a log or an error.
//!
//! It decides what happens and when. How a step is done on a cluster is for the other crates.

mod admin;
mod api;
mod app;
mod command_line;
mod console;
mod dev;
mod error;
mod listener;
mod listeners;
mod monitoring;
mod page_headers;
mod reference;
mod route;
mod server;
mod sign_in;
mod tls;
mod visitor;

/// It gives freed memory back. With the C library's, a server grows by each large import, rollout and listing.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    command_line::main()
}
