//! The requests and answers of the admin API, and the files that its clients turn into requests.
//!
//! The server and its clients, the command line and the console, share them. A type that no client names stays beside
//! the code that uses it. A change here changes the API's description, and some of these types are stored as jobs'
//! inputs.
//!
//! This crate knows nothing of command-line flags or of HTTP, and runs no query. With its `sqlx` feature, which the
//! crates that read the catalog turn on, answers can be read from rows.

pub mod access;
pub mod adoption;
pub mod apply;
pub mod archives;
pub mod audit;
pub mod backups;
pub mod choice;
pub mod clusters;
pub mod doctor;
pub mod error;
pub mod fleet;
pub mod gateway;
pub mod ids;
pub mod jobs;
pub mod limits;
pub mod list_file;
pub mod missing_rows;
pub mod moves;
pub mod operators;
pub mod paging;
pub mod people;
pub mod pgbouncer;
pub mod rollouts;
pub mod service_tokens;
pub mod splits;
pub mod supabase;
pub mod tenant_import;
pub mod tenants;
pub mod usage;
pub mod webhooks;
pub mod words;
