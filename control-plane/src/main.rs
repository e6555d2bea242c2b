//! The `tenantry` binary: it reads the command line, wires the layers together, and keeps a server's tasks running.
//!
//! It has no rule of its own about tenants or people. `docs/architecture.md` shows the layers.

mod command_line;
mod dev;
mod reference;
mod serve;

/// mimalloc returns freed memory to the OS. With libc's allocator, a server grows with each large import or rollout.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    command_line::main()
}
