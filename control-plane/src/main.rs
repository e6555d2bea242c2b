//! The `tenantry` binary: it reads the command line, wires the layers together, and keeps a server's tasks running.
//!
//! It has no rule of its own about tenants or people. `docs/architecture.md` shows the layers.

mod command_line;
mod dev;
mod reference;
mod serve;

/// It gives freed memory back. With the C library's, a server grows by each large import, rollout and listing.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    command_line::main()
}
