//! Enabling, disabling and limiting the two logins that are handed out: the owner's and the application's.

use std::time::{Duration, Instant};

use tokio_postgres::{Client, types::Type};

use super::{names, run_with_passwords};
use crate::{Cluster, Error, Ident, Limits, Passwords, Placement, Secret, literal};

const POLL: Duration = Duration::from_millis(5);

pub(super) fn settings_sql(placement: &Placement, passwords: &Passwords, limits: Limits, open: bool) -> String {
    let login = if open { "LOGIN" } else { "NOLOGIN" };
    let mut sql = String::new();
    for (role, password) in [(placement.owner(), &passwords.owner), (placement.app(), &passwords.app)] {
        sql += &format!(
            "ALTER ROLE {role} {login} CONNECTION LIMIT {} PASSWORD {};
             ALTER ROLE {role} SET search_path = {};
             ALTER ROLE {role} SET idle_in_transaction_session_timeout = {};",
            limits.connections,
            literal(&password.scram_verifier()),
            placement.search_path(),
            limits.idle_transaction_timeout_ms,
        );
    }
    // The owner has no statement timeout: DDL may take long.
    sql + &format!("ALTER ROLE {} SET statement_timeout = {};", placement.app(), limits.statement_timeout_ms)
}

impl Placement {
    /// Statements that store the passwords of its roles anew, and that of its host's migrator. Nothing else changes.
    pub fn verifiers_sql(&self, passwords: &Passwords, host_password: Option<&Secret>) -> String {
        let of_host = self.host.map(|host| host.migrator()).zip(host_password);
        let roles = self.roles().into_iter().zip(passwords.all()).chain(of_host);
        let alter = |(role, password): (Ident, &Secret)| {
            format!("ALTER ROLE {role} PASSWORD {};", literal(&password.scram_verifier()))
        };
        roles.map(alter).collect()
    }
}

impl Cluster {
    /// Sets the logins' passwords and limits, overwriting any change by their holders. With `open` false, it disables
    /// them and ends their sessions.
    pub async fn set_logins(
        &self,
        placement: &Placement,
        passwords: &Passwords,
        limits: Limits,
        open: bool,
    ) -> Result<(), Error> {
        let admin = self.admin().await?;
        let roles = [placement.owner(), placement.app()];
        alter_with_passwords(&admin, &roles, &settings_sql(placement, passwords, limits, open), &passwords.all())
            .await?;
        if open { Ok(()) } else { end_sessions_of(&admin, &roles).await }
    }

    /// Ends the sessions of both logins, and lets them connect again.
    pub async fn disconnect(&self, placement: &Placement) -> Result<(), Error> {
        let admin = self.admin().await?;
        signal(&admin, "usename = ANY($1)", &names(&[placement.owner(), placement.app()])).await.map(drop)
    }

    /// Ends every session whose name starts with `prefix`, other than those under this cluster's own session name.
    pub async fn end_other_sessions(&self, prefix: &str) -> Result<(), Error> {
        let filter = "starts_with(application_name, $1[1]) AND application_name <> $1[2]";
        end_sessions(&*self.admin().await?, filter, &[prefix, self.session_name()]).await
    }
}

/// A login can block changes to its own role, by altering it in a transaction that it leaves open.
pub(super) async fn alter_own_roles(admin: &Client, roles: &[Ident], sql: &str) -> Result<(), Error> {
    alter_with_passwords(admin, roles, sql, &[]).await
}

async fn alter_with_passwords(admin: &Client, roles: &[Ident], sql: &str, passwords: &[&Secret]) -> Result<(), Error> {
    let sql = format!("SET LOCAL lock_timeout = '1s'; {sql}");
    match run_with_passwords(admin, &sql, passwords).await {
        Err(error) if error.code().is_some_and(|code| code.code() == "55P03") => {
            signal(admin, "usename = ANY($1) AND backend_xid IS NOT NULL", &names(roles)).await?;
            run_with_passwords(admin, &sql, passwords).await
        }
        result => result,
    }
}

/// Ends the sessions of roles that can no longer log in.
pub(super) async fn end_sessions_of(admin: &Client, roles: &[Ident]) -> Result<(), Error> {
    // A session that passed the login check a moment ago has no user name yet, but it holds a lock.
    let starting = "SELECT coalesce(array_agg(pid), '{}') FROM pg_locks l
                    WHERE locktype = 'virtualxid' AND ($1 IS NULL OR pid = ANY($1))
                      AND NOT EXISTS (SELECT FROM pg_stat_activity a WHERE a.pid = l.pid AND a.datid IS NOT NULL)";
    let deadline = Instant::now() + Duration::from_secs(1);
    let mut pids: Option<Vec<i32>> = None;
    loop {
        pids = admin.query_typed_one(starting, &[(&pids, Type::INT4_ARRAY)]).await?.get(0);
        if pids.as_ref().is_none_or(Vec::is_empty) || Instant::now() > deadline {
            return end_sessions(admin, "usename = ANY($1)", &names(roles)).await;
        }
        tokio::time::sleep(POLL).await;
    }
}

/// Signals, then polls: waiting inside `pg_terminate_backend` takes 100 ms a session.
async fn end_sessions(admin: &Client, filter: &str, arguments: &[&str]) -> Result<(), Error> {
    let deadline = Instant::now() + Duration::from_secs(30);
    while signal(admin, filter, arguments).await? > 0 {
        if Instant::now() > deadline {
            return Err(Error::Busy("some sessions have not ended 30 s after they were told to".into()));
        }
        tokio::time::sleep(POLL).await;
    }
    Ok(())
}

async fn signal(admin: &Client, filter: &str, arguments: &[&str]) -> Result<i64, Error> {
    let sql = format!("SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity WHERE {filter}");
    Ok(admin.query_typed_one(&sql, &[(&arguments, Type::TEXT_ARRAY)]).await?.get(0))
}
