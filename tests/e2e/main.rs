//! The built binary against real servers. Each test starts its own, and uses public interfaces only.

mod admin_api;
mod backup_faults;
mod backups;
mod clusters;
mod data_api;
mod dev;
mod drift;
mod fleet;
mod harness;
mod import;
mod isolation;
mod jobs;
mod layouts;
mod library;
mod load;
mod migrate;
mod recovery;
mod rehearsal;
mod rollouts;
mod routing;
mod tenants;
mod tls;
