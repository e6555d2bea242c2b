//! What all routes share: reading requests, answering, and observing both.

mod body;
mod extract;
mod observe;
mod reply;

pub use body::{Charge, bounded};
pub use extract::{Json, Lists, Path, Query, WaitQuery, bearer};
pub use observe::request;
pub use reply::{Data, JobReply, Paged, bad_method, lines};
