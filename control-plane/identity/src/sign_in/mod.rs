//! How a tenant's own people get in.

mod entry;
mod password;
pub mod phone;
pub mod registration;
pub mod reset;

pub use entry::{choose, claims_of};
pub use password::{check_password, rate_limit_key, record_failure};
