//! A server's settings. Each is a flag, a variable and a key of a file, and `serve` and `dev` take the same ones.
//!
//! This crate only reads and checks them. It knows nothing of the catalog or of what a setting is used for.

mod access;
mod front_door;
mod server;
mod sources;
mod supabase_auth;
pub mod toml_file;
mod values;

pub use server::{LogFormat, Secrets, Settings, WITHOUT_A_FLAG};
pub use sources::flags_from_files;
pub use values::{MAX_DURATION, duration, milliseconds, size, web_url};
