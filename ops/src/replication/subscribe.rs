//! The subscriber's side of replication, on the copy.

use std::time::Duration;

use tenantry_tenant_schema::{Login, Placement, SslMode, explain, literal};
use tokio_postgres::{Client, types::Type};

use super::{Link, relations, texts};
use crate::{
    Error,
    copy::{Origin, View, checks, conform_steps},
};

/// How the destination's server reaches the source. TLS is never weaker than tenantry's own.
fn connection_string(source: &Login, session_name: &str) -> String {
    let server = &source.server;
    let port = server.port.to_string();
    let timeout = server.connect_timeout_secs.to_string();
    let mut settings = vec![
        ("host", server.host.as_str()),
        ("port", &port),
        ("dbname", source.database.as_str()),
        ("user", source.user.as_str()),
        ("password", source.password.expose()),
        ("sslmode", server.ssl_mode.as_str()),
        ("channel_binding", if server.require_channel_binding { "require" } else { "prefer" }),
        ("connect_timeout", &timeout),
        ("fallback_application_name", session_name),
        ("options", "-c row_security=off -c statement_timeout=0 -c idle_in_transaction_session_timeout=0"),
    ];
    let system_roots = (server.ssl_mode == SslMode::VerifyFull && server.root_pem.is_none()).then_some("system");
    settings.extend(server.root_path.as_deref().or(system_roots).map(|path| ("sslrootcert", path)));
    let quoted = |(key, value): (&str, &str)| format!("{key}='{}' ", value.replace('\\', r"\\").replace('\'', r"\'"));
    settings.into_iter().map(quoted).collect()
}

impl Link {
    /// Removes whatever would reject or duplicate replicated rows from a copy that has the source's schema and no rows
    /// yet.
    pub async fn prepare_target(
        &mut self,
        target: &Client,
        placement: &Placement,
        origin: &Origin,
    ) -> Result<(), Error> {
        let steps = relations(target, placement, include_str!("loosen.sql")).await?;
        let valid = checks(target, placement, "valid").await?;
        self.checks = valid.iter().map(|[_, restore_sql]| restore_sql.clone()).collect();
        let steps = steps.iter().map(|step| [step.get(0), step.get(1)]);
        let steps = valid.into_iter().chain(checks(target, placement, "NOT valid").await?).chain(steps);
        let (before, after): (Vec<String>, Vec<String>) = steps.map(|[before, after]| (before, after)).unzip();
        self.completion = [after, conform_steps(target, placement, origin).await?].concat();
        Ok(target
            .batch_execute(&format!("{} {}; RESET ALL; RESET ROLE", placement.enter_sql(), before.join(";")))
            .await?)
    }

    /// Once every table has had its first copy, rows arrive in the order in which they passed these checks.
    pub async fn restore_checks(&self, target: &Client, placement: &Placement) -> Result<(), Error> {
        for check in &self.checks {
            target.batch_execute(&format!("{} {check}; RESET ALL; RESET ROLE", placement.enter_sql())).await?;
        }
        Ok(())
    }

