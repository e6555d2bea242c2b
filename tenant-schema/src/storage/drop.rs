//! Removing a placement or a host, however much of it was made.

use tokio_postgres::{Client, error::SqlState, types::Type};

use super::{
    has_any_role, join_roles, list,
    logins::{alter_own_roles, end_sessions_of},
    names, run_contended,
};
use crate::{Cluster, Error, Host, Ident, Placement};

impl Cluster {
    /// Drops adopted storage too. To keep that, use [`Self::give_back`].
    pub async fn drop_placement(&self, placement: &Placement) -> Result<(), Error> {
        let database = placement.host.is_none().then(|| placement.database());
        self.close_command_login(placement).await?;
        self.drop_all(database, &placement.roles()).await
    }

    /// The caller makes sure that no placement is in it. For an adopted host, only tenantry's roles are dropped.
    pub async fn drop_host(&self, host: Host, adopted: Option<Ident>) -> Result<(), Error> {
        let roles = [host.members(), host.migrator()];
        match adopted {
            Some(database) => self.drop_roles_of(database, &roles).await,
            None => self.drop_all(Some(host.database()), &roles).await,
        }
    }

    /// Drops roles that have privileges on a database which stays.
    pub(super) async fn drop_roles_of(&self, database: Ident, roles: &[Ident]) -> Result<(), Error> {
        let revoke = format!("REVOKE ALL ON DATABASE {database} FROM {} CASCADE", list(roles));
        let revoked = run_contended(&*self.admin().await?, &revoke).await;
        match revoked {
            Err(error) if matches!(error.code(), Some(&SqlState::UNDEFINED_DATABASE | &SqlState::UNDEFINED_OBJECT)) => {
            }
            result => result?,
        }
        self.drop_all(None, roles).await
    }

    /// Disables the roles' logins, ends their sessions, and lets the admin act for them. False if they do not exist.
    pub(super) async fn close_roles(&self, roles: &[Ident]) -> Result<bool, Error> {
        close(&*self.admin().await?, roles).await
    }

    /// `roles` are created in one transaction before `database`, and dropped in one after it. So if they are gone, so
    /// is the database.
    pub(super) async fn drop_all(&self, database: Option<Ident>, roles: &[Ident]) -> Result<(), Error> {
        let list = list(roles);
        let mut admin = self.admin().await?;
        if !close(&admin, roles).await? {
            return Ok(());
        }

        if let Some(database) = database {
            match admin.batch_execute(&format!("DROP DATABASE IF EXISTS {database} WITH (FORCE)")).await {
                // A non-superuser may not signal an autovacuum worker, but `DROP DATABASE` without `FORCE` stops one by
                // itself.
                Err(error) if error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
                    admin.batch_execute(&format!("DROP DATABASE IF EXISTS {database}")).await?;
                }
                result => result?,
            }
        }

        // Besides its host, a login may have left a large object or a default privilege in any open database.
        let databases_sql = "SELECT DISTINCT d.datname::text FROM pg_shdepend s
                      JOIN pg_database d ON d.oid = s.dbid JOIN pg_roles r ON r.oid = s.refobjid
                      WHERE s.refclassid = 'pg_authid'::regclass AND r.rolname = ANY($1)";
        for row in admin.query_typed(databases_sql, &[(&names(roles), Type::TEXT_ARRAY)]).await? {
            drop(admin);
            admin = self.admin_in(Ident::new(row.get(0))?).await?;
            admin.batch_execute("SET lock_timeout = '10s'").await?;
            let batches =
                include_str!("drop_in_batches.sql").replace("$1", &crate::literal(&crate::array_text(names(roles))));
            run_contended(&admin, &batches).await?;
            run_contended(&admin, &format!("DROP OWNED BY {list} CASCADE")).await?;
        }
        run_contended(&admin, &format!("DROP ROLE IF EXISTS {list}")).await
    }
}

pub(super) async fn close(admin: &Client, roles: &[Ident]) -> Result<bool, Error> {
    if !has_any_role(admin, roles).await? {
        return Ok(false);
    }
    let close: String = roles.iter().map(|role| format!("ALTER ROLE {role} NOLOGIN;")).collect();
    alter_own_roles(admin, roles, &(close + &join_roles(&list(roles)))).await?;
    end_sessions_of(admin, roles).await.map(|()| true)
}
