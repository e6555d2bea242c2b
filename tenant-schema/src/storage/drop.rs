//! Removing a placement or a host, however much of it was made.

use tokio_postgres::{error::SqlState, types::Type};

use super::{
    join_roles,
    logins::{alter_own_roles, end_sessions_of},
    run_contended,
};
use crate::{Cluster, Error, Host, Ident, Placement};

impl Cluster {
    pub async fn drop_placement(&self, placement: &Placement) -> Result<(), Error> {
        let database = placement.host.is_none().then(|| placement.database());
        self.drop_all(database, &[placement.app(), placement.owner(), placement.migrator()]).await
    }

    /// The caller makes sure that no placement is in it.
    pub async fn drop_host(&self, host: Host) -> Result<(), Error> {
        self.drop_all(Some(host.database()), &[host.members(), host.migrator()]).await
    }

    /// `roles` were created in one transaction, before `database`, and go in one, after it.
    async fn drop_all(&self, database: Option<Ident>, roles: &[Ident]) -> Result<(), Error> {
        let names: Vec<&str> = roles.iter().map(Ident::as_str).collect();
        let list = roles.iter().map(Ident::to_string).collect::<Vec<_>>().join(", ");
        let mut admin = self.admin().await?;
        if admin
            .query_typed("SELECT FROM pg_roles WHERE rolname = ANY($1)", &[(&names, Type::TEXT_ARRAY)])
            .await?
            .is_empty()
        {
            return Ok(());
        }
        let close: String = roles.iter().map(|role| format!("ALTER ROLE {role} NOLOGIN;")).collect();
        alter_own_roles(&admin, roles, &(close + &join_roles(&list))).await?;
        end_sessions_of(&admin, roles).await?;

        if let Some(database) = database {
            match admin.batch_execute(&format!("DROP DATABASE IF EXISTS {database} WITH (FORCE)")).await {
                // A plain admin may not signal an autovacuum worker, but the plain form stops one by itself.
                Err(error) if error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
                    admin.batch_execute(&format!("DROP DATABASE IF EXISTS {database}")).await?;
                }
                result => result?,
            }
        }

        // Besides its host, a login may have left a large object or a default privilege in any open database.
        let traces = "SELECT DISTINCT d.datname::text FROM pg_shdepend s
                      JOIN pg_database d ON d.oid = s.dbid JOIN pg_roles r ON r.oid = s.refobjid
                      WHERE s.refclassid = 'pg_authid'::regclass AND r.rolname = ANY($1)";
        for row in admin.query_typed(traces, &[(&names, Type::TEXT_ARRAY)]).await? {
            drop(admin);
            admin = self.admin_in(Ident::new(row.get(0))?).await?;
            run_contended(&admin, &format!("SET LOCAL lock_timeout = '10s'; DROP OWNED BY {list} CASCADE")).await?;
        }
        run_contended(&admin, &format!("DROP ROLE IF EXISTS {list}")).await
    }
}
