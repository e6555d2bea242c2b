//! People and access rules, as a backup carries them: rows of the catalog as JSON, table by table.
//!
//! A tenant's part names people by id alone, so an erased person is in no tenant's backup. Sessions are in neither
//! part, and the audit log has a backup of its own.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::PgConnection;
use tenantry_api_types::ids::AccountId;
use tenantry_catalog::{Catalog, Result, Table};
use tenantry_fleet::tenants::{self, features};
use tenantry_identity::{
    accounts::{operators, totp, users},
    api_tokens, members, permissions, relationships, roles, shares, sites,
};
use tenantry_tenant_schema::TenantId;

/// SQL for the access rows of the tenant aliased `t`, as one JSON object.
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

/// Rows that refer to something missing are skipped. A row that links two tenants is restored with the second.
const TENANT_TABLES: [Table; 5] =
    [members::MEMBERSHIPS, members::SITE_ACCESS, api_tokens::TABLE, relationships::TABLE, shares::TABLE];

const PLATFORM_TABLES: [Table; 6] =
    [features::TYPES, roles::TABLE, permissions::TABLE, users::ACCOUNTS, users::TABLE, operators::TABLE];

/// A copy under another id gets the features, branding and sites, but no code, members, tokens or ties to others.
pub(super) async fn restore_tenant(tx: &mut PgConnection, id: TenantId, access: &Value) -> Result<()> {
    if access.is_null() {
        return Ok(());
    }
    sites::restore(tx, id, &access["sites"]).await?;
    if tenants::restore_profile(tx, id, &access["tenant"]).await? {
        for table in TENANT_TABLES {
            table.restore(tx, rows(&access[table.name])).await?;
        }
    }
    Ok(())
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct PlatformAccess {
    tables: serde_json::Map<String, Value>,
    /// Unsealed, since another catalog has other keys. The copy as a whole is encrypted.
    totp_secrets: Vec<(AccountId, Vec<u8>)>,
    /// Pending and rejected tenants, deleted or not, which have no backup of their own, each with its part.
    unapproved: Vec<(Value, Value)>,
}

impl PlatformAccess {
    pub(super) async fn take(catalog: &Catalog, tx: &mut PgConnection) -> Result<Self> {
        let mut copy = Self::default();
        for table in PLATFORM_TABLES {
            copy.tables.insert(table.name.into(), table.rows(tx).await?.into());
        }
        copy.totp_secrets = sqlx::query_as("SELECT id, sealed_totp FROM accounts WHERE sealed_totp IS NOT NULL")
            .fetch_all(&mut *tx)
            .await?;
        for (id, secret) in &mut copy.totp_secrets {
            *secret = catalog.keyring.unseal(*id, secret)?;
        }
        let unapproved = concat!(
            "SELECT to_jsonb(t), ",
            tenant_access_json!(),
            " FROM tenants t WHERE state IN ('pending', 'rejected') OR (state = 'deleted' AND placement_id IS NULL)"
        );
        copy.unapproved = sqlx::query_as(unapproved).fetch_all(tx).await?;
        Ok(copy)
    }

    pub(super) async fn restore(&self, catalog: &Catalog, tx: &mut PgConnection) -> Result<()> {
        if self.tables.contains_key("roles") {
            roles::delete_built_in(&mut *tx).await?;
        }
        for table in PLATFORM_TABLES {
            table.restore(tx, self.tables.get(table.name).map_or(&[], rows)).await?;
        }
        for (id, secret) in &self.totp_secrets {
            totp::restore_secret(&mut *tx, *id, catalog.keyring.seal(*id, secret)).await?;
        }
        for (tenant, access) in &self.unapproved {
            if let Some(id) = tenants::insert_unapproved(tx, tenant).await? {
                restore_tenant(tx, id, access).await?;
            }
        }
        Ok(())
    }
}

fn rows(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}
