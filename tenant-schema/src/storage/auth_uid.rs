//! `auth.uid()`, for policies that were written for Supabase.
//!
//! It exists once per database, so it is requested, allowed and installed like an extension. In a tenant's own database
//! it belongs to the owner and is part of a dump. In a host database it belongs to the admin, and copies list it as an
//! extension.

use tokio_postgres::Client;

use super::run_contended;
use crate::{Error, Extension, Ident, Placement, literal};

/// Its name among extensions.
pub(super) const AUTH_UID: &str = "auth.uid";

const BODY: &str = "SELECT nullif(pg_catalog.current_setting('app.user_id', true), '')::pg_catalog.uuid";

impl Extension {
    pub fn auth_uid() -> Self {
        Self { name: Ident::generated(AUTH_UID.into()), schema: None }
    }

    /// What creates it in a database that is not tenantry's.
    pub fn auth_uid_sql() -> String {
        format!("CREATE SCHEMA IF NOT EXISTS auth;\n{}\n", function_sql())
    }
}

fn function_sql() -> String {
    format!("CREATE FUNCTION auth.uid() RETURNS uuid LANGUAGE sql STABLE PARALLEL SAFE AS {};", literal(BODY))
}

/// A condition on a function and its schema. It is false if the function of that name is an application's own.
pub(super) fn is_ours_sql() -> String {
    format!("proname = 'uid' AND nspname = 'auth' AND prosrc = {}", literal(BODY))
}

pub(super) async fn is_in_host(client: &Client) -> Result<bool, Error> {
    let sql = format!(
        "SELECT starts_with(current_database(), 'tn_host_') AND EXISTS (
             SELECT FROM pg_catalog.pg_proc JOIN pg_catalog.pg_namespace n ON n.oid = pronamespace WHERE {})",
        is_ours_sql()
    );
    Ok(client.query_typed_one(&sql, &[]).await?.get(0))
}

pub(super) async fn install(admin: &Client, placement: &Placement, is_allowed: bool) -> Result<(), Error> {
    if !is_allowed {
        return Err(Error::Refused("the tenant needs auth.uid(): set TENANTRY_AUTH_UID=true".into()));
    }
    let function = function_sql();
    let create = match placement.host {
        Some(_) => format!("CREATE SCHEMA IF NOT EXISTS auth; GRANT USAGE ON SCHEMA auth TO PUBLIC; {function}"),
        None => format!("SET LOCAL ROLE {}; CREATE SCHEMA IF NOT EXISTS auth; {function}", placement.owner()),
    };
    // Another job may be installing it in the same host.
    let body = format!(
        "BEGIN IF pg_catalog.to_regprocedure('auth.uid()') IS NULL THEN {create} END IF; EXCEPTION WHEN duplicate_function THEN NULL; END"
    );
    run_contended(admin, &format!("DO {}", literal(&body))).await
}
