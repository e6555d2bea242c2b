//! People and access rules, as a backup carries them: rows of the catalog as JSON, table by table.
//!
//! A tenant's part names people by id alone, so an erased person is in no tenant's backup. Sessions are in neither
//! part, and the audit log has a backup of its own.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::{AssertSqlSafe, PgConnection};
use tenantry_catalog::Result;
use tenantry_fleet::tenants;
use uuid::Uuid;

use crate::{access::sites, app::App};

/// The part of the tenant `t`.
macro_rules! tenant_access_json {
    () => {
        "jsonb_build_object(
             'tenant', (SELECT to_jsonb(own) FROM (SELECT t.id, t.kind, t.code, t.logo_url, t.color, t.settings, t.types, t.features, t.rate_limit) own),
             'sites', ARRAY(SELECT to_jsonb(r) FROM sites r WHERE tenant_id = t.id),
             'memberships', ARRAY(SELECT to_jsonb(r) || jsonb_build_object('known_as', left(known_as, 0)) FROM memberships r WHERE tenant_id = t.id),
             'site_access', ARRAY(SELECT to_jsonb(r) FROM site_access r WHERE tenant_id = t.id),
             'api_tokens', ARRAY(SELECT to_jsonb(r) FROM api_tokens r WHERE tenant_id = t.id),
             'relationships', ARRAY(SELECT to_jsonb(r) FROM relationships r WHERE t.id IN (seller_id, buyer_id)),
             'shares', ARRAY(SELECT to_jsonb(r) FROM shares r WHERE t.id IN (tenant_id, with_id)))"
    };
}
pub(crate) use tenant_access_json;

/// Rows whose other end is gone are left out. One that joins two tenants comes back with the second of them.
const TENANT_TABLES: [(&str, &str); 5] = [
    ("memberships", "user_id IN (SELECT id FROM users)"),
    ("site_access", "(tenant_id, user_id) IN (SELECT tenant_id, user_id FROM memberships)"),
    ("api_tokens", "true"),
    ("relationships", "seller_id IN (SELECT id FROM tenants) AND buyer_id IN (SELECT id FROM tenants)"),
    ("shares", "tenant_id IN (SELECT id FROM tenants) AND with_id IN (SELECT id FROM tenants)"),
];
const PLATFORM_TABLES: [&str; 6] = ["tenant_types", "roles", "permissions", "accounts", "users", "operators"];

async fn insert(tx: &mut PgConnection, table: &str, rows: &Value, condition: &str) -> Result<()> {
    let sql = format!(
        "INSERT INTO {table} SELECT * FROM jsonb_populate_recordset(NULL::{table}, $1) WHERE {condition} ON CONFLICT DO NOTHING"
    );
    if rows.as_array().is_some_and(|rows| !rows.is_empty()) {
        sqlx::query(AssertSqlSafe(sql)).bind(rows).execute(tx).await?;
    }
    Ok(())
}

/// A copy under another id gets the features, branding and sites, but no code, members, tokens or ties to others.
pub(super) async fn restore_tenant(tx: &mut PgConnection, id: Uuid, access: &Value) -> Result<()> {
    if access.is_null() {
        return Ok(());
    }
    sites::restore(tx, id, &access["sites"]).await?;
    if tenants::restore_profile(tx, id, &access["tenant"]).await? {
        for (table, condition) in TENANT_TABLES {
            insert(tx, table, &access[table], condition).await?;
        }
    }
    Ok(())
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct PlatformAccess {
    tables: serde_json::Map<String, Value>,
    /// Unsealed, since another catalog has other keys. The copy as a whole is encrypted.
    totp_secrets: Vec<(Uuid, Vec<u8>)>,
    /// Pending and rejected tenants, deleted or not, which have no backup of their own, each with its part.
    unapproved: Vec<(Value, Value)>,
}

impl PlatformAccess {
    pub(super) async fn take(app: &App, tx: &mut PgConnection) -> Result<Self> {
        let mut copy = Self::default();
        for table in PLATFORM_TABLES {
            let rows = sqlx::query_scalar(AssertSqlSafe(format!("SELECT to_jsonb(r) - 'sealed_totp' FROM {table} r")));
            copy.tables.insert(table.into(), Value::Array(rows.fetch_all(&mut *tx).await?));
        }
        copy.totp_secrets = sqlx::query_as("SELECT id, sealed_totp FROM accounts WHERE sealed_totp IS NOT NULL")
            .fetch_all(&mut *tx)
            .await?;
        for (id, secret) in &mut copy.totp_secrets {
            *secret = app.catalog.keyring.unseal(*id, secret)?;
        }
        let unapproved = concat!(
            "SELECT to_jsonb(t), ",
            tenant_access_json!(),
            " FROM tenants t WHERE state IN ('pending', 'rejected') OR (state = 'deleted' AND placement_id IS NULL)"
        );
        copy.unapproved = sqlx::query_as(unapproved).fetch_all(tx).await?;
        Ok(copy)
    }

    pub(super) async fn restore(&self, app: &App, tx: &mut PgConnection) -> Result<()> {
        if self.tables.contains_key("roles") {
            sqlx::query("DELETE FROM roles WHERE built_in").execute(&mut *tx).await?;
        }
        for table in PLATFORM_TABLES {
            insert(tx, table, self.tables.get(table).unwrap_or(&Value::Null), "true").await?;
        }
        for (id, secret) in &self.totp_secrets {
            sqlx::query("UPDATE accounts SET sealed_totp = $2 WHERE id = $1")
                .bind(id)
                .bind(app.catalog.keyring.seal(*id, secret))
                .execute(&mut *tx)
                .await?;
        }
        for (tenant, access) in &self.unapproved {
            if let Some(id) = tenants::insert_unapproved(tx, tenant).await? {
                restore_tenant(tx, id, access).await?;
            }
        }
        Ok(())
    }
}
