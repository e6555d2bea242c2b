//! The audit log. Triggers in the catalog write it, from the request that each connection is told of.

mod backup;
mod read;

pub use backup::{back_up, recover};
pub use read::list;