    /// Makes the subscription, not yet running. The inner error says why the destination cannot reach the source.
    pub async fn subscribe(
        &mut self,
        target_admin: &Client,
        placement: &Placement,
        source: &Login,
    ) -> Result<Result<(), String>, Error> {
        let name = &self.name;
        // As a parameter, and with the error's context cut off, the password stays out of the server's log.
        let remember = "SELECT FROM set_config('tenantry.source', $1, false)";
        target_admin.query_typed(remember, &[(&connection_string(source, name), Type::TEXT)]).await?;
        let create = format!(
            "DO $subscribe$ BEGIN
                 EXECUTE format('CREATE SUBSCRIPTION {name} CONNECTION %L PUBLICATION {name}
                                 WITH (create_slot = false, enabled = false, streaming = off)', current_setting('tenantry.source'));
             EXCEPTION WHEN OTHERS OR query_canceled THEN RAISE USING ERRCODE = SQLSTATE, MESSAGE = SQLERRM;
             END $subscribe$"
        );
        match target_admin.batch_execute(&create).await {
            // No connection, or one without the password that a plain admin's subscription must use.
            Err(error) if error.code().is_some_and(|code| matches!(code.code(), "08006" | "2F003" | "42601")) => {
                let cause = explain(&error).split_whitespace().collect::<Vec<_>>().join(" ");
                return Ok(Err(format!("the destination's server cannot log in to the source's ({cause})")));
            }
            result => result?,
        }
        let made = format!(
            "SELECT format('^pg_%s_sync_\\d+_%s$', oid, (SELECT system_identifier FROM pg_control_system())),
                    current_setting('server_version_num')::int < 160000
             FROM pg_subscription WHERE subname = '{name}'"
        );
        let made = target_admin.query_typed_one(&made, &[]).await?;
        self.table_slots = made.get(0);
        // PostgreSQL 15 runs the tenant's functions as the subscription's owner, and gives one only to a superuser. No
        // other session ever sees the role as one.
        if made.get(1) {
            let migrator = placement.migrator();
            let hand_over = format!(
                "ALTER ROLE {migrator} SUPERUSER; ALTER SUBSCRIPTION {name} OWNER TO {migrator}; ALTER ROLE {migrator} NOSUPERUSER"
            );
            target_admin.batch_execute(&hand_over).await?;
        }
        Ok(Ok(()))
    }

    pub async fn start(&self, target_admin: &Client) -> Result<(), Error> {
        Ok(target_admin.batch_execute(&format!("ALTER SUBSCRIPTION {} ENABLE", self.name)).await?)
    }

    /// Fills the materialized views that are filled at the source. Replication does not carry them.
    pub async fn refresh_views(
        source: &Client,
        from: &Placement,
        target: &Client,
        to: &Placement,
    ) -> Result<(), Error> {
        let refresh = View::refresh_sql(&View::read(source, from).await?, &to.schema).unwrap_or_default();
        Ok(target.batch_execute(&format!("{} {refresh}; RESET ALL; RESET ROLE", to.enter_sql())).await?)
    }

    /// Opens the transaction of [`Self::take_over`], and makes autovacuum give way now rather than while writers wait.
    pub async fn begin_cut_over(&self, target: &Client, placement: &Placement) -> Result<(), Error> {
        let locks = "SELECT format('LOCK ONLY %s IN SHARE UPDATE EXCLUSIVE MODE;', name) FROM own WHERE relkind = 'r'";
        let locks = if self.completion.is_empty() { Vec::new() } else { texts(target, placement, locks).await? };
        Ok(target.batch_execute(&format!("BEGIN; SET LOCAL lock_timeout = '10s'; {}", locks.concat())).await?)
    }

    /// With the source fenced: waits for its last change, copies its sequence values, and restores what
    /// [`Self::loosen`] removed.
    pub async fn take_over(
        &self,
        source: &Client,
        from: &Placement,
        target: &Client,
        to: &Placement,
        timeout: Duration,
    ) -> Result<(), Error> {
        let mark = Self::mark(source).await?;
        let read = async {
            self.require_unchanged(source, from).await?;
            sequences_sql(source, from).await
        };
        let (sequences, arrived) = tokio::try_join!(read, self.reaches(target, mark, timeout))?;
        if !arrived {
            return Err(Error::Failed(format!("the last changes did not arrive within {} s", timeout.as_secs())));
        }
        // Replicated rows are committed without waiting for the disk. This commit waits, and so covers them.
        let finish = format!(
            "{sequences} {} {}; SET LOCAL synchronous_commit = on;
             SELECT pg_catalog.pg_logical_emit_message(true, 'tenantry', ''); COMMIT",
            to.enter_sql(),
            self.completion.join(";")
        );
        Ok(target.batch_execute(&finish).await?)
    }

    /// Removes the subscription, if there is one, without contacting the source. [`Self::unpublish`] drops its slots.
    pub async fn unsubscribe(&self, target_admin: &Client) -> Result<(), Error> {
        let name = &self.name;
        let exists = format!("SELECT FROM pg_subscription WHERE subname = '{name}'");
        if target_admin.query_typed_opt(&exists, &[]).await?.is_some() {
            // Given an address, DROP would wait there for a slot that is still being made. That slot waits for every
            // writing transaction of its server, which may include the DROP.
            for action in ["DISABLE", "SET (slot_name = NONE)", "CONNECTION 'port=0 password=none'"] {
                target_admin.batch_execute(&format!("ALTER SUBSCRIPTION {name} {action}")).await?;
            }
            target_admin.batch_execute(&format!("DROP SUBSCRIPTION {name}")).await?;
        }
        Ok(())
    }
}

/// Statements that set a copy's sequences to where the source's are.
async fn sequences_sql(source: &Client, placement: &Placement) -> Result<String, Error> {
    let mut sql = String::new();
    for names in texts(source, placement, "SELECT name FROM own WHERE relkind = 'S'").await?.chunks(200) {
        let read = |name: &String| format!("SELECT {}::text, last_value, is_called FROM {name}", literal(name));
        for row in source.query_typed(&names.iter().map(read).collect::<Vec<_>>().join(" UNION ALL "), &[]).await? {
            let (name, value, is_called): (&str, i64, bool) = (row.get(0), row.get(1), row.get(2));
            sql += &format!("SELECT setval({}, {value}, {is_called});", literal(name));
        }
    }
    Ok(sql)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_stays_one_value_of_the_connection_string() {
        let login = Login::parse("postgres://admin:a%27%20host%3Db%5C@db/shop?sslmode=verify-full&sslrootcert=system");
        let text = connection_string(&login.unwrap(), "move");
        assert!(text.contains(r"password='a\' host=b\\' sslmode='verify-full'"), "{text}");
        assert!(text.contains("sslrootcert='system'"), "{text}");
    }
}
