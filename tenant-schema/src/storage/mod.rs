//! What is done on a cluster, as methods of [`Cluster`](crate::Cluster).

mod capabilities;
mod create;
mod describe;
mod drop;
mod extensions;
mod grants;
mod logins;
mod size;

use std::time::Duration;

pub use capabilities::Capabilities;
pub use extensions::{AllowedExtensions, Extension};
use tokio_postgres::Client;

use crate::{Error, Ident};

/// Runs statements that other jobs may be running at this moment, on an object that they share.
///
/// It retries instead of locking, because any tenant could hold an advisory lock for ever.
async fn run_contended(client: &Client, sql: &str) -> Result<(), Error> {
    let mut attempt = 0;
    loop {
        attempt += 1;
        match client.batch_execute(sql).await {
            // A lost race shows as a duplicate, a deadlock, or "tuple concurrently updated", which has no code.
            Err(error)
                if attempt < 20
                    && error
                        .code()
                        .is_some_and(|code| matches!(code.code(), "23505" | "42710" | "42P06" | "40P01" | "XX000")) =>
            {
                tokio::time::sleep(Duration::from_millis(attempt * u64::from(crate::random_bytes::<1>()[0] % 16)))
                    .await;
            }
            result => return Ok(result?),
        }
    }
}

/// A statement that runs `sql` unless the role exists.
fn unless_role_exists(role: &Ident, sql: &str) -> String {
    let role = crate::literal(role.as_str());
    format!(
        "DO $once$ BEGIN IF NOT EXISTS (SELECT FROM pg_roles WHERE rolname = {role}) THEN {sql} END IF; END $once$;"
    )
}

/// A statement that lets a plain admin act for the roles. A superuser can already, and memberships slow it down.
fn join_roles(roles: &str) -> String {
    format!(
        "DO $join$ BEGIN IF current_setting('is_superuser') = 'off' THEN GRANT {roles} TO CURRENT_USER; END IF; END $join$;"
    )
}
