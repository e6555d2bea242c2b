use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{Login, Server, Session, can_write};
use crate::{Error, Host, Ident, Placement, Secret};

/// The caller's lease on its work. It is held until the last of the cluster's connections has closed.
pub trait LeaseGuard: Send + Sync {
    /// False once someone else may have taken the work over.
    fn is_valid(&self) -> bool;
}

/// For work that has no lease, and so cannot be taken over.
impl LeaseGuard for () {
    fn is_valid(&self) -> bool {
        true
    }
}

/// One job's access to a cluster: a limited number of connections, which share one `application_name`.
pub struct Cluster {
    admin: Login,
    session_name: String,
    connections: Arc<Semaphore>,
    lease: Arc<dyn LeaseGuard>,
}

impl Cluster {
    /// Opening more than `connections` sessions waits until an earlier one is dropped.
    pub fn new(admin: Login, session_name: String, connections: usize, lease: Arc<dyn LeaseGuard>) -> Self {
        Self { admin, session_name, connections: Arc::new(Semaphore::new(connections)), lease }
    }

    pub(crate) fn server(&self) -> &Server {
        &self.admin.server
    }

    /// The `application_name` of every session opened here.
    pub fn session_name(&self) -> &str {
        &self.session_name
    }

    /// The admin's login for `pg_dump` or a subscription. It names only the current primary, because a snapshot or a
    /// slot exists on one host.
    pub fn admin_login(&self, database: Ident) -> Login {
        Login { server: self.server().primary(), database, ..self.admin.clone() }
    }

    /// Connects as the admin, to the database that its URL names.
    pub async fn admin(&self) -> Result<Session, Error> {
        self.connect(&self.admin).await
    }

    pub async fn admin_in(&self, database: Ident) -> Result<Session, Error> {
        self.connect(&Login { database, ..self.admin.clone() }).await
    }

    /// Fails unless the server answers and takes writes.
    pub async fn require_writable(&self) -> Result<(), Error> {
        let admin = self.admin().await?;
        if can_write(&admin).await? {
            return Ok(());
        }
        let standby: bool = admin.query_typed_one("SELECT pg_is_in_recovery()", &[]).await?.get(0);
        let cause = if standby { "it is a standby" } else { "default_transaction_read_only is on" };
        Err(Error::ReadOnly { address: self.server().primary().address(), cause })
    }

    /// A session that can become this placement's owner and no other.
    pub async fn migrator(&self, placement: &Placement, password: &Secret) -> Result<Session, Error> {
        self.connect(&self.server().login(placement.database(), placement.migrator(), password.clone())).await
    }

    /// A session that can become the owner of any placement in the host, which is `database`.
    pub async fn host_migrator(&self, host: Host, database: Ident, password: &Secret) -> Result<Session, Error> {
        self.connect(&self.server().login(database, host.migrator(), password.clone())).await
    }

    /// Reserves one of the connections for a child process.
    pub async fn lend_connection(&self) -> OwnedSemaphorePermit {
        self.connections.clone().acquire_owned().await.expect("the semaphore is never closed")
    }

    async fn connect(&self, login: &Login) -> Result<Session, Error> {
        let settings = [
            ("application_name", self.session_name.as_str()),
            // No object of a tenant's may shadow a name that we use.
            ("search_path", "pg_catalog, pg_temp"),
            ("standard_conforming_strings", "on"),
            ("statement_timeout", "0"),
            ("idle_in_transaction_session_timeout", "0"),
            ("client_min_messages", "error"),
            ("jit", "off"),
            // If this process is killed, its statement stops soon and frees its locks.
            ("client_connection_check_interval", "1s"),
        ];
        let session = login.connect(&settings, (self.lend_connection().await, self.lease.clone())).await?;
        // Checked after connecting: either the next lease holder sees this session and ends it, or we find here that
        // the lease is lost.
        if self.lease.is_valid() { Ok(session) } else { Err(Error::LeaseLost) }
    }
}
