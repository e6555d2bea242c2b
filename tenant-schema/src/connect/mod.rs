//! Reaching a cluster: URLs, TLS, and connections that are known to be gone when they are closed.

mod cluster;
mod login;
mod pipeline;
mod session;
mod socket;
mod tls;

pub use cluster::{Cluster, Warrant};
pub use login::{Login, Server, SslMode};
pub use pipeline::Pipeline;
pub use session::{Hangup, Session};
