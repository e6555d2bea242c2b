//! Fencing: stopping a tenant's writes before it switches to other storage. Each function takes an admin session that
//! is already open, because the tenant's writers are waiting.

use tokio_postgres::{Client, types::Type};

use super::{
    logins::{alter_own_roles, end_sessions_of},
    names,
};
use crate::{Error, Placement};

impl Placement {
    /// Fails if a login that fencing does not cover can write, such as that of an adopted database's application.
    /// `admin` is in the placement's database. The server's administrators do not count.
    pub async fn require_no_other_writer(&self, admin: &Client) -> Result<(), Error> {
        let sql = "SELECT min(rolname::text) FROM pg_roles r
                   WHERE CASE WHEN rolsuper OR rolcreaterole OR rolname ~ '^tn_(host_)?[0-9a-f]{32}_' THEN false
                              ELSE NOT pg_has_role(r.oid, 'pg_write_all_data', 'USAGE')
                                   AND ((rolcanlogin AND has_database_privilege(r.oid, current_database(), 'CONNECT'))
                                        OR r.oid IN (SELECT usesysid FROM pg_stat_activity WHERE datname = current_database()))
                                   AND EXISTS (SELECT FROM pg_class c WHERE relowner = $1::regrole AND relkind IN ('r', 'p')
                                               AND has_table_privilege(r.oid, c.oid, 'INSERT, UPDATE, DELETE, TRUNCATE')) END";
        let owner = self.owner().to_string();
        match admin.query_typed_one(sql, &[(&owner, Type::TEXT)]).await?.get::<_, Option<&str>>(0) {
            None => Ok(()),
            Some(role) => Err(Error::Refused(format!(
                "the role \"{role}\" can write to the tenant, and would go on writing to the old storage: take its \
                 privileges there and its membership in {owner} away, or make it NOLOGIN and end its sessions"
            ))),
        }
    }

    /// Refuses new connections. Open sessions continue.
    pub async fn refuse_logins(&self, admin: &Client) -> Result<(), Error> {
        self.alter_logins(admin, "NOLOGIN").await
    }

    /// Undoes [`Self::refuse_logins`].
    pub async fn accept_logins(&self, admin: &Client) -> Result<(), Error> {
        self.alter_logins(admin, "LOGIN").await
    }

    async fn alter_logins(&self, admin: &Client, option: &str) -> Result<(), Error> {
        let (owner, app) = (self.owner(), self.app());
        let sql = format!("ALTER ROLE {owner} {option}; ALTER ROLE {app} {option};");
        alter_own_roles(admin, &[owner, app], &sql).await
    }

    /// The routers' sessions, each with the transaction that it is in. A gateway's carry their clients' names, so they
    /// are known by `gateway_pids`.
    pub async fn router_sessions(&self, admin: &Client, gateway_pids: &[i32]) -> Result<Vec<Option<String>>, Error> {
        let sql =
            "SELECT (SELECT min(virtualtransaction) FROM pg_locks l WHERE l.pid = a.pid AND locktype = 'virtualxid')
                   FROM pg_stat_activity a WHERE usename = ANY($1) AND (application_name = 'tenantry router' OR pid = ANY($2))";
        let roles = [self.owner(), self.app()];
        let rows =
            admin.query_typed(sql, &[(&names(&roles), Type::TEXT_ARRAY), (&gateway_pids, Type::INT4_ARRAY)]).await?;
        Ok(rows.iter().map(|row| row.get(0)).collect())
    }

    /// After [`Self::refuse_logins`]. When it returns, neither login can commit anything more.
    pub async fn end_sessions(&self, admin: &Client) -> Result<(), Error> {
        let roles = [self.owner(), self.app()];
        end_sessions_of(admin, &roles).await?;
        let prepared = "SELECT FROM pg_prepared_xacts WHERE owner = ANY($1)";
        if admin.query_typed(prepared, &[(&names(&roles), Type::TEXT_ARRAY)]).await?.is_empty() {
            Ok(())
        } else {
            Err(Error::Refused("the tenant has a prepared transaction: commit it or roll it back".into()))
        }
    }

    /// Lets the application log in read-only. A session can override this, so the caller also takes locks to stop every
    /// write.
    pub async fn admit_readers(&self, admin: &Client) -> Result<(), Error> {
        let app = self.app();
        // A write asks for its lock before it is checked, and must not keep a reader's connection while it waits.
        let sql = format!(
            "ALTER ROLE {app} SET default_transaction_read_only = on; ALTER ROLE {app} SET lock_timeout = '10ms';
             ALTER ROLE {app} LOGIN;"
        );
        alter_own_roles(admin, &[app], &sql).await
    }

    /// Undoes what [`Self::admit_readers`] has set.
    pub async fn allow_writes(&self, admin: &Client) -> Result<(), Error> {
        let app = self.app();
        let sql = format!("ALTER ROLE {app} RESET default_transaction_read_only; ALTER ROLE {app} RESET lock_timeout;");
        alter_own_roles(admin, &[app], &sql).await
    }
}
