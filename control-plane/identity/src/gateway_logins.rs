//! The passwords of tenants' own URLs at the gateway. They are apart from those of the storage, which change with it.

use sqlx::{PgConnection, PgExecutor};
use tenantry_catalog::{Catalog, Result};
use tenantry_protocol::{GatewayUser, TenantRole};
use tenantry_tenant_schema::{Secret, TenantId};

/// A tenant, whether it is its owner's, and the password, as a backup of the catalog has them.
pub type Saved = (TenantId, bool, Secret);

pub async fn password(catalog: &Catalog, user: GatewayUser) -> Result<Option<Secret>> {
    let sealed = sqlx::query_scalar("SELECT sealed_password FROM gateway_logins WHERE tenant_id = $1 AND owner = $2");
    let sealed: Option<Vec<u8>> =
        sealed.bind(user.tenant).bind(user.role == TenantRole::Owner).fetch_optional(catalog.db()).await?;
    sealed.map(|sealed| catalog.keyring.unseal(user.tenant, &sealed)).transpose()
}

/// Gives the user a password if it has none, and returns its password.
pub async fn ensure_password(catalog: &Catalog, user: GatewayUser) -> Result<Secret> {
    loop {
        if let Some(password) = password(catalog, user).await? {
            return Ok(password);
        }
        restore(catalog, catalog.db(), &(user.tenant, user.role == TenantRole::Owner, Secret::generate())).await?;
    }
}

/// The tenant's URLs stop working.
pub async fn revoke(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<()> {
    sqlx::query("DELETE FROM gateway_logins WHERE tenant_id = $1").bind(tenant).execute(db).await?;
    Ok(())
}

pub async fn save_all(catalog: &Catalog, tx: &mut PgConnection) -> Result<Vec<Saved>> {
    let rows: Vec<(TenantId, bool, Vec<u8>)> =
        sqlx::query_as("SELECT tenant_id, owner, sealed_password FROM gateway_logins").fetch_all(tx).await?;
    rows.into_iter()
        .map(|(tenant, owner, sealed)| Ok((tenant, owner, catalog.keyring.unseal(tenant, &sealed)?)))
        .collect()
}

/// A password that is there already stays.
pub async fn restore(catalog: &Catalog, db: impl PgExecutor<'_>, (tenant, owner, password): &Saved) -> Result<()> {
    let insert = sqlx::query("INSERT INTO gateway_logins VALUES ($1, $2, $3) ON CONFLICT DO NOTHING");
    insert.bind(tenant).bind(owner).bind(catalog.keyring.seal(*tenant, password)).execute(db).await?;
    Ok(())
}
