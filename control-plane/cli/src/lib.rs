//! The commands that call the admin API, and how they print.
//!
//! This crate is a client like any other: it knows nothing of the catalog or of the server's code.

mod access;
mod adopt;
mod apply;
mod archive;
mod audit;
mod auth;
mod backup;
mod backup_status;
mod client;
mod cluster;
mod command;
mod commands;
pub mod console;
pub mod discovery;
mod doctor;
mod drift;
mod erase;
mod exec;
mod export;
mod export_files;
mod flags;
mod fleet;
mod gateway;
mod import;
mod import_people;
mod input;
mod job;
mod keys;
mod load;
mod member;
pub mod migrate;
mod missing_rows;
mod moves;
mod operator;
mod output;
mod pgbouncer;
mod placeholders;
mod query;
mod rollout;
pub mod rollout_progress;
mod service_token;
mod split;
mod store;
mod tenant;
mod tenant_flags;
mod tenant_output;
pub mod token;
mod usage;
mod user;
mod webhook;

pub use client::Client;
pub use commands::{Remote, run_remote};
pub use output::{Failure, Output};
