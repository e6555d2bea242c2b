//! Reaching a cluster: URLs, TLS, and connections that are known to be gone when they are closed.

mod cluster;
mod handshake;
mod login;
mod pipeline;
mod primary;
mod scram;
mod session;
mod socket;
mod tls;
mod wire;

pub use cluster::{Cluster, LeaseGuard};
pub use login::{Endpoint, Login, Server, SslMode, url_settings};
pub use pipeline::Pipeline;
pub use session::{ConnectionGuard, Session, can_write};
pub use socket::Socket;
pub use tls::tls_server_end_point;
pub use wire::{Backend, Wire};
