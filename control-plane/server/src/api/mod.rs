//! What all routes share: reading requests, answering, and observing both.

mod body;
mod extract;
mod observe;
mod reply;

pub use body::Charge;
pub(crate) use body::bounded;
pub use extract::{Json, Lists, Path, Query, WaitQuery, bearer};
pub(crate) use observe::request;
pub use reply::{Data, JobReply, Paged};
pub(crate) use reply::{bad_method, lines};
