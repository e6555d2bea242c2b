//! What all routes share: reading requests, answering, and observing both.

mod auth;
mod body;
mod extract;
pub mod input;
mod observe;
mod reply;

pub use auth::{bearer, token_hash};
pub use body::{Charge, bounded};
pub use extract::{Json, Lists, PageQuery, Path, Query, WaitQuery};
pub use observe::request;
pub use reply::{Data, JobReply, Paged, bad_method, lines};
